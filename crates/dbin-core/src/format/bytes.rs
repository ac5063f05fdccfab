//! The byte form of what an index stores beside its rows: native-endian values and length-prefixed arrays,
//! in sections that each end with a checksum of all before it.

use std::io::Read;

use bytemuck::Pod;
use xxhash_rust::xxh3::{Xxh3Default, xxh3_64};

use crate::error::{Error, Result};
use crate::host::{Host, extend_zeroed};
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

    pub fn end_section(&mut self) {
        self.value(xxh3_64(&self.0));
    }

    pub fn finish(mut self) -> Vec<u8> {
        self.end_section();
        self.0
    }
}

/// Reads straight into the final arrays, since a new connection waits for this. The checksum is known only at the
/// end, so whatever decodes must also be safe on damaged bytes.
pub struct Reader<'a> {
    source: &'a mut dyn Read,
    hash: Xxh3Default,
    host: &'a dyn Host,
}

impl<'a> Reader<'a> {
    pub fn new(source: &'a mut dyn Read, host: &'a dyn Host) -> Self {
        Self { source, hash: Xxh3Default::new(), host }
    }

    pub fn end_section(&mut self) -> Result<()> {
        let sum = self.hash.digest();
        if self.value::<u64>()? == sum { Ok(()) } else { Err(Error::damaged("the stored model fails its checksum")) }
    }

    /// Ends the last section.
    pub fn finish(&mut self) -> Result<()> {
        self.end_section()?;
        require(self.value::<u8>().is_err(), "bytes past its end")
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
        /// Memory is touched only this far ahead of the bytes that have come, so a damaged length costs next to none.
        const STEP_BYTES: usize = 512 << 10;
        let count = self.value::<u64>()? as usize;
        require(
            count.saturating_mul(size_of::<T>()) <= size_of::<f64>() * MAX_MODEL_VALUES,
            "an impossibly long array",
        )?;
        let mut values = Vec::with_capacity(count);
        while values.len() < count {
            let start = values.len();
            extend_zeroed(&mut values, (count - start).min(STEP_BYTES.div_ceil(size_of::<T>())), self.host);
            self.fill(bytemuck::cast_slice_mut(&mut values[start..]))?;
        }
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

#[cfg(test)]
mod tests {
    use std::ops::Range;
    use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

    use super::*;

    #[derive(Default)]
    struct Touched(AtomicUsize);

    impl Host for Touched {
        fn prefault(&self, addresses: Range<usize>) {
            self.0.fetch_add(addresses.len(), Relaxed);
        }
    }

    #[test]
    fn a_long_array_reads_back_and_a_damaged_length_touches_little_memory() {
        let (values, mut out) = ((0..300_000).collect::<Vec<u32>>(), Writer::default());
        out.array(&values);
        let (mut bytes, touched) = (out.finish(), Touched::default());
        assert_eq!(Reader::new(&mut &bytes[..], &Touched::default()).array(), Ok(values));
        bytes[..8].copy_from_slice(&100_000_000_u64.to_ne_bytes());
        assert!(Reader::new(&mut &bytes[..], &touched).array::<u32>().is_err());
        assert!(touched.0.into_inner() < 2 * bytes.len());
    }
}
