//! Checks a stored record's layout at compile time.

/// Takes the type, its size in bytes, and the offset of each field.
macro_rules! assert_layout {
    ($record:ty, $size:literal $(, $field:ident: $offset:literal)* $(,)?) => {
        const _: () = {
            assert!(size_of::<$record>() == $size, "the size of a stored record has changed");
            $(assert!(std::mem::offset_of!($record, $field) == $offset, "a stored field has moved");)*
        };
    };
}
pub(super) use assert_layout;
