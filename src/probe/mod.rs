//! Reads the memory in use.

#[cfg(target_os = "linux")]
pub(crate) mod linux;
#[cfg(not(target_os = "linux"))]
mod portable;

use std::io;

#[cfg(target_os = "linux")]
pub(crate) use linux::{SystemMemory, process_memory};
#[cfg(not(target_os = "linux"))]
pub(crate) use portable::{SystemMemory, process_memory};

/// Tells a [`MemoryLayer`](crate::MemoryLayer) how much memory is in use. Closures implement it.
///
/// It is called every 50 ms, off the request path. After an error the last reading stands.
///
/// ```
/// use tower_weir::{MemoryLayer, MemoryReading};
///
/// let layer = MemoryLayer::new().probe(|| Ok(MemoryReading::new(250, 1_000)));
/// let memory = layer.handle().stats().memory.unwrap();
/// assert_eq!((memory.used, memory.limit), (250, 800));
/// ```
pub trait MemoryProbe: Send + Sync + 'static {
    /// Takes a reading.
    fn read(&self) -> io::Result<MemoryReading>;
}

impl<F> MemoryProbe for F
where
    F: Fn() -> io::Result<MemoryReading> + Send + Sync + 'static,
{
    fn read(&self) -> io::Result<MemoryReading> {
        self()
    }
}

/// The bytes in use, and the total that a percentage is of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MemoryReading {
    pub(crate) used: u64,
    pub(crate) total: u64,
    pub(crate) source: &'static str,
}

impl MemoryReading {
    /// `used` bytes out of `total`.
    #[must_use]
    pub fn new(used: u64, total: u64) -> Self {
        Self::from_source("probe", used, total)
    }

    fn from_source(source: &'static str, used: u64, total: u64) -> Self {
        Self {
            used,
            total,
            source,
        }
    }
}
