//! A key as limits keep it, and reading one, for layers and policies alike.

use std::cell::Cell;

use super::KeyWriter;
use crate::algorithm::Flow;

/// Whose allowance a request uses.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Key {
    /// `None` where all share one allowance.
    pub digest: Option<u64>,
    /// The request lacks it, or a part of it.
    pub is_missing: bool,
}

impl Key {
    /// For a `fair_by` key. One that is missing goes by its parent, so that the statistics tell
    /// keyless clients apart.
    #[inline]
    pub(crate) fn flow_under(self, parent: Self) -> Flow {
        Flow {
            key: parent.digest.filter(|_| self.is_missing).or(self.digest),
            parent: parent.digest.unwrap_or(0),
            ..Flow::default()
        }
    }
}

/// Reads the keys of one request.
#[derive(Default)]
pub(crate) struct KeyReader {
    api_key: Cell<Option<Key>>,
}

impl KeyReader {
    /// `write` says whether the request has the key. `bytes` gets what a shared store digests.
    ///
    /// The API key is read only once, which saves 5% of the benchmark's `Limits`.
    #[inline(always)]
    pub(crate) fn read(
        &self,
        is_api_key: bool,
        bytes: Option<&mut Vec<u8>>,
        write: impl FnOnce(&mut KeyWriter) -> bool,
    ) -> Key {
        let known = Some(&self.api_key).filter(|_| is_api_key && bytes.is_none());
        if let Some(key) = known.and_then(Cell::get) {
            return key;
        }
        let mut writer = KeyWriter::new(bytes.is_some());
        let is_missing = !write(&mut writer);
        let key = Key {
            digest: Some(writer.digest()),
            is_missing,
        };
        if let Some(bytes) = bytes {
            *bytes = writer.into_bytes();
        }
        known.inspect(|known| known.set(Some(key)));
        key
    }
}

/// A key with its bytes, which are empty unless there is a store.
#[derive(Clone, Debug, Default)]
pub(crate) struct OwnedKey {
    pub digest: Option<u64>,
    pub bytes: Vec<u8>,
}

impl From<KeyWriter> for OwnedKey {
    fn from(writer: KeyWriter) -> Self {
        Self {
            digest: Some(writer.digest()),
            bytes: writer.into_bytes(),
        }
    }
}
