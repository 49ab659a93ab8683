//! Names a client by its key, with an id that is the same in every process and gives no key away.
//!
//! The id is the start of a SHA-256, and bans are stored under it.

use std::borrow::Cow;

use base64::Engine as _;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use sha2::{Digest, Sha256};

use super::spec::KeyPart;
use super::{Engine, Policy};
use crate::key::ApiKey;
use crate::middleware::options::{ClientKey, KeyLabel};
use crate::request::{RequestHead, query};
use crate::text::start_of;

/// A shorter key gets no hint, since four characters would be too much of it.
const HINTED_BYTES: usize = 20;
pub(crate) const MAX_NAME_BYTES: usize = 64;
const MAX_OTHER_PLACES: usize = 8;
/// As lenient as any server, or another spelling of a name would pass its ban.
const BASE64: GeneralPurpose = GeneralPurpose::new(
    &base64::alphabet::STANDARD,
    GeneralPurposeConfig::new()
        .with_decode_allow_trailing_bits(true)
        .with_decode_padding_mode(DecodePaddingMode::Indifferent),
);

/// Where requests have their keys.
#[derive(Default)]
pub(crate) struct KeyPlaces {
    #[cfg_attr(not(feature = "admin"), expect(dead_code))]
    is_typesense: bool,
    /// The headers and query parameters by which the policy's limits tell clients apart.
    others: Vec<KeyPart>,
}

pub(crate) fn id_of(kind: &str, text: &[u8]) -> u64 {
    let hash = Sha256::new()
        .chain_update(kind)
        .chain_update(":")
        .chain_update(text)
        .finalize();
    u64::from_be_bytes(*hash.first_chunk().expect("it has 32 bytes"))
}

impl ClientKey {
    /// Base64 means the same without its padding.
    fn of_key(key: &[u8]) -> Self {
        let key = key.trim_ascii();
        let padding = key.iter().rev().take_while(|byte| **byte == b'=').count();
        let end = key.last_chunk().filter(|_| key.len() >= HINTED_BYTES);
        Self {
            id: id_of("key", &key[..key.len() - padding]),
            label: end.map_or(KeyLabel::None, |end| KeyLabel::Hint(*end)),
        }
    }

    /// `authorization` is a header's whole value. A name with no password is a key itself.
    fn of_basic(authorization: &[u8]) -> Option<Self> {
        let (scheme, rest) = authorization
            .trim_ascii()
            .split_at_checked("basic ".len())?;
        scheme
            .trim_ascii()
            .eq_ignore_ascii_case(b"basic")
            .then_some(())?;
        let login = BASE64.decode(rest.trim_ascii()).ok()?;
        let (user, password) = login.split_at(login.iter().position(|byte| *byte == b':')?);
        let key = Self::of_key(if user.is_empty() {
            &password[1..]
        } else {
            user
        });
        if user.is_empty() || password.len() == 1 {
            return Some(key);
        }
        let label = KeyLabel::User(start_of(&String::from_utf8_lossy(user), MAX_NAME_BYTES).into());
        Some(Self { label, ..key })
    }

    /// Its ids are apart from those of keys, so that no one can pass for a tenant by sending its name.
    pub(crate) fn of_claim(claim: &str) -> Self {
        Self {
            id: id_of("claim", claim.as_bytes()),
            label: KeyLabel::Claim(start_of(claim, MAX_NAME_BYTES).into()),
        }
    }

    /// A key or a user's name, as an operator types or pastes it.
    #[cfg(feature = "admin")]
    pub(crate) fn of_pasted(text: &str) -> Self {
        let (key, whole) = ApiKey::from_pasted(text.as_bytes());
        Self::of_basic(whole).unwrap_or_else(|| Self::of_key(key))
    }
}

impl KeyPlaces {
    pub(crate) fn of(policy: &Policy) -> Self {
        let limits = policy.limits.values();
        let mut others = Vec::new();
        for part in limits.flat_map(|limit| limit.per.iter().chain(&limit.fair_by)) {
            let is_other = matches!(part, KeyPart::Header(_) | KeyPart::Query(_));
            if is_other && others.len() < MAX_OTHER_PLACES && !others.contains(part) {
                others.push(part.clone());
            }
        }
        Self {
            is_typesense: policy.engine == Some(Engine::Typesense),
            others,
        }
    }

    /// The one under which the request is shown.
    #[cfg(feature = "admin")]
    pub(crate) fn key(&self, head: &RequestHead<'_>) -> Option<ClientKey> {
        let (key, authorization) = match self.is_typesense {
            true => (ApiKey::find_for_typesense(head), None),
            false => (
                ApiKey::find(head),
                head.known_header(&http::header::AUTHORIZATION),
            ),
        };
        let of_key = || {
            Some(ClientKey::of_key(
                &key.or_else(|| self.other_keys(head).next())?,
            ))
        };
        authorization.and_then(ClientKey::of_basic).or_else(of_key)
    }

    /// The ids of all that the request could be let in by.
    pub(crate) fn ids(&self, head: &RequestHead<'_>) -> impl Iterator<Item = u64> {
        let keys = ApiKey::find_all(head).chain(self.other_keys(head));
        let users = head
            .header_values("authorization")
            .filter_map(ClientKey::of_basic);
        keys.map(|key| ClientKey::of_key(&key))
            .chain(users)
            .map(|key| key.id)
    }

    fn other_keys<'a>(&self, head: &RequestHead<'a>) -> impl Iterator<Item = Cow<'a, [u8]>> {
        let values = self
            .others
            .iter()
            .flat_map(|part| match (part, head.query()) {
                (KeyPart::Header(name), _) => head
                    .header_values(name.as_str())
                    .map(Cow::Borrowed)
                    .collect(),
                (KeyPart::Query(name), Some(query)) => query::values(query, name).collect(),
                _ => Vec::new(),
            });
        values.filter(|value| !value.trim_ascii().is_empty())
    }
}
