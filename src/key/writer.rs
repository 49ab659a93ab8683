use std::fmt;
use std::hash::{Hash, Hasher};

use super::readable::Readable;
use crate::algorithm::hasher;

/// Receives a key from a [`KeyExtractor`](super::KeyExtractor), and keeps only its digest.
pub struct KeyWriter {
    digest: ahash::AHasher,
    copy: Option<Box<KeyCopy>>,
}

enum KeyCopy {
    /// The key's bytes, where a shared store needs a digest that all instances agree on.
    Portable(Portable),
    Readable(Readable),
}

impl KeyWriter {
    /// Adds a part to the key.
    #[inline(always)]
    pub fn push<K: Hash + ?Sized>(&mut self, part: &K) {
        part.hash(&mut self.digest);
        match self.copy.as_deref_mut() {
            None => {}
            Some(KeyCopy::Portable(portable)) => part.hash(portable),
            Some(KeyCopy::Readable(readable)) => part.hash(readable),
        }
    }

    /// Adds a part if there is one, and says whether there was.
    #[inline(always)]
    pub fn push_some<K: Hash>(&mut self, part: Option<K>) -> bool {
        if let Some(part) = &part {
            self.push(part);
        }
        part.is_some()
    }

    #[inline(always)]
    pub(crate) fn new(portable: bool) -> Self {
        Self {
            digest: hasher(),
            copy: portable.then(|| Box::new(KeyCopy::Portable(Portable::default()))),
        }
    }

    pub(crate) fn readable() -> Self {
        Self {
            digest: hasher(),
            copy: Some(Box::new(KeyCopy::Readable(Readable::default()))),
        }
    }

    /// Ends one part of a combined key, so that (nothing, a) and (a, nothing) differ.
    #[inline]
    pub(crate) fn end_part(&mut self, found: bool) {
        self.push(&u8::from(found));
    }

    #[inline]
    pub(crate) fn digest(&self) -> u64 {
        self.digest.finish()
    }

    pub(crate) fn into_bytes(self) -> Vec<u8> {
        match self.copy.map(|copy| *copy) {
            Some(KeyCopy::Portable(portable)) => portable.0,
            _ => Vec::new(),
        }
    }

    pub(crate) fn into_texts(self) -> Vec<String> {
        match self.copy.map(|copy| *copy) {
            Some(KeyCopy::Readable(readable)) => readable.parts,
            _ => Vec::new(),
        }
    }
}

impl fmt::Debug for KeyWriter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("KeyWriter").finish_non_exhaustive()
    }
}

/// Collects what `Hash` writes, the same on any byte order and word size.
#[derive(Default)]
struct Portable(Vec<u8>);

macro_rules! little_endian {
    ($($write:ident($from:ty as $to:ty)),*) => {$(
        fn $write(&mut self, value: $from) {
            self.write(&(value as $to).to_le_bytes());
        }
    )*};
}

impl Hasher for Portable {
    fn write(&mut self, bytes: &[u8]) {
        self.0.extend_from_slice(bytes);
    }

    little_endian!(
        write_u16(u16 as u16),
        write_u32(u32 as u32),
        write_u64(u64 as u64),
        write_u128(u128 as u128),
        write_usize(usize as u64)
    );

    fn finish(&self) -> u64 {
        self.0.len() as u64
    }
}
