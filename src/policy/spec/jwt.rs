//! `[clients.jwt]`: the keys by which tokens are verified.

use super::bounds::MAX_JWT_KEYS;
use super::node::Node;
use super::read::{Field, secret};
use super::secrets::{is_mask, mask};
use super::table::Table;
use super::write::Secrets;
use super::{PolicyBuilder, PolicyError, Secret};

pub(super) const KEYS: &[&str] = &["secret", "public_key", "audience", "issuer"];

#[derive(Clone, PartialEq)]
pub(crate) struct JwtSettings {
    pub(crate) secrets: Vec<Secret>,
    /// In PEM form.
    pub(crate) public_keys: Vec<Secret>,
    /// If either has any, a token must name one of them.
    pub(crate) audiences: Vec<String>,
    pub(crate) issuers: Vec<String>,
}

impl JwtSettings {
    pub(super) fn read(field: &Field<'_>) -> Result<Self, PolicyError> {
        let section = field.section(KEYS)?;
        let keys = |key| section.get(key, |field| field.secret().each(secret));
        let name = |field: &Field<'_>| {
            let is_given = |text: &str| (!text.is_empty()).then(|| text.to_owned());
            field.parsed("text that is not empty", is_given)
        };
        let names = |key| section.get(key, |field| field.each(name));
        let settings = Self {
            secrets: keys("secret")?.unwrap_or_default(),
            public_keys: keys("public_key")?.unwrap_or_default(),
            audiences: names("audience")?.unwrap_or_default(),
            issuers: names("issuer")?.unwrap_or_default(),
        };
        match settings.keys().count() {
            0 => Err(field.error("expected `secret` or `public_key`, to verify tokens with")),
            1..=MAX_JWT_KEYS => Ok(settings),
            _ => Err(field.error(format!("expected at most {MAX_JWT_KEYS} secrets and keys"))),
        }
    }

    pub(super) fn write(&self, secrets: Secrets) -> Table {
        let node = |key: &Secret, is_masked| match &key.1 {
            Some(source) => Node::from(source),
            None if is_masked => mask(key.expose()).into(),
            None => key.expose().into(),
        };
        let is_masked = secrets == Secrets::Masked;
        // A private key that was put in the wrong place must not be shown either.
        let public = |key: &Secret| node(key, is_masked && !key.expose().contains("PUBLIC KEY"));
        Table::default()
            .one_or_list("secret", self.secrets.iter().map(|it| node(it, is_masked)))
            .one_or_list("public_key", self.public_keys.iter().map(public))
            .one_or_list("audience", self.audiences.iter().map(String::as_str))
            .one_or_list("issuer", self.issuers.iter().map(String::as_str))
    }

    pub(super) fn keys(&self) -> impl Iterator<Item = &Secret> {
        self.secrets.iter().chain(&self.public_keys)
    }

    pub(super) fn has_masks(&self) -> bool {
        self.keys().any(|key| is_mask(key.expose()))
    }

    /// Replaces each mask by the secret of `known` that it stands for.
    pub(super) fn restore_secrets(&mut self, known: &Self) {
        for secret in &mut self.secrets {
            let mut given = known.secrets.iter().filter(|it| it.1.is_none());
            if let Some(original) = given.find(|it| mask(it.expose()) == secret.expose()) {
                secret.clone_from(original);
            }
        }
    }

    /// The same settings with the secrets themselves, which must never be written anywhere.
    pub(crate) fn with_secrets_read(&self) -> Result<Self, PolicyError> {
        let read =
            |keys: &[Secret], key| keys.iter().map(|it| it.read(key)).collect::<Result<_, _>>();
        Ok(Self {
            secrets: read(&self.secrets, "clients.jwt.secret")?,
            public_keys: read(&self.public_keys, "clients.jwt.public_key")?,
            ..self.clone()
        })
    }
}

impl PolicyBuilder {
    setters! {
        /// Adds a secret that tokens may be signed with, by HS256, HS384 or HS512.
        jwt_secret(secret: &str) ["clients", "jwt", "secret"] += secret;
        /// Adds an RSA, P-256, P-384 or Ed25519 public key, in PEM form, that may verify tokens.
        jwt_public_key(pem: &str) ["clients", "jwt", "public_key"] += pem;
        /// Adds an audience. If there is any, a token must be for one of them.
        jwt_audience(audience: &str) ["clients", "jwt", "audience"] += audience;
        /// Adds an issuer. If there is any, a token must be from one of them.
        jwt_issuer(issuer: &str) ["clients", "jwt", "issuer"] += issuer;
    }
}
