//! A request as limits see it, and whether a limit matches it.

use std::borrow::Cow;
use std::cell::OnceCell;
use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use smallvec::SmallVec;

use super::ActivePolicy;
use super::item::{Item, any};
use super::jwt::{Token, Verifier};
use super::rule::Rule;
use crate::algorithm::{Criticality, Flow, Origin};
use crate::key::{ApiKey, ClientIp, Header, Key, KeyExtractor, KeyReader, part_text};
use crate::limits::rate::Threshold;
use crate::middleware::decision::Effort;
use crate::middleware::options::Callback;
use crate::policy::follow::Names;
use crate::policy::pattern::{Glob, PathPattern};
use crate::policy::spec::{KeyPart, Match};
use crate::policy::{Limit, RequestInfo};
use crate::request::{RequestHead, query};
use crate::search::{Action, Engine, Route};

const LIMIT_EFFORT: usize = 256;
const USUAL_HEAD: usize = 2 << 10;

type AliasResolver = dyn Fn(&str) -> Vec<String> + Send + Sync;

/// What the application adds to a policy.
#[derive(Clone, Default)]
pub(crate) struct Hooks {
    pub tags: BTreeMap<String, String>,
    pub describe: Option<Callback<RequestInfo>>,
    pub aliases: Option<Arc<AliasResolver>>,
    pub reclaims_stalled: bool,
    /// By the name of the limit.
    pub thresholds: BTreeMap<String, Vec<Threshold>>,
    /// `describe` has given a criticality.
    pub has_criticality: Arc<AtomicBool>,
}

pub(super) struct Subject<'a> {
    pub head: &'a RequestHead<'a>,
    /// Each way that a server might read the path, with what the request then does.
    pub readings: SmallVec<[(&'a str, Route<'a>); 1]>,
    pub hooks: &'a Hooks,
    pub effort: &'a Effort,
    pub info: Option<&'a RequestInfo>,
    client: &'a ClientIp,
    pub engine: Option<Engine>,
    /// Set if the engine's aliases are followed.
    pub names: Option<Arc<Names>>,
    /// Without it, the request has no token.
    pub verifier: Option<&'a Verifier>,
    token: OnceCell<Option<Arc<Token>>>,
    host: OnceCell<Option<Cow<'a, str>>>,
    address: OnceCell<Option<IpAddr>>,
    api_key: OnceCell<Option<Cow<'a, [u8]>>>,
    effort_each: OnceCell<usize>,
    keys: KeyReader,
}

