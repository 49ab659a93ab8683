//! A key as text, for a callback that has to know whose it is.

use std::hash::Hasher;
use std::net::Ipv6Addr;

const MAX_PART_BYTES: usize = 256;

/// Collects the texts and numbers that `Hash` writes.
#[derive(Default)]
pub(super) struct Readable {
    pub parts: Vec<String>,
    /// A `usize` is a length if bytes follow it.
    ends_in_size: bool,
}

pub(crate) fn part_text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(&bytes[..bytes.len().min(MAX_PART_BYTES)]).into_owned()
}

impl Readable {
    fn push(&mut self, part: impl ToString) {
        self.parts.push(part.to_string());
        self.ends_in_size = false;
    }
}

macro_rules! numbers {
    ($($write:ident($type:ty)),*) => {$(
        fn $write(&mut self, number: $type) {
            self.push(number);
        }
    )*};
}

impl Hasher for Readable {
    fn write(&mut self, bytes: &[u8]) {
        if self.ends_in_size {
            self.parts.pop();
        }
        self.push(part_text(bytes));
    }

    numbers!(
        write_u16(u16),
        write_u32(u32),
        write_u64(u64),
        write_i32(i32),
        write_i64(i64)
    );

    fn write_usize(&mut self, size: usize) {
        self.push(size);
        self.ends_in_size = true;
    }

    /// As `ClientIp` writes an address.
    fn write_u128(&mut self, bits: u128) {
        self.push(Ipv6Addr::from_bits(bits).to_canonical());
    }

    /// It ends a string, or a part.
    fn write_u8(&mut self, _: u8) {
        self.ends_in_size = false;
    }

    /// It tells the variants of an enum apart.
    fn write_isize(&mut self, _: isize) {}

    fn finish(&self) -> u64 {
        self.parts.len() as u64
    }
}
