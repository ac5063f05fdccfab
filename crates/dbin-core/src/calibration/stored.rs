//! A calibration as bytes, in today's form and in that of release 0.1.0.

use std::io::Read;

use bytemuck::{Pod, Zeroable};

use super::Calibration;
use super::coverage::Tail;
use super::curves::{Curve, Level};
use crate::error::Result;
use crate::wire::{Reader, Writer, require};

/// The first word. Release 0.1.0 has the number of its levels there.
const VERSION_2: u64 = u64::MAX - 2;

/// Its regression had only the first of today's inputs.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct FirstLevel {
    k: u32,
    coefficients: [f32; 14],
    curves: [Curve; 5],
}

impl From<FirstLevel> for Level {
    fn from(FirstLevel { k, coefficients, curves: [miss, loss, share, doubt, doubt_after_leap] }: FirstLevel) -> Self {
        let coefficients = std::array::from_fn(|input| coefficients.get(input).copied().unwrap_or(0.0));
        Self { k, coefficients, miss, loss, share, doubt, doubt_after_leap, tail: Tail::NONE }
    }
}

impl Calibration {
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut out = Writer::default();
        out.value(VERSION_2);
        out.array(&self.levels);
        out.value(self.max_novelty);
        out.array(self.coverage.as_slice());
        out.finish()
    }

    pub fn from_bytes(mut bytes: impl Read) -> Result<Self> {
        let mut input = Reader::new(&mut bytes);
        let read = match input.value()? {
            VERSION_2 => Self { levels: input.array()?, max_novelty: input.value()?, coverage: input.array()?.pop() },
            levels => {
                let levels =
                    (0..levels).map(|_| input.value::<FirstLevel>().map(Level::from)).collect::<Result<_>>()?;
                let (max_novelty, _queries) = (input.value()?, input.value::<u32>()?);
                Self { levels, max_novelty, coverage: None }
            }
        };
        require(read.levels.is_sorted_by(|a, b| 0 < a.k && a.k < b.k), "calibration levels out of order")?;
        input.finish().map(|()| read)
    }
}
