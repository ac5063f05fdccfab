//! The one callback that LAPACK makes.

/// LAPACK reports a bad argument here, and then returns an error. Its own version would end the process, and is the
/// only reason to load Fortran's run-time library.
#[unsafe(no_mangle)]
extern "C" fn xerbla_(_routine: *const u8, _argument: *const i32, _routine_length: usize) {}
