//! Digests of keys under a seed that is random for each process.

use std::hash::{BuildHasher, Hash};
use std::sync::LazyLock;

static SEED: LazyLock<ahash::RandomState> = LazyLock::new(|| {
    // std draws its seed from the operating system, which saves a dependency on getrandom.
    let random = std::hash::RandomState::new();
    let [a, b, c, d] = [0u8, 1, 2, 3].map(|word| random.hash_one(word));
    ahash::RandomState::with_seeds(a, b, c, d)
});

#[inline]
pub(crate) fn hasher() -> ahash::AHasher {
    SEED.build_hasher()
}

#[inline]
pub(crate) fn digest<K: Hash + ?Sized>(key: &K) -> u64 {
    SEED.hash_one(key)
}

/// For keys that are digests under the secret seed already.
pub(super) fn map_of_digests<K, V>() -> std::collections::HashMap<K, V, ahash::RandomState> {
    std::collections::HashMap::with_hasher(ahash::RandomState::with_seeds(1, 2, 3, 4))
}
