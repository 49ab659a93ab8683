use std::collections::BTreeMap;
use std::path::Path;

use super::syntax::{self, Syntax};
use super::{
    BacklogSettings, Bans, Clients, Connections, FollowSettings, KeyPart, Limit, MemorySettings,
    PolicyBuilder, PolicyError, Response, Store, read,
};
use crate::Format;
use crate::search::{Action, Engine, first_reading};

/// A valid set of named limits, and the settings that they share.
///
/// A policy with a mistake is refused whole. The default one limits nothing. `Debug` and
/// `Serialize` mask secrets. [`Policy::builder`] sets the same keys from code.
///
/// ```
/// use tower_weir::policy::Policy;
///
/// let policy = Policy::from_toml(
///     r#"
///     [limits.per-key]
///     per = "api_key"
///     rate = "600/min"
///     "#,
/// )?;
/// let json = serde_json::to_string(&policy)?;
/// assert_eq!(json, r#"{"limits":{"per-key":{"per":"api_key","rate":"600/min"}}}"#);
/// assert_eq!(Policy::from_json(&json)?, policy);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// # Secrets
///
/// | Secret | Shown as | A mask that is sent back stands for the secret if |
/// |---|---|---|
/// | The password in `store.redis` | `<hidden>` | the rest of the URL is unchanged |
/// | `store.secret` | `<hidden>` | the policy that it replaces has one |
/// | `store.sentinel_password` | `<hidden>` | the same, and `store.redis` is unchanged |
/// | `clients.jwt.secret` | `<hidden-…>` | the same process gave it out, and the policy that it replaces has it |
/// | `weights` patterns, when `fair_by` has `api_key`, a header or a query parameter | `<hidden-…>` | the same process gave it out, and `fair_by` still has one of those |
/// | `match.headers` patterns, for a header whose name looks like a credential's | `<hidden-…>` | the same process gave it out, and the name still looks so |
///
/// Any other mask is a mistake.
///
/// A name looks like a credential's if it ends in `auth`, `authorization`, `bearer`, `cookie`, `jwt` or `key`;
/// contains `credential`, `passphrase`, `passw`, `secret`, `session`, `signature` or `token`; or is `code`,
/// `pass`, `pwd` or `sig`. Patterns for any other header are shown.
#[derive(Clone, PartialEq)]
pub struct Policy {
    pub(crate) engine: Option<Engine>,
    /// Empty, or a canonical path.
    pub(crate) path_prefix: String,
    pub(crate) enabled: bool,
    pub(crate) max_counted_body: u64,
    pub(crate) response: Response,
    pub(crate) clients: Clients,
    pub(crate) limits: BTreeMap<String, Limit>,
    pub(crate) bans: Bans,
    pub(crate) memory: Option<MemorySettings>,
    pub(crate) memory_fair_by: Vec<KeyPart>,
    pub(crate) backlog: Option<BacklogSettings>,
    pub(crate) follow: Option<FollowSettings>,
    pub(crate) connections: Option<Connections>,
    pub(crate) store: Option<Store>,
}

impl Policy {
    /// Starts a policy in code. It is checked by the same rules as a file.
    pub fn builder() -> PolicyBuilder {
        PolicyBuilder::new()
    }

    /// Reads a policy from TOML.
    pub fn from_toml(text: &str) -> Result<Self, PolicyError> {
        read::policy(&Syntax::Toml.parse(text)?)
    }

    /// Reads a policy from JSON, in the same shape as the TOML.
    pub fn from_json(text: &str) -> Result<Self, PolicyError> {
        read::policy(&Syntax::Json.parse(text)?)
    }

    /// Reads TOML or JSON, in UTF-8 or UTF-16, with or without a byte-order mark.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, PolicyError> {
        let (text, _) = syntax::decode(bytes)?;
        read::policy(&Syntax::of(&text).parse(&text)?)
    }

    /// Reads a file as [`from_bytes`](Self::from_bytes) does, whatever its name. This blocks.
    ///
    /// A file that has a mask in place of a secret is refused.
    pub fn from_file(path: impl AsRef<Path>) -> Result<Self, PolicyError> {
        let load = || {
            let policy = Self::from_bytes(&syntax::read_file(path.as_ref())?)?;
            policy.refuse_masks()?;
            Ok(policy)
        };
        load().map_err(|error: PolicyError| error.in_file(path.as_ref()))
    }

    /// The limit of this name.
    pub fn limit(&self, name: &str) -> Option<&Limit> {
        self.limits.get(name)
    }

    /// Every limit, in the order of their names.
    pub fn limits(&self) -> impl Iterator<Item = (&str, &Limit)> {
        self.limits
            .iter()
            .map(|(name, limit)| (name.as_str(), limit))
    }

    /// Adds a limit, and returns the one it replaces. On an error nothing changes.
    pub fn insert_limit(&mut self, name: &str, limit: Limit) -> Result<Option<Limit>, PolicyError> {
        let others = self.limits().filter(|(other, _)| *other != name);
        let mut tally = read::Tally::default();
        others.for_each(|(_, other)| tally.add(other));
        tally.add(&limit);
        read::check_fit(self, name, &limit, &tally, None)?;
        Ok(self.limits.insert(name.to_owned(), limit))
    }

    /// Takes a limit out, and returns it.
    pub fn remove_limit(&mut self, name: &str) -> Option<Limit> {
        self.limits.remove(name)
    }

    pub(crate) fn is_of_fleet(&self) -> bool {
        self.store.as_ref().is_some_and(|store| store.fleet)
    }

    /// As [`Engine::action`], by this policy's `engine` and `path_prefix`. `None` with no engine.
    pub fn action(&self, method: &str, path: &str) -> Option<Action> {
        let (engine, (path, query)) = (self.engine?, path.split_once('?').unwrap_or((path, "")));
        let path = first_reading(path);
        Some(
            engine
                .route_under(&self.path_prefix, method, &path, Some(query))
                .action,
        )
    }

    /// Its `path_prefix`, with no slash at the end. Empty if it has none.
    pub fn path_prefix(&self) -> &str {
        &self.path_prefix
    }

    /// Its `clients.trusted_proxies`.
    pub fn trusted_proxies(&self) -> &crate::AddressList {
        &self.clients.trusted_proxies
    }

    /// The shape of refusals: the one asked for, else the engine's, else JSON.
    pub fn format(&self) -> Format {
        self.response.format.unwrap_or(match self.engine {
            None => Format::Json,
            Some(Engine::Elasticsearch) => Format::Elasticsearch,
            Some(Engine::OpenSearch) => Format::OpenSearch,
            Some(Engine::Meilisearch) => Format::Meilisearch,
            Some(Engine::Qdrant) => Format::Qdrant,
            Some(Engine::Algolia) => Format::Algolia,
            Some(Engine::Typesense) => Format::Typesense,
        })
    }
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            engine: None,
            path_prefix: String::new(),
            enabled: true,
            max_counted_body: 100 << 20,
            response: Response::default(),
            clients: Clients::default(),
            limits: BTreeMap::new(),
            bans: Bans::default(),
            memory: None,
            memory_fair_by: Vec::new(),
            backlog: None,
            follow: None,
            connections: None,
            store: None,
        }
    }
}
