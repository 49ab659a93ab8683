//! Virtual time for the whole process.
//!
//! Peers read `std::time::Instant`, which tokio's paused clock does not move. So this program
//! defines `clock_gettime` itself, and the linker prefers it to the C library's.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

static NANOS: AtomicU64 = AtomicU64::new(1_000_000_000);

/// # Safety
///
/// `time` must be valid for writes, as for the function that this replaces.
#[unsafe(no_mangle)]
unsafe extern "C" fn clock_gettime(_: libc::clockid_t, time: *mut libc::timespec) -> libc::c_int {
    // A nanosecond for each reading, since some code waits for the clock to move.
    let nanos = NANOS.fetch_add(1, Relaxed);
    // SAFETY: the caller vouches for the pointer.
    unsafe {
        (*time).tv_sec = (nanos / 1_000_000_000) as _;
        (*time).tv_nsec = (nanos % 1_000_000_000) as _;
    }
    0
}

pub fn block_on<T>(simulation: impl Future<Output = T>) -> T {
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    let runtime = runtime.enable_time().start_paused(true).build().unwrap();
    runtime.block_on(simulation)
}

pub async fn advance(by: Duration) {
    NANOS.fetch_add(by.as_nanos() as u64, Relaxed);
    tokio::time::advance(by).await;
}
