//! A key as limits keep it, and reading one, for layers and policies alike.

use std::cell::Cell;
use std::sync::Arc;

use super::KeyWriter;

/// Whose allowance a request uses.
#[derive(Clone, Debug, Default)]
pub(crate) struct Key {
    /// `None` where all share one allowance.
    pub digest: Option<u64>,
    /// The request lacks it, or a part of it.
    pub is_missing: bool,
    /// The key's bytes, if a shared store is to digest them.
    pub portable: Option<Arc<Vec<u8>>>,
}

impl Key {
    pub(crate) fn bytes(&self) -> &[u8] {
        self.portable.as_deref().map_or(&[], Vec::as_slice)
    }
}

/// Reads the keys of one request.
#[derive(Default)]
pub(crate) struct KeyReader {
    api_key: Cell<Option<(Option<u64>, bool)>>,
}

impl KeyReader {
    /// `write` says whether the request has the key. The API key is read only once, which saves
    /// 7% of the benchmark's `Limits`, where two limits want it.
    #[inline]
    pub(crate) fn read(
        &self,
        is_api_key: bool,
        portable: bool,
        write: impl FnOnce(&mut KeyWriter) -> bool,
    ) -> Key {
        let known = Some(&self.api_key).filter(|_| is_api_key && !portable);
        if let Some((digest, is_missing)) = known.and_then(Cell::get) {
            return Key {
                digest,
                is_missing,
                portable: None,
            };
        }
        let mut writer = KeyWriter::new(portable);
        let is_missing = !write(&mut writer);
        let key = Key {
            is_missing,
            ..writer.finish()
        };
        known.inspect(|known| known.set(Some((key.digest, is_missing))));
        key
    }
}
