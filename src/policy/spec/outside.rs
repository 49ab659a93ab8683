//! Secrets that a policy names and does not hold. They are read when the policy is applied.

use std::fs::{self, File};
use std::io::Read;

use super::node::Node;
use super::{JwtSettings, Policy, PolicyError, RedisUrl, Secret, Store};

const MAX_BYTES: u64 = 64 << 10;

#[derive(Clone, PartialEq, Eq)]
pub(super) enum Source {
    Env(String),
    File(String),
}

impl Source {
    /// `key` is where the policy names it.
    fn read(&self, key: &str) -> Result<String, PolicyError> {
        let (what, text) = match self {
            Self::Env(name) => {
                // The error for text that is not Unicode would quote it.
                let text = std::env::var_os(name).ok_or("it is not set".to_owned());
                let text =
                    text.and_then(|it| it.into_string().map_err(|_| "it is not UTF-8".into()));
                (format!("the environment variable {name:?}"), text)
            }
            Self::File(path) => (format!("the file {path:?}"), read_file(path)),
        };
        let failed = |why: &str| PolicyError::new(key, format!("cannot read {what}: {why}"));
        match text
            .map_err(|why| failed(&why))?
            .trim_start_matches('\u{feff}')
            .trim()
        {
            "" => Err(failed("it is empty")),
            text => Ok(text.to_owned()),
        }
    }
}

fn read_file(path: &str) -> Result<String, String> {
    // Opening a pipe could block for ever.
    if !fs::metadata(path)
        .map_err(|error| error.to_string())?
        .is_file()
    {
        return Err("it is not a regular file".into());
    }
    let mut text = String::new();
    let read = File::open(path).and_then(|file| file.take(MAX_BYTES + 1).read_to_string(&mut text));
    match read.map_err(|error| error.to_string())? as u64 {
        ..=MAX_BYTES => Ok(text),
        _ => Err(format!("it is larger than {} KiB", MAX_BYTES >> 10)),
    }
}

impl From<&Source> for Node {
    fn from(source: &Source) -> Self {
        let (key, name) = match source {
            Source::Env(name) => ("env", name),
            Source::File(path) => ("file", path),
        };
        let mut table = Self::table();
        *table.slot(&[key]) = name.as_str().into();
        table
    }
}

impl Secret {
    /// The secret itself, also if it is only named. `key` is where the policy has it.
    pub(super) fn read(&self, key: &str) -> Result<Self, PolicyError> {
        match &self.1 {
            Some(source) => source.read(key).map(|text| Self(text, None)),
            None => Ok(self.clone()),
        }
    }
}

impl Store {
    /// The same settings with the secrets themselves, which must never be written anywhere.
    pub(crate) fn with_secrets_read(&self) -> Result<Self, PolicyError> {
        let mut redis = Vec::new();
        for url in &self.redis {
            let Some(source) = &url.1 else {
                redis.push(url.clone());
                continue;
            };
            let mistake = || {
                PolicyError::new(
                    "store.redis",
                    format!("expected what it names to hold {}", RedisUrl::WHAT),
                )
            };
            for url in source.read("store.redis")?.split_whitespace() {
                redis.push(RedisUrl::parse(url).ok_or_else(mistake)?);
            }
        }
        let read =
            |secret: &Option<Secret>, key| secret.as_ref().map(|it| it.read(key)).transpose();
        let store = Self {
            redis,
            secret: read(&self.secret, "store.secret")?,
            sentinel_password: read(&self.sentinel_password, "store.sentinel_password")?,
            ..self.clone()
        };
        store
            .check_urls()
            .map_err(|message| PolicyError::new("store.redis", message))?;
        Ok(store)
    }
}

impl Policy {
    /// The sections that can name secrets, with the secrets themselves.
    pub(crate) fn read_secrets(&self) -> Result<(Option<Store>, Option<JwtSettings>), PolicyError> {
        let store = self.store.as_ref().map(Store::with_secrets_read);
        let jwt = self
            .clients
            .jwt
            .as_ref()
            .map(JwtSettings::with_secrets_read);
        Ok((store.transpose()?, jwt.transpose()?))
    }

    /// For a policy from afar, which must not have this machine's files or variables sent anywhere.
    #[cfg(feature = "admin")]
    pub(crate) fn refuse_new_sources(&self, before: &Self) -> Result<(), PolicyError> {
        let message = "the admin API cannot name another file or variable, nor send one to another server; edit the policy's file";
        let jwt_keys = |policy: &Self| {
            Vec::from_iter(policy.clients.jwt.iter().flat_map(|it| it.keys().cloned()))
        };
        let known = jwt_keys(before);
        if jwt_keys(self)
            .iter()
            .any(|key| key.1.is_some() && !known.contains(key))
        {
            return Err(PolicyError::new("clients.jwt", message));
        }
        let Some(store) = &self.store else {
            return Ok(());
        };
        let (known, is_named) = (before.store.as_ref(), |it: &Secret| it.1.is_some());
        let is_known = |url| known.is_some_and(|known| known.redis.contains(url));
        let key = if store
            .redis
            .iter()
            .any(|url| url.1.is_some() && !is_known(url))
        {
            "store.redis"
        } else if store.secret.as_ref().is_some_and(is_named)
            && known.is_none_or(|it| it.secret != store.secret)
        {
            "store.secret"
        } else if store.sentinel_password.as_ref().is_some_and(is_named)
            && known.is_none_or(|it| {
                it.sentinel_password != store.sentinel_password || it.redis != store.redis
            })
        {
            "store.sentinel_password"
        } else {
            return Ok(());
        };
        Err(PolicyError::new(key, message))
    }
}
