//! The keys of `[clients.jwt]`, each with the algorithms that it is for.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use jsonwebtoken::crypto::{CryptoProvider, rust_crypto};
use jsonwebtoken::{Algorithm, AlgorithmFamily, DecodingKey, Validation};
use serde_json::Value;
use spki::der::Decode;
use spki::der::asn1::UintRef;
use spki::{ObjectIdentifier, SubjectPublicKeyInfoRef};

use crate::policy::PolicyError;
use crate::policy::spec::JwtSettings;

const PEM_START: &str = "-----BEGIN";
/// The lengths of the points that are the public keys of the two curves.
const P256_BYTES: usize = 65;
const P384_BYTES: usize = 97;
const ED25519_BYTES: usize = 32;

const RSA: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.113549.1.1.1");
const EC: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.10045.2.1");
const P256: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.10045.3.1.7");
const P384: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.132.0.34");
const ED25519: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.101.112");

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

/// `block` is what follows `PEM_START`. It may be indented, as in a string of a policy file.
fn public_key(block: &str) -> Option<DecodingKey> {
    let mut parts = block.split("-----");
    let (label, text) = (parts.next()?.trim(), parts.next()?);
    parts.next().filter(|end| end.starts_with("END"))?;
    let der = STANDARD
        .decode(String::from_iter(text.split_whitespace()))
        .ok()?;
    if label == "RSA PUBLIC KEY" {
        return rsa_key(&der);
    }
    let info = SubjectPublicKeyInfoRef::from_der(&der).ok();
    let info = info.filter(|_| label == "PUBLIC KEY")?;
    let key = info.subject_public_key.as_bytes()?;
    let curve = info.algorithm.parameters_oid().ok();
    match (info.algorithm.oid, curve, key.len()) {
        (RSA, ..) => rsa_key(key),
        (EC, Some(P256), P256_BYTES) | (EC, Some(P384), P384_BYTES) => {
            Some(DecodingKey::from_ec_der(key))
        }
        (ED25519, _, ED25519_BYTES) => Some(DecodingKey::from_ed_der(key)),
        _ => None,
    }
}

/// The library takes any bytes for one, and would then fail each token.
fn rsa_key(der: &[u8]) -> Option<DecodingKey> {
    let modulus_and_exponent = Vec::<UintRef<'_>>::from_der(der).ok()?;
    (modulus_and_exponent.len() == 2).then(|| DecodingKey::from_rsa_der(der))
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
