//! Words with a bit for each of 32 values. Callers inline these into functions compiled once for each instruction set.

pub const WORD: usize = u32::BITS as usize;

/// A bit for each place that passes, in a form that the compiler vectorises.
#[inline(always)]
pub fn bits_where(passes: impl Fn(usize) -> bool) -> u32 {
    let mut bits = 0;
    for place in 0..WORD {
        bits |= u32::from(passes(place)) << place;
    }
    bits
}

#[inline(always)]
pub fn bits_of<T: Copy>(values: &[T; WORD], passes: impl Fn(T) -> bool) -> u32 {
    bits_where(|place| passes(values[place]))
}

/// Shows the places of the bits that are set, from the lowest.
#[inline(always)]
pub fn for_each_bit(mut bits: u32, mut visit: impl FnMut(usize)) {
    while bits != 0 {
        visit(bits.trailing_zeros() as usize);
        bits &= bits - 1;
    }
}
