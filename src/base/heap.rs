//! Tells the C allocator how to treat large blocks.

/// Makes each block of a megabyte or more go back to the system when it is freed. By default glibc
/// keeps them for the thread that had them, so phases on different threads add up their peaks.
#[allow(unsafe_code)]
pub fn release_large_blocks() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    {
        use std::ffi::c_int;
        const TRIM_THRESHOLD: c_int = -1;
        const MMAP_THRESHOLD: c_int = -3;
        // SAFETY: `mallopt` takes two integers, locks the allocator itself, and only sets limits.
        unsafe extern "C" {
            safe fn mallopt(parameter: c_int, value: c_int) -> c_int;
        }
        mallopt(MMAP_THRESHOLD, 1_000_000);
        mallopt(TRIM_THRESHOLD, 4 << 20);
    }
}
