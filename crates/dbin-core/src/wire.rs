//! The byte form of what an index stores beside its rows: native-endian values and length-prefixed arrays,
//! closed by a checksum.

use bytemuck::Pod;
use xxhash_rust::xxh3::xxh3_64;

use crate::error::{Error, Result};

#[derive(Default)]
pub struct Writer(Vec<u8>);

impl Writer {
    pub fn value<T: Pod>(&mut self, value: T) {
        self.0.extend_from_slice(bytemuck::bytes_of(&value));
    }

    pub fn array<T: Pod>(&mut self, values: &[T]) {
        self.value(values.len() as u64);
        self.0.extend_from_slice(bytemuck::cast_slice(values));
    }

    pub fn finish(mut self) -> Vec<u8> {
        self.value(xxh3_64(&self.0));
        self.0
    }
}

pub struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    pub fn new(bytes: &'a [u8]) -> Result<Self> {
        match bytes.split_last_chunk() {
            Some((body, sum)) if xxh3_64(body) == u64::from_ne_bytes(*sum) => Ok(Self(body)),
            _ => Err(Error::damaged("the stored model fails its checksum")),
        }
    }

    fn take(&mut self, length: usize) -> Result<&'a [u8]> {
        self.0.split_off(..length).ok_or_else(|| Error::damaged("the stored model is cut short"))
    }

    pub fn value<T: Pod>(&mut self) -> Result<T> {
        Ok(bytemuck::pod_read_unaligned(self.take(size_of::<T>())?))
    }

    pub fn array<T: Pod>(&mut self) -> Result<Vec<T>> {
        let count = self.value::<u64>()? as usize;
        Ok(bytemuck::pod_collect_to_vec(self.take(count.saturating_mul(size_of::<T>()))?))
    }

    /// An array whose length follows from what was read before it.
    pub fn array_of<T: Pod>(&mut self, expected: usize) -> Result<Vec<T>> {
        let values = self.array()?;
        require(values.len() == expected, "an array of the wrong length")?;
        Ok(values)
    }
}

/// Refuses a stored value that decodes but cannot be right.
pub fn require(holds: bool, fault: &str) -> Result<()> {
    if holds { Ok(()) } else { Err(Error::damaged(format!("the stored model has {fault}"))) }
}
