//! How the process gets its memory.

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// With transparent huge pages, Linux slowly fills in again what the allocator has given back, and a daemon's resident
/// size creeps up. They bring the benchmarks no speed.
pub fn refuse_huge_pages() {
    // Where it fails, the process runs as before.
    #[cfg(target_os = "linux")]
    let _ = rustix::thread::disable_transparent_huge_pages(true);
}
