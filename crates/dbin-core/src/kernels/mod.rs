//! Integer dot products, in one version for each instruction set. All versions give the same integers.

pub mod codes;
pub mod instructions;
pub mod tiles;
