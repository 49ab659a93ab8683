//! The keys of `[clients.jwt]`, each with the algorithms that it is for.

use jsonwebtoken::crypto::{CryptoProvider, rust_crypto};
use jsonwebtoken::{Algorithm, AlgorithmFamily, DecodingKey, Validation};
use serde_json::Value;

use crate::policy::PolicyError;
use crate::policy::spec::JwtSettings;

const PEM_START: &str = "-----BEGIN";
/// The lengths of the points that are the public keys of the two curves.
const P256_BYTES: usize = 65;
const P384_BYTES: usize = 97;

pub(super) struct Keys(Vec<(DecodingKey, Validation)>);

impl Keys {
    pub(super) fn new(settings: &JwtSettings) -> Result<Self, PolicyError> {
        // The library panics if an application has turned on a second provider and picked none.
        if CryptoProvider::try_get_default().is_none() {
            rust_crypto::DEFAULT_PROVIDER.install_default().ok();
        }
        let mut keys = Vec::new();
        for secret in &settings.secrets {
            // Anyone could sign with a public key that is taken for a secret.
            let secret = Some(secret.expose()).filter(|text| !text.contains(PEM_START));
            let key = secret.and_then(|text| DecodingKey::from_secret(text.as_bytes()).ok());
            let mistake = "expected a shared secret; a key in PEM form goes in `public_key`";
            keys.push(key.ok_or_else(|| PolicyError::new("clients.jwt.secret", mistake))?);
        }
        for text in settings.public_keys.iter().map(|it| it.expose()) {
            let blocks = text.split(PEM_START).skip(1);
            let read: Option<Vec<_>> = blocks.map(public_key).collect();
            let mistake =
                "expected an RSA, P-256, P-384 or Ed25519 key in PEM form, as `BEGIN PUBLIC KEY`";
            let read = read.filter(|keys| !keys.is_empty());
            keys.extend(read.ok_or_else(|| PolicyError::new("clients.jwt.public_key", mistake))?);
        }
        let with_rules = |key| {
            let rules = rules(&key, settings);
            (key, rules)
        };
        Ok(Self(keys.into_iter().map(with_rules).collect()))
    }

    pub(super) fn claims_of(&self, token: &[u8]) -> Option<Value> {
        let mut keys = self.0.iter();
        let verified = keys.find_map(|(key, rules)| jsonwebtoken::decode(token, key, rules).ok());
        Some(verified?.claims)
    }
}

/// `block` is what follows `PEM_START`.
fn public_key(block: &str) -> Option<DecodingKey> {
    block
        .split("-----")
        .next()
        .filter(|label| label.ends_with("PUBLIC KEY"))?;
    // As it is in an indented string of a policy file.
    let lines = Vec::from_iter(block.lines().map(str::trim));
    let pem = format!("{PEM_START} {}\n", lines.join("\n"));
    let is_known_curve = |key: &DecodingKey| matches!(point_bytes(key), P256_BYTES | P384_BYTES);
    (DecodingKey::from_rsa_pem(pem.as_bytes()).ok())
        .or_else(|| {
            DecodingKey::from_ec_pem(pem.as_bytes())
                .ok()
                .filter(is_known_curve)
        })
        .or_else(|| DecodingKey::from_ed_pem(pem.as_bytes()).ok())
}

fn point_bytes(key: &DecodingKey) -> usize {
    key.try_get_as_bytes().map_or(0, <[u8]>::len)
}

/// The kind of key fixes the algorithm. A token only picks its hash's size, and RSA's padding.
fn rules(key: &DecodingKey, settings: &JwtSettings) -> Validation {
    let mut rules = match (key.family(), point_bytes(key)) {
        (AlgorithmFamily::Ec, P256_BYTES) => Validation::new(Algorithm::ES256),
        (AlgorithmFamily::Ec, _) => Validation::new(Algorithm::ES384),
        (family, _) => Validation::new_for_family(family),
    };
    // The times are checked at each use of a token.
    (rules.validate_exp, rules.validate_nbf) = (false, false);
    rules.required_spec_claims.clear();
    rules.validate_aud = !settings.audiences.is_empty();
    if rules.validate_aud {
        rules.set_audience(&settings.audiences);
        rules.required_spec_claims.insert("aud".into());
    }
    if !settings.issuers.is_empty() {
        rules.set_issuer(&settings.issuers);
        rules.required_spec_claims.insert("iss".into());
    }
    rules
}
