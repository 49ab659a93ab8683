//! Encrypts and signs what a fleet stores, since a policy can hold API keys.
//!
//! A value is the line `weir-fleet FORMAT CHECKSUM`, a nonce, and the ChaCha20-Poly1305 text. The
//! checksum needs no secret, and so tells a damaged value from that of a fleet with another secret.

use std::fmt;

use ring::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use ring::rand::{SecureRandom, SystemRandom};
use ring::{digest, hkdf};
use serde::Serialize;
use serde::de::DeserializeOwned;

const MARK: &str = "weir-fleet";
const FORMAT: u64 = 1;

pub(super) struct Seal(LessSafeKey);

/// Why a stored value cannot be used.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Flaw {
    Damaged,
    OtherSecret,
    TooNew,
}

impl Seal {
    pub(super) fn new(secret: &str) -> Self {
        // Not the plain HMAC that names buckets, whose input a client chooses.
        let root = hkdf::Salt::new(hkdf::HKDF_SHA256, MARK.as_bytes()).extract(secret.as_bytes());
        let key = root.expand(&[b"format 1"], &CHACHA20_POLY1305);
        Self(LessSafeKey::new(UnboundKey::from(
            key.expect("a key is short enough to derive"),
        )))
    }

    /// The value opens only under the same `key` in Redis.
    pub(super) fn close(&self, key: &str, contents: &impl Serialize) -> Result<Vec<u8>, String> {
        let (mut nonce, failed) = ([0; NONCE_LEN], |_| {
            "the value cannot be encrypted".to_owned()
        });
        SystemRandom::new().fill(&mut nonce).map_err(failed)?;
        let mut text = serde_json::to_vec(contents).map_err(|error| error.to_string())?;
        let once = Nonce::assume_unique_for_key(nonce);
        self.0
            .seal_in_place_append_tag(once, Aad::from(key), &mut text)
            .map_err(failed)?;
        let body = [&nonce[..], &text].concat();
        let head = format!("{MARK} {FORMAT} {}\n", checksum(&body));
        Ok([head.as_bytes(), &body].concat())
    }

    pub(super) fn open<T: DeserializeOwned>(&self, key: &str, value: &[u8]) -> Result<T, Flaw> {
        let end = value
            .iter()
            .position(|byte| *byte == b'\n')
            .unwrap_or(value.len());
        let (head, body) = (
            String::from_utf8_lossy(&value[..end]),
            value.get(end + 1..).unwrap_or_default(),
        );
        let mut words = head.split(' ');
        match (
            words.next(),
            words.next().and_then(|it| it.parse().ok()),
            words.next(),
        ) {
            (Some(MARK), Some(FORMAT), Some(sum)) if sum == checksum(body) => {}
            (Some(MARK), Some(format), _) if format > FORMAT => return Err(Flaw::TooNew),
            _ => return Err(Flaw::Damaged),
        }
        let (nonce, text) = body.split_first_chunk().ok_or(Flaw::Damaged)?;
        let (once, mut text) = (Nonce::assume_unique_for_key(*nonce), text.to_vec());
        let text = self.0.open_in_place(once, Aad::from(key), &mut text);
        serde_json::from_slice(text.map_err(|_| Flaw::OtherSecret)?).map_err(|_| Flaw::TooNew)
    }
}

fn checksum(body: &[u8]) -> String {
    let digest = digest::digest(&digest::SHA256, body);
    digest.as_ref()[..8]
        .iter()
        .map(|byte| format!("{byte:02x}"))
        .collect()
}

impl fmt::Display for Flaw {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Damaged => "it is damaged or unsigned",
            Self::OtherSecret => "it is not signed with this instance's secret; give all instances of one `prefix` the same `secret`",
            Self::TooNew => "it is too new for this release; upgrade this instance",
        })
    }
}
