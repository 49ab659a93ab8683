//! Masking secrets on the way out, and putting them back when a masked policy returns.

use std::collections::HashMap;
use std::fmt;
use std::hash::{BuildHasher, RandomState};
use std::sync::LazyLock;

use super::limit::sort_weights;
use super::outside::Source;
use super::{KeyPart, Limit, Policy, PolicyError};
use crate::policy::pattern::Glob;
use crate::text::names_a_secret;

pub(super) const MASK: &str = "<hidden>";
const PATTERN_MASK_START: &str = "<hidden-";

/// Text that `Debug` does not show. It is empty if the policy only names its source.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Secret(pub(super) String, pub(super) Option<Source>);

/// A URL whose password `Debug` does not show. It too may be only named.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct RedisUrl(pub(super) String, pub(super) Option<Source>);

impl Secret {
    pub(crate) fn expose(&self) -> &str {
        &self.0
    }
}

impl RedisUrl {
    pub(super) const WHAT: &str =
        "a URL that starts with redis://, rediss://, redis+unix:// or unix://";

    pub(super) fn parse(url: &str) -> Option<Self> {
        let (scheme, rest) = url.split_once("://")?;
        let scheme = scheme.to_ascii_lowercase();
        let is_redis = matches!(scheme.as_str(), "redis" | "rediss" | "redis+unix" | "unix");
        (is_redis && !rest.is_empty()).then(|| Self(format!("{scheme}://{rest}"), None))
    }

    pub(crate) fn expose(&self) -> &str {
        &self.0
    }

    pub(crate) fn masked(&self) -> String {
        let Some((scheme, rest)) = self.0.split_once("://") else {
            return MASK.to_owned();
        };
        // Everything from here on goes, since an unescaped password can hold any delimiter.
        let in_query = ["?pass=", "&pass=", "?password=", "&password="]
            .iter()
            .filter_map(|parameter| Some(rest.find(parameter)? + parameter.len()))
            .min();
        let (rest, tail) = in_query.map_or((rest, ""), |start| (&rest[..start], MASK));
        let Some((credentials, address)) = rest.rsplit_once('@') else {
            return format!("{scheme}://{rest}{tail}");
        };
        match credentials.split_once(':') {
            Some((user, _)) => format!("{scheme}://{user}:{MASK}@{address}{tail}"),
            None => format!("{scheme}://{MASK}@{address}{tail}"),
        }
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(MASK)
    }
}

impl fmt::Debug for RedisUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.masked())
    }
}

/// A digest, not a position, so that a stale mask can never come back as another client's key.
/// The seed is random, so that guesses cannot be tested against it.
pub(super) fn mask(secret: &str) -> String {
    static SEED: LazyLock<RandomState> = LazyLock::new(RandomState::new);
    match secret.starts_with(PATTERN_MASK_START) {
        true => secret.to_owned(),
        false => format!("{PATTERN_MASK_START}{:016x}>", SEED.hash_one(secret)),
    }
}

pub(super) fn is_mask(text: &str) -> bool {
    text == MASK || text.starts_with(PATTERN_MASK_START)
}

pub(super) fn pattern_mask(pattern: &Glob) -> String {
    mask(pattern.as_str())
}

fn is_pattern_mask(pattern: &Glob) -> bool {
    pattern.as_str().starts_with(PATTERN_MASK_START)
}

impl Limit {
    pub(super) fn has_secret_weights(&self) -> bool {
        self.fair_by.iter().any(KeyPart::is_sent_by_client)
    }

    /// The patterns of `match.headers` that can hold a credential.
    fn secret_patterns(&self) -> impl Iterator<Item = &Glob> {
        let headers = self.matchings().flat_map(|matching| &matching.headers);
        headers
            .filter(|(name, _)| names_a_secret(name))
            .flat_map(|(_, patterns)| patterns)
    }
}

impl Policy {
    /// Replaces each mask by the secret in `from` that it stands for. After an error, which
    /// names a mask that is left over, this policy is fit only to be dropped.
    pub(crate) fn restore_secrets(&mut self, from: &Policy) -> Result<(), PolicyError> {
        if let (Some(store), Some(known)) = (&mut self.store, &from.store) {
            // The whole URL must agree, or a password could be sent to another host.
            for url in &mut store.redis {
                if let Some(original) = known.redis.iter().find(|known| known.masked() == url.0) {
                    url.clone_from(original);
                }
            }
            let is_same_place = store.redis == known.redis;
            let password = known.sentinel_password.clone().filter(|_| is_same_place);
            let secrets = [
                (&mut store.secret, &known.secret),
                (&mut store.sentinel_password, &password),
            ];
            for (secret, original) in secrets {
                if original.is_some() && secret.as_ref().is_some_and(|it| it.0 == MASK) {
                    secret.clone_from(original);
                }
            }
        }

        if let (Some(jwt), Some(known)) = (&mut self.clients.jwt, &from.clients.jwt) {
            jwt.restore_secrets(known);
        }

        let weights = from.limits.values().flat_map(|limit| &limit.weights);
        let headers = from.limits.values().flat_map(Limit::secret_patterns);
        let patterns = weights.map(|(pattern, _)| pattern).chain(headers);
        let originals: HashMap<_, _> = patterns.map(|it| (pattern_mask(it), it)).collect();
        let headers = self
            .limits
            .values_mut()
            .flat_map(Limit::matchings_mut)
            .flat_map(|matching| &mut matching.headers);
        for pattern in headers
            .filter(|(name, _)| names_a_secret(name))
            .flat_map(|(_, it)| it)
        {
            if let Some(original) = originals.get(pattern.as_str()) {
                pattern.clone_from(original);
            }
        }
        // Only where they stay masked, or changing `fair_by` would reveal them.
        for (name, limit) in self
            .limits
            .iter_mut()
            .filter(|(_, limit)| limit.has_secret_weights())
        {
            for (pattern, _) in &mut limit.weights {
                if let Some(original) = originals.get(pattern.as_str()) {
                    pattern.clone_from(original);
                }
            }
            sort_weights(&mut limit.weights);
            if limit.weights.windows(2).any(|pair| pair[0].0 == pair[1].0) {
                let message = "one pattern is given both masked and in full; expected it once";
                return Err(PolicyError::new(&format!("limits.{name}.weights"), message));
            }
        }
        self.refuse_masks()
    }

    pub(crate) fn refuse_masks(&self) -> Result<(), PolicyError> {
        let left_over = |key: &str| {
            Err(PolicyError::new(
                key,
                "expected the secret itself, found a mask that stands for none here",
            ))
        };
        if let Some(store) = &self.store {
            if store.redis.iter().any(|url| url.0.contains(MASK)) {
                return left_over("store.redis");
            }
            for (secret, key) in [
                (&store.secret, "store.secret"),
                (&store.sentinel_password, "store.sentinel_password"),
            ] {
                if secret.as_ref().is_some_and(|secret| secret.0 == MASK) {
                    return left_over(key);
                }
            }
        }
        if self.clients.jwt.as_ref().is_some_and(|it| it.has_masks()) {
            return left_over("clients.jwt");
        }
        for (name, limit) in &self.limits {
            if limit
                .matchings()
                .flat_map(|matching| matching.headers.values())
                .flatten()
                .any(is_pattern_mask)
            {
                return left_over(&format!("limits.{name}.match.headers"));
            }
            if limit
                .weights
                .iter()
                .any(|(pattern, _)| is_pattern_mask(pattern))
            {
                return left_over(&format!("limits.{name}.weights"));
            }
        }
        Ok(())
    }
}
