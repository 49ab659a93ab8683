//! A request as limits see it, and whether a limit matches it.

use std::borrow::Cow;
use std::cell::OnceCell;
use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use smallvec::SmallVec;

use super::ActivePolicy;
use super::item::{Item, Items, any};
use super::rule::Rule;
use crate::algorithm::{Criticality, Flow, Origin};
use crate::key::{ApiKey, ClientIp, Header, Key, KeyExtractor, KeyReader};
use crate::middleware::decision::Effort;
use crate::middleware::options::Callback;
use crate::policy::follow::Names;
use crate::policy::pattern::{Glob, PathPattern};
use crate::policy::spec::{KeyPart, Match};
use crate::policy::{Limit, RequestInfo};
use crate::request::{RequestHead, query};
use crate::search::{Action, Count, Engine, Route};

const LIMIT_EFFORT: usize = 256;
const ALIAS_EFFORT: usize = 64;
const USUAL_HEAD: usize = 2 << 10;

type AliasResolver = dyn Fn(&str) -> Vec<String> + Send + Sync;

/// What the application adds to a policy.
#[derive(Clone, Default)]
pub(crate) struct Hooks {
    pub tags: BTreeMap<String, String>,
    pub describe: Option<Callback<RequestInfo>>,
    pub aliases: Option<Arc<AliasResolver>>,
    pub reclaims_stalled: bool,
    /// `describe` has given a criticality.
    pub has_criticality: Arc<AtomicBool>,
}