impl<'a> Subject<'a> {
    #[inline]
    pub(super) fn new(
        active: &'a ActivePolicy,
        hooks: &'a Hooks,
        head: &'a RequestHead<'a>,
        info: Option<&'a RequestInfo>,
        paths: &'a [Cow<'a, str>],
        effort: &'a Effort,
    ) -> Self {
        let read = |path: &'a Cow<'a, str>| {
            let mut route = match active.policy.engine {
                Some(engine) => {
                    let target = (head.path(), head.query());
                    engine.route_of_reading(
                        &active.policy.path_prefix,
                        head.method(),
                        target,
                        paths,
                        path,
                    )
                }
                None => Route {
                    action: Action::Other,
                    indexes: SmallVec::new(),
                    body: None,
                },
            };
            if let Some(info) = info {
                route.action = info.action.unwrap_or(route.action);
                route.body = route.body.filter(|_| info.operations.is_none());
                if let Some(indexes) = &info.indexes {
                    route.indexes = indexes.iter().map(Cow::from).collect();
                }
            }
            (&**path, route)
        };
        Self {
            head,
            readings: match paths {
                [path] => SmallVec::from_buf([read(path)]),
                _ => paths.iter().map(read).collect(),
            },
            hooks,
            effort,
            info,
            client: &active.client,
            engine: active.policy.engine,
            names: active.follows_aliases.then(|| active.following.names()),
            verifier: active.verifier.as_deref(),
            token: OnceCell::new(),
            host: OnceCell::new(),
            address: OnceCell::new(),
            api_key: OnceCell::new(),
            effort_each: OnceCell::new(),
            keys: KeyReader::default(),
        }
    }

    /// Spends the effort for trying this many limits, each of which may read all of the head.
    #[inline]
    pub(super) fn may_try(&self, limits: usize) -> bool {
        let each =
            |head: &RequestHead<'_>| LIMIT_EFFORT + head.size().saturating_sub(USUAL_HEAD) / 4;
        limits == 0
            || self
                .effort
                .spend(limits * *self.effort_each.get_or_init(|| each(self.head)))
    }

    pub(super) fn address(&self) -> Option<IpAddr> {
        *self.address.get_or_init(|| self.client.address(self.head))
    }

    /// The same, with no warning if the server does not provide it.
    #[inline]
    pub(super) fn origin(&self) -> Origin {
        match self.head.peer() {
            Some(peer) if self.client.reads_only_peer => Origin::of(peer.ip()),
            None if !self.client.trusts_unix_socket => Origin::default(),
            _ => self.address().map(Origin::of).unwrap_or_default(),
        }
    }

    /// All lines, so that a second one cannot hide the first from a limit.
    pub(super) fn header_texts(&self, name: &str) -> impl Iterator<Item = Cow<'a, str>> + use<'a> {
        let values = self.head.header_values(name);
        values.map(|value| String::from_utf8_lossy(value.trim_ascii()))
    }

    /// What the application says, or else the policy's limits. Once the application has said so
    /// of one request, all wait by criticality, or the others would pass those that do.
    pub(super) fn criticality(&self, of_limits: Option<Criticality>) -> Option<Criticality> {
        let (described, seen) = (
            self.info.and_then(|info| info.criticality),
            &self.hooks.has_criticality,
        );
        if described.is_some() && !seen.load(Relaxed) {
            seen.store(true, Relaxed);
        }
        described
            .or(of_limits)
            .or(seen.load(Relaxed).then_some(Criticality::Normal))
    }

    /// The flow in which the request waits for memory or the backlog, where its body is not known.
    pub(super) fn early_flow(&self, fair_by: &[KeyPart], criticality: Option<Criticality>) -> Flow {
        let items = self.items_of_no_index(&self.readings[0].1, 0);
        Flow {
            criticality: criticality.unwrap_or_default(),
            ..self.flow(fair_by, &Match::default(), &("", &items[0]))
        }
    }

    /// The limit's `fair_by` key, that key's parent and its weight, if it has one.
    #[inline]
    pub(super) fn share(&self, limit: &Limit, at: (&str, &Item<'_>)) -> Option<(u64, u64, u32)> {
        if limit.fair_by.is_empty() {
            return None;
        }
        let flow = self.flow(&limit.fair_by, &limit.matching, &at);
        Some((flow.key?, flow.parent, self.weight(limit, at)))
    }

    #[inline]
    fn flow(&self, fair_by: &[KeyPart], matching: &Match, at: &(&str, &Item<'_>)) -> Flow {
        let (parent, key) = KeyPart::levels(fair_by);
        self.key(key, matching, at, None)
            .flow_under(self.key(parent, matching, at, None))
    }

    pub(super) fn tag(&self, name: &str) -> Option<&str> {
        let own = self.info.and_then(|info| info.tags.get(name));
        own.or_else(|| self.hooks.tags.get(name))
            .map(String::as_str)
    }

    /// Whether its token has not been seen before.
    #[inline]
    pub(super) fn has_new_token(&self) -> bool {
        let Some(verifier) = self.verifier else {
            return false;
        };
        let Some(text) = self.sent_key() else {
            return false;
        };
        let known = verifier
            .recall(text)
            .map(|it| it.filter(|token| token.is_current()));
        known.map(|token| self.token.set(token)).is_none()
    }

    pub(super) fn has_read_token(&self) -> bool {
        self.token.get().is_some()
    }

    /// Only one that verifies and has not expired.
    pub(super) fn token(&self) -> Option<&Token> {
        let (verifier, text) = (self.verifier?, self.sent_key()?);
        let read = || {
            let token = verifier
                .recall(text)
                .unwrap_or_else(|| verifier.verify(text));
            token.filter(|token| token.is_current())
        };
        self.token.get_or_init(read).as_deref()
    }

    /// The position of the first of the limit's plans that the client is on.
    #[inline]
    pub(super) fn plan(&self, limit: &Limit) -> Option<u8> {
        let mut plans = limit.plans.iter();
        let at = plans.position(|plan| self.meets(&plan.matching, ""))?;
        at.try_into().ok()
    }

    /// The key of `per` as people would read it.
    pub(super) fn key_texts(&self, limit: &Limit, at: (&str, &Item<'_>)) -> Vec<String> {
        let text = |part| self.text(part, &limit.matching, at).unwrap_or_default();
        let texts = limit.per.iter().map(text);
        texts.map(|text| part_text(text.as_bytes())).collect()
    }

    /// The host with its port, and without.
    pub(super) fn host_names(&self) -> impl Iterator<Item = &str> {
        let host = self.host();
        let bare = host.map(|host| match host.rsplit_once(':') {
            Some((name, port)) if !port.contains(']') => name.trim_end_matches('.'),
            _ => host.trim_end_matches('.'),
        });
        host.into_iter()
            .chain(bare.filter(|bare| Some(*bare) != host))
    }

    fn host(&self) -> Option<&str> {
        let lower = |host: &'a str| match host.bytes().any(|byte| byte.is_ascii_uppercase()) {
            true => host.to_ascii_lowercase().into(),
            false => host.into(),
        };
        self.host
            .get_or_init(|| self.head.host().map(lower))
            .as_deref()
    }

    /// Whether all conditions hold but those on the action and the index.
    #[inline]
    pub(super) fn head_matches(&self, rule: &Rule, path: &str) -> bool {
        !rule.has_head_conditions || self.meets(&rule.limit.matching, path)
    }

    fn meets(&self, matching: &Match, path: &str) -> bool {
        let has_tag = |(name, globs): (&String, &Vec<Glob>)| {
            self.tag(name)
                .is_some_and(|tag| any(globs, |glob| glob.matches(tag)))
        };
        let has_header = |(name, globs): (&String, &Vec<Glob>)| {
            self.header_texts(name)
                .any(|text| any(globs, |glob| glob.matches(&text)))
        };
        let has_claim = |(name, globs): (&String, &Vec<Glob>)| {
            let mut values = self.token().into_iter().flat_map(|it| it.values(name));
            values.any(|text| any(globs, |glob| glob.matches(&text)))
        };
        let method = self.head.method();
        // A server does the work of a GET for a HEAD.
        let is_head = method.eq_ignore_ascii_case("HEAD");
        any(&matching.method, |m| {
            m.as_str().eq_ignore_ascii_case(method) || (is_head && m == http::Method::GET)
        }) && any(&matching.path, |pattern| pattern.matches(path))
            && any(&matching.host, |glob| {
                self.host_names().any(|host| glob.matches(host))
            })
            && matching.tags.iter().all(has_tag)
            && matching.headers.iter().all(has_header)
            && (matching.ip.is_empty() || self.address().is_some_and(|it| matching.ip.contains(it)))
            && any(&matching.path_regex, |pattern| pattern.matches(path))
            && matching.jwt.iter().all(has_claim)
    }

    /// The key for `per` or `fair_by`. Requests that lack a part agree in it.
    #[inline]
    pub(super) fn key(
        &self,
        parts: &[KeyPart],
        matching: &Match,
        at: &(&str, &Item<'_>),
        bytes: Option<&mut Vec<u8>>,
    ) -> Key {
        if parts.is_empty() {
            return Key::default();
        }
        self.keys.read(
            matches!(parts, [KeyPart::ApiKey]) && at.1.key.is_none(),
            bytes,
            |key| {
                parts.iter().fold(true, |is_whole, part| {
                    let found = match part {
                        KeyPart::Ip => self.client.extract(self.head, key),
                        KeyPart::ApiKey => key.push_some(self.api_key(at.1)),
                        KeyPart::Header(name) => {
                            key.push_some(Header::find(self.head, name.as_str()))
                        }
                        KeyPart::Query(name) => key.push_some(parameter(self.head.query(), name)),
                        _ => key.push_some(self.text(part, matching, *at)),
                    };
                    key.end_part(found);
                    is_whole && found
                })
            },
        )
    }

    /// The weight of the `fair_by` key, whose parts are matched as one text, joined by commas.
    #[inline]
    fn weight(&self, limit: &Limit, at: (&str, &Item<'_>)) -> u32 {
        let text = |part| self.text(part, &limit.matching, at).unwrap_or_default();
        match KeyPart::levels(&limit.fair_by).1 {
            _ if limit.weights.is_empty() => 1,
            [part] => limit.weight_of(&text(part)),
            parts => limit.weight_of(&parts.iter().map(text).collect::<Vec<_>>().join(",")),
        }
    }

    #[inline]
    fn api_key<'t>(&'t self, item: &Item<'t>) -> Option<&'t [u8]> {
        item.key.map(str::as_bytes).or_else(|| self.sent_key())
    }

    /// The API key in the request's head.
    #[inline]
    fn sent_key(&self) -> Option<&[u8]> {
        let find = || match self.engine {
            Some(Engine::Typesense) => ApiKey::find_for_typesense(self.head),
            _ => ApiKey::find(self.head),
        };
        self.api_key.get_or_init(find).as_deref()
    }

    fn text<'t>(
        &'t self,
        part: &KeyPart,
        matching: &Match,
        (path, item): (&'t str, &'t Item<'_>),
    ) -> Option<Cow<'t, str>> {
        Some(match part {
            KeyPart::Ip => self.client.network(self.head)?.to_string().into(),
            KeyPart::ApiKey => String::from_utf8_lossy(self.api_key(item)?),
            KeyPart::Header(name) => {
                String::from_utf8_lossy(Header::find(self.head, name.as_str())?)
            }
            KeyPart::Query(name) => String::from_utf8_lossy(&parameter(self.head.query(), name)?)
                .into_owned()
                .into(),
            // Wildcards share one allowance, or each new spelling would get its own.
            KeyPart::Index if item.index.as_ref()?.contains('*') => item
                .alias
                .filter(|_| self.names.is_some())
                .unwrap_or("*")
                .into(),
            KeyPart::Index => item.index.as_deref()?.into(),
            KeyPart::Then => return None,
            KeyPart::Host => self.host()?.into(),
            KeyPart::Tag(name) => self.tag(name)?.into(),
            KeyPart::Jwt(name) => self.token()?.claim(name)?,
            KeyPart::Path(name) => {
                let mut patterns = matching.path.iter().chain(&matching.path_regex);
                patterns
                    .find_map(|pattern| PathPattern::capture(pattern, path, name))?
                    .into()
            }
        })
    }
}

/// Servers differ in which of several values they take, so a request with two has none. It could
/// otherwise show the limit a new key each time, and the server its real one.
fn parameter<'a>(query: Option<&'a str>, name: &str) -> Option<Cow<'a, [u8]>> {
    let mut values = query::values(query?, name);
    let first = values.next().filter(|value| !value.is_empty())?;
    values.all(|other| other == first).then_some(first)
}
