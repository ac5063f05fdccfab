//! Integer dot products of a few points with a tile of many.
//!
//! The many are interleaved four coordinates at a time, so that each lane of a register sums for one of them and no
//! sum has to be gathered across lanes.

use super::instructions::{Instructions, Level};

/// The points in one tile.
pub const TILE: usize = 64;

/// Four coordinates of each of a tile's points. A tile is a run of these.
#[derive(Clone, Copy, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C, align(64))]
pub struct Slice(pub [[u8; 4]; TILE]);

/// The products of one tile with each of `points`, which have one item for each of its slices.
pub fn dots<const N: usize>(with: Instructions, tile: &[Slice], points: [&[[i8; 4]]; N]) -> [[i32; TILE]; N] {
    match with.level() {
        Level::Portable => points.map(|point| portable(tile, point)),
        // SAFETY: an `Instructions` exists only for a level that the processor has.
        #[cfg(target_arch = "x86_64")]
        Level::Avx2 => unsafe { x86::avx2(tile, points) },
        // SAFETY: as for AVX2.
        #[cfg(target_arch = "x86_64")]
        Level::Avx512 => unsafe { x86::avx512(tile, points) },
    }
}

fn portable(tile: &[Slice], point: &[[i8; 4]]) -> [i32; TILE] {
    let mut sums = [0; TILE];
    for (slice, weights) in tile.iter().zip(point) {
        for (sum, bytes) in sums.iter_mut().zip(&slice.0) {
            *sum += (0..4).map(|i| i32::from(i16::from(bytes[i]) * i16::from(weights[i]))).sum::<i32>();
        }
    }
    sums
}

#[cfg(target_arch = "x86_64")]
mod x86 {
    use std::arch::x86_64::*;

    use bytemuck::{cast, cast_ref};

    use super::{Slice, TILE};

    #[target_feature(enable = "avx512f,avx512bw,avx512vnni")]
    pub fn avx512<const N: usize>(tile: &[Slice], points: [&[[i8; 4]]; N]) -> [[i32; TILE]; N] {
        let mut sums = [[_mm512_setzero_si512(); 4]; N];
        for (i, slice) in tile.iter().enumerate() {
            let bytes: &[__m512i; 4] = cast_ref(slice);
            for point in 0..N {
                let weights = _mm512_set1_epi32(cast(points[point][i]));
                for part in 0..4 {
                    sums[point][part] = _mm512_dpbusd_epi32(sums[point][part], bytes[part], weights);
                }
            }
        }
        sums.map(cast)
    }

    /// The multiply-add of bytes would overflow, so even and odd bytes are widened to 16 bits.
    #[target_feature(enable = "avx2")]
    pub fn avx2<const N: usize>(tile: &[Slice], points: [&[[i8; 4]]; N]) -> [[i32; TILE]; N] {
        let (mut all, low) = ([[_mm256_setzero_si256(); 8]; N], _mm256_set1_epi16(255));
        for (sums, point) in all.iter_mut().zip(points) {
            let mut own = *sums;
            for (slice, &weights) in tile.iter().zip(point) {
                let (bytes, weights): (&[__m256i; 8], _) = (cast_ref(slice), _mm256_set1_epi32(cast(weights)));
                let (even, odd) =
                    (_mm256_srai_epi16::<8>(_mm256_slli_epi16::<8>(weights)), _mm256_srai_epi16::<8>(weights));
                for part in 0..8 {
                    let evens = _mm256_madd_epi16(_mm256_and_si256(bytes[part], low), even);
                    let odds = _mm256_madd_epi16(_mm256_srli_epi16::<8>(bytes[part]), odd);
                    own[part] = _mm256_add_epi32(own[part], _mm256_add_epi32(evens, odds));
                }
            }
            *sums = own;
        }
        all.map(cast)
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng};
    use rand_xoshiro::Xoshiro256PlusPlus;

    use super::*;

    #[test]
    fn every_version_matches_scalar_arithmetic() {
        let mut random = Xoshiro256PlusPlus::seed_from_u64(1);
        for (length, extreme) in [(1, false), (13, false), (196, false), (4_001, true)] {
            let mut tile: Vec<Slice> = bytemuck::zeroed_vec(length);
            bytemuck::cast_slice_mut::<_, u8>(&mut tile).fill_with(|| if extreme { 255 } else { random.random() });
            let mut weights = || [(); 4].map(|()| if extreme { -127 } else { random.random_range(-127..=127) });
            let points: [Vec<[i8; 4]>; 2] = [(); 2].map(|()| (0..length).map(|_| weights()).collect());
            let expected = points.each_ref().map(|point| {
                let term = |row: usize, i: usize| i32::from(tile[i / 4].0[row][i % 4]) * i32::from(point[i / 4][i % 4]);
                std::array::from_fn(|row| (0..4 * length).map(|i| term(row, i)).sum::<i32>())
            });
            for with in Instructions::available() {
                assert_eq!(dots(with, &tile, [&points[0], &points[1]]), expected, "{with:?}, length {length}");
            }
        }
    }
}
