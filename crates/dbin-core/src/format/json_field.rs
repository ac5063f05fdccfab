//! Reads JSON that a user may have written, so that every complaint names its field.

use ndarray::{Array2, ArrayView2};
use serde_json::{Value, json};

use crate::error::{Error, Result};
use crate::limits::MAX_MAGNITUDE;

/// A value and the path that leads to it, such as `clusters[2].mean`.
pub struct Field<'a> {
    value: &'a Value,
    path: String,
}

impl<'a> Field<'a> {
    pub fn root(value: &'a Value) -> Result<Self> {
        let root = Self { value, path: String::new() };
        if value.is_object() { Ok(root) } else { Err(root.wrong("an object")) }
    }

    /// An error that says of this field that it `complaint`s.
    pub fn fault(&self, complaint: impl AsRef<str>) -> Error {
        let subject = if self.path.is_empty() { "model".into() } else { format!("model field \"{}\"", self.path) };
        Error::invalid(format!("{subject} {}", complaint.as_ref()), "The result of dbin_fit shows the form of a model.")
    }

    pub fn wrong(&self, expected: &str) -> Error {
        /// Enough of a value to know it by.
        const QUOTED_CHARACTERS: usize = 40;
        let found: String = self.value.to_string().chars().take(QUOTED_CHARACTERS).collect();
        self.fault(format!("must be {expected}, not {found}"))
    }

    fn child(&self, key: &str) -> Self {
        let dot = if self.path.is_empty() { "" } else { "." };
        Self { value: &self.value[key], path: format!("{}{dot}{key}", self.path) }
    }

    pub fn optional(&self, key: &str) -> Option<Self> {
        Some(self.child(key)).filter(|child| !child.value.is_null())
    }

    pub fn required(&self, key: &str) -> Result<Self> {
        if !self.value.is_object() {
            return Err(self.wrong("an object"));
        }
        self.optional(key).ok_or_else(|| self.child(key).fault("is missing"))
    }

    pub fn is_array(&self) -> bool {
        self.value.is_array()
    }

    pub fn is_null(&self) -> bool {
        self.value.is_null()
    }

    pub fn items(&self) -> Result<Vec<Self>> {
        let values = self.value.as_array().ok_or_else(|| self.wrong("an array"))?;
        Ok(values
            .iter()
            .enumerate()
            .map(|(index, value)| Self { value, path: format!("{}[{index}]", self.path) })
            .collect())
    }

    pub fn text(&self) -> Result<&'a str> {
        self.value.as_str().ok_or_else(|| self.wrong("a string"))
    }

    pub fn integer(&self) -> Result<i64> {
        // In JSON, 1.0 and 1e0 are the same number as 1.
        let whole =
            || self.value.as_f64().filter(|number| *number == *number as i64 as f64).map(|number| number as i64);
        self.value.as_i64().or_else(whole).ok_or_else(|| self.wrong("an integer"))
    }

    pub fn number(&self) -> Result<f64> {
        as_number(self.value).ok_or_else(|| self.wrong("a finite number"))
    }

    pub fn positive(&self) -> Result<f64> {
        as_number(self.value).filter(|number| *number > 0.0).ok_or_else(|| self.wrong("a number above 0"))
    }

    pub fn numbers(&self) -> Result<Vec<f64>> {
        // Paths are built only to name a fault: a model holds millions of numbers.
        match self.value.as_array().and_then(|values| values.iter().map(as_number).collect()) {
            Some(numbers) => Ok(numbers),
            None => self.items()?.iter().map(Self::number).collect(),
        }
    }

    pub fn numbers_of(&self, length: usize) -> Result<Vec<f64>> {
        let numbers = self.numbers()?;
        if numbers.len() != length {
            return Err(self.fault(format!("has {} numbers, not {length}", numbers.len())));
        }
        Ok(numbers)
    }

    pub fn square(&self) -> Result<Array2<f64>> {
        let rows = self.items()?;
        let mut values = Vec::new();
        for row in &rows {
            values.extend(row.numbers_of(rows.len())?);
        }
        Ok(Array2::from_shape_vec((rows.len(), rows.len()), values).expect("each row was checked"))
    }
}

fn as_number(value: &Value) -> Option<f64> {
    /// A variance can be the square of the distance between the least value and the greatest.
    const MAX_NUMBER: f64 = (2.0 * MAX_MAGNITUDE) * (2.0 * MAX_MAGNITUDE);
    value.as_f64().filter(|number| number.abs() <= MAX_NUMBER)
}

pub fn from_matrix(matrix: ArrayView2<f64>) -> Value {
    matrix.rows().into_iter().map(|row| json!(row.to_vec())).collect()
}
