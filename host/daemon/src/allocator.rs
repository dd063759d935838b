//! How the process gets its memory.

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// With transparent huge pages, Linux slowly fills in again what the allocator has given back, and a daemon's resident
/// size creeps up. They bring the benchmarks no speed.
#[allow(unsafe_code, reason = "the standard library has no such call")]
pub fn refuse_huge_pages() {
    #[cfg(target_os = "linux")]
    {
        let (on, unused): (libc::c_ulong, libc::c_ulong) = (1, 0);
        // SAFETY: this option takes only numbers. Where it fails, the process runs as before.
        unsafe { libc::prctl(libc::PR_SET_THP_DISABLE, on, unused, unused, unused) };
    }
}
