//! Row-major matrices of points, one point a row.

use ndarray::{Array2, ArrayView2};

pub fn rows_from(values: Vec<f32>, width: usize) -> Array2<f32> {
    Array2::from_shape_vec((values.len() / width, width), values).expect("whole rows")
}

pub fn flat(matrix: ArrayView2<'_, f32>) -> &[f32] {
    matrix.to_slice().expect("matrices of points are row-major")
}

#[inline(always)]
pub fn row_of(matrix: ArrayView2<'_, f32>, row: usize) -> &[f32] {
    let width = matrix.ncols();
    &flat(matrix)[row * width..][..width]
}
