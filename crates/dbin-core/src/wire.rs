//! The byte form of what an index stores beside its rows: native-endian values and length-prefixed arrays,
//! closed by a checksum.

use std::io::Read;

use bytemuck::Pod;
use xxhash_rust::xxh3::{Xxh3Default, xxh3_64};

use crate::error::{Error, Result};
use crate::host::zeros;
use crate::limits::MAX_MODEL_VALUES;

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

/// Reads straight into the final arrays, since a new connection waits for this. The checksum is known only at the
/// end, so whatever decodes must also be safe on damaged bytes.
pub struct Reader<'a> {
    source: &'a mut dyn Read,
    hash: Xxh3Default,
}

impl<'a> Reader<'a> {
    /// Runs `decode`, which must take all of `source` but the checksum.
    pub fn whole<T>(source: &'a mut dyn Read, decode: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let mut input = Self { source, hash: Xxh3Default::new() };
        let (decoded, sum) = (decode(&mut input)?, input.hash.digest());
        let sound = input.value::<u64>()? == sum && input.value::<u8>().is_err();
        if sound { Ok(decoded) } else { Err(Error::damaged("the stored model fails its checksum")) }
    }

    fn fill(&mut self, bytes: &mut [u8]) -> Result<()> {
        self.source.read_exact(bytes).map_err(|_| Error::damaged("the stored model is cut short"))?;
        self.hash.update(bytes);
        Ok(())
    }

    pub fn value<T: Pod>(&mut self) -> Result<T> {
        let mut value = T::zeroed();
        self.fill(bytemuck::bytes_of_mut(&mut value))?;
        Ok(value)
    }

    pub fn array<T: Pod>(&mut self) -> Result<Vec<T>> {
        let count = self.value::<u64>()? as usize;
        require(count.saturating_mul(size_of::<T>()) <= 8 * MAX_MODEL_VALUES, "an impossibly long array")?;
        let mut values = zeros(count);
        self.fill(bytemuck::cast_slice_mut(&mut values))?;
        Ok(values)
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
