//! What the core asks of the process that it runs in, apart from threads.

/// A vector of zeros that is about to be written in full. Its pages are mapped in one call: a fault for each was a
/// quarter of a new connection's first search.
pub fn zeros<T: bytemuck::Pod>(count: usize) -> Vec<T> {
    const PAGE: usize = 4_096;
    let mut values = Vec::<T>::with_capacity(count);
    let (start, bytes) = (values.as_mut_ptr(), count * size_of::<T>());
    if bytes >= 8 * PAGE {
        let before = start.addr() % PAGE;
        // SAFETY: these pages all hold part of the allocation, and the advice changes no byte. It may be refused.
        unsafe { libc::madvise(start.wrapping_byte_sub(before).cast(), before + bytes, libc::MADV_POPULATE_WRITE) };
    }
    values.resize(count, T::zeroed());
    values
}

/// Returns freed memory to the system. The allocator keeps it for the thread that freed it, so the stages of a build
/// would otherwise add up.
pub fn release_freed() {
    // SAFETY: it touches no memory that is in use.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::malloc_trim(0);
    }
}

/// LAPACK reports a bad argument here, and then returns an error. Its own version would end the process, and is the
/// only reason to load Fortran's run-time library.
#[unsafe(no_mangle)]
extern "C" fn xerbla_(_routine: *const u8, _argument: *const i32, _routine_length: usize) {}