pub(super) struct Subject<'a> {
    pub head: &'a RequestHead<'a>,
    /// Each way that a server might read the path, with what the request then does.
    pub readings: SmallVec<[(&'a str, Route<'a>); 1]>,
    pub hooks: &'a Hooks,
    pub effort: &'a Effort,
    info: Option<&'a RequestInfo>,
    client: &'a ClientIp,
    pub engine: Option<Engine>,
    /// Set if the engine's aliases are followed.
    names: Option<Arc<Names>>,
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

    /// The operations of a request whose body is not counted.
    pub(super) fn operations(&self) -> u64 {
        self.info.and_then(|info| info.operations).unwrap_or(1)
    }

    /// What the head says: the whole request, once for each index that it names.
    #[inline]
    pub(super) fn add_items_of_route<'r>(
        &'r self,
        items: &mut Items<'r>,
        route: &'r Route<'_>,
        bytes: u64,
    ) {
        let indexes = route.indexes.iter().map(|index| &**index);
        self.add_items(items, route.action, indexes, self.operations(), bytes);
    }

    /// The whole request, on no index.
    pub(super) fn items_of_no_index(&self, route: &Route<'_>, bytes: u64) -> Items<'_> {
        let mut items = Items::new();
        self.add_items(
            &mut items,
            route.action,
            [].into_iter(),
            self.operations(),
            bytes,
        );
        items
    }

    pub(super) fn items_of_count<'r>(&'r self, count: &'r Count) -> Items<'r> {
        let mut items = Items::new();
        let action = self.info.and_then(|info| info.action);
        let own_indexes = self.info.and_then(|info| info.indexes.as_deref());
        for tally in &count.tallies {
            let indexes = own_indexes.unwrap_or(std::slice::from_ref(&tally.index));
            let (action, indexes) = (action.unwrap_or(tally.action), indexes.iter());
            let indexes = indexes.map(String::as_str);
            let first = items.len();
            self.add_items(&mut items, action, indexes, tally.operations, tally.bytes);
            items[first..]
                .iter_mut()
                .for_each(|item| item.key = tally.key.as_deref());
        }
        items
    }

    /// Everything that a body on this route might hold.
    pub(super) fn possible_items<'r>(&'r self, route: &'r Route<'_>) -> Items<'r> {
        let mut items = Items::new();
        let Some(kind) = route.body else { return items };
        for action in kind.actions() {
            let action = self.info.and_then(|info| info.action).unwrap_or(*action);
            if kind.names_indexes() {
                self.add_items(&mut items, action, ["*"].into_iter(), 1, 0);
            } else {
                self.add_items(&mut items, action, route.indexes.iter().map(|i| &**i), 1, 0);
            }
        }
        items
    }

    fn add_items<'r>(
        &'r self,
        items: &mut Items<'r>,
        action: Action,
        names: impl Iterator<Item = &'r str>,
        operations: u64,
        bytes: u64,
    ) {
        let item = |index, alias| Item {
            action,
            index,
            alias,
            key: None,
            operations,
            bytes,
        };
        let before = items.len();
        for name in names {
            let resolver = self.hooks.aliases.as_ref().filter(|_| !name.contains('*'));
            match resolver.map(|resolve| resolve(name)).unwrap_or_default() {
                indexes if indexes.is_empty() => match &self.names {
                    Some(names) => self.resolve(names, name, action, |index, alias| {
                        items.push(item(Some(index), alias))
                    }),
                    None => items.push(item(Some(name.into()), None)),
                },
                indexes => items.extend(
                    indexes
                        .into_iter()
                        .map(|i| item(Some(i.into()), Some(name))),
                ),
            }
        }
        if items.len() == before {
            items.push(item(None, None));
        }
    }

    /// Calls `add` with each index that the name reaches, and its other name if it has one.
    fn resolve<'r>(
        &self,
        names: &'r Names,
        name: &'r str,
        action: Action,
        mut add: impl FnMut(Cow<'r, str>, Option<&'r str>),
    ) {
        // Only a change by query goes to all the indexes behind a name.
        let is_on_documents = |(path, _): &(&str, _)| !path.ends_with("_by_query");
        let is_written = matches!(action, Action::Write | Action::Update | Action::Delete)
            && self.readings.iter().all(is_on_documents);
        let indexes = names.indexes_of(name, is_written);
        if indexes.is_empty() {
            add(name.into(), names.owner_of(name));
        } else if self.effort.spend(indexes.len() * ALIAS_EFFORT) {
            // A write through the alias of a data stream is one to that stream too.
            let stream = names
                .owner_of(&indexes[0])
                .filter(|it| is_written && *it != name);
            let all = indexes.iter().map(|it| &**it).chain(stream);
            all.for_each(|index| add(index.into(), Some(name)));
        }
        if name.contains('*') {
            let others = names.reached_by(name, |others| self.effort.spend(others * ALIAS_EFFORT));
            others.into_iter().for_each(|it| add(it.into(), None));
        }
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

    #[inline]
    pub(super) fn flow(
        &self,
        fair_by: &[KeyPart],
        matching: &Match,
        at: &(&str, &Item<'_>),
    ) -> Flow {
        let (parent, key) = KeyPart::levels(fair_by);
        self.key(key, matching, at, None)
            .flow_under(self.key(parent, matching, at, None))
    }

    pub(super) fn tag(&self, name: &str) -> Option<&str> {
        let own = self.info.and_then(|info| info.tags.get(name));
        own.or_else(|| self.hooks.tags.get(name))
            .map(String::as_str)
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
    pub(super) fn weight(&self, limit: &Limit, at: (&str, &Item<'_>)) -> u32 {
        let text = |part| self.text(part, &limit.matching, at).unwrap_or_default();
        match KeyPart::levels(&limit.fair_by).1 {
            _ if limit.weights.is_empty() => 1,
            [part] => limit.weight_of(&text(part)),
            parts => limit.weight_of(&parts.iter().map(text).collect::<Vec<_>>().join(",")),
        }
    }

    #[inline]
    fn api_key<'t>(&'t self, item: &Item<'t>) -> Option<&'t [u8]> {
        let find = || match self.engine {
            Some(Engine::Typesense) => ApiKey::find_for_typesense(self.head),
            _ => ApiKey::find(self.head),
        };
        let own = item.key.map(str::as_bytes);
        own.or_else(|| self.api_key.get_or_init(find).as_deref())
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
