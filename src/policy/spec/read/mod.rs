//! From the untyped tree to a valid policy. Every rule of the format is here.

mod field;
mod limit;
mod sections;
mod store;
mod values;

use field::Result;
pub(super) use field::{Field, Section};
pub(super) use sections::early_key_parts;
pub(super) use store::secret;

use super::bounds::{MAX_LIMITS, MAX_NAME_BYTES, MAX_REGEXES};
use super::node::Node;
use super::{BacklogSettings, Bans, FollowSettings, Limit, Policy, PolicyError};
use crate::search::readings;

const KEYS: &[&str] = &[
    "engine",
    "path_prefix",
    "enabled",
    "max_counted_body",
    "response",
    "clients",
    "limits",
    "bans",
    "memory",
    "backlog",
    "follow",
    "connections",
    "store",
];

pub(super) fn policy(node: &Node) -> Result<Policy> {
    let root = Field::root(node).section(KEYS)?;
    let default = Policy::default();
    let engine = root.get("engine", Field::choice)?;
    let mut policy = Policy {
        engine,
        path_prefix: root
            .get("path_prefix", |field| path_prefix(field, engine.is_some()))?
            .unwrap_or_default(),
        enabled: root.get("enabled", Field::flag)?.unwrap_or(default.enabled),
        max_counted_body: root
            .get("max_counted_body", Field::size)?
            .unwrap_or(default.max_counted_body),
        response: root
            .get("response", sections::response)?
            .unwrap_or(default.response),
        clients: root
            .get("clients", sections::clients)?
            .unwrap_or(default.clients),
        limits: default.limits,
        bans: root.get("bans", Bans::read)?.unwrap_or_default(),
        memory: root.get("memory", sections::memory)?,
        memory_fair_by: root
            .get("memory", sections::memory_fair_by)?
            .unwrap_or_default(),
        backlog: root.get("backlog", BacklogSettings::read)?,
        follow: root.get("follow", |field| FollowSettings::read(field, engine))?,
        connections: root.get("connections", sections::connections)?,
        store: root.get("store", store::store)?,
    };
    let mut tally = Tally::default();
    for (name, field) in root.get("limits", Field::entries)?.unwrap_or_default() {
        let limit = limit::limit(&field)?;
        tally.add(&limit);
        check_fit(&policy, name, &limit, &tally, Some(field.node))?;
        policy.limits.insert(name.to_owned(), limit);
    }
    Ok(policy)
}

fn path_prefix(field: &Field<'_>, has_engine: bool) -> Result<String> {
    if !has_engine {
        return Err(field.error("expected an `engine`, whose routes start at this path"));
    }
    field.parsed("a path with no wildcard, such as \"/es\"", |text| {
        let is_plain = text.starts_with('/') && !text.contains(['*', '{', '?', '#', ' ']);
        match &readings(text)[..] {
            [path] if is_plain => Some(path.trim_end_matches('/').to_owned()),
            _ => None,
        }
    })
}

pub(super) fn lone_limit(node: &Node) -> Result<Limit> {
    limit::limit(&Field::root(node))
}

/// What the limits of one policy add up to.
#[derive(Default)]
pub(super) struct Tally {
    limits: usize,
    regexes: usize,
}

impl Tally {
    pub(super) fn add(&mut self, limit: &Limit) {
        self.limits += 1;
        self.regexes += limit.matching.path_regex.len();
    }
}

/// The rules that tie a limit to the rest of its policy. `tally` includes the limit.
pub(super) fn check_fit(
    policy: &Policy,
    name: &str,
    limit: &Limit,
    tally: &Tally,
    source: Option<&Node>,
) -> Result<()> {
    let refuse = |key: Option<&str>, message: String| {
        let node = key.map_or(source, |key| source?.get(key));
        let path = showable_path(["limits", name].into_iter().chain(key));
        Err(PolicyError::new(&path, message).on_line(node.and_then(|node| node.line)))
    };
    // Names go into URLs, comma-separated lists and logs.
    let has_bad_character = name.contains(|c: char| c.is_control() || matches!(c, ',' | '/'));
    if !(1..=MAX_NAME_BYTES).contains(&name.len()) || has_bad_character || name.trim() != name {
        let what = "with no comma, slash, control character or outer space";
        return refuse(
            None,
            format!("expected a name of 1 to {MAX_NAME_BYTES} bytes {what}"),
        );
    }
    if tally.limits > MAX_LIMITS {
        return refuse(
            None,
            format!("expected at most {MAX_LIMITS} limits in a policy"),
        );
    }
    if tally.regexes > MAX_REGEXES {
        return refuse(
            Some("match"),
            format!("expected at most {MAX_REGEXES} regular expressions in a policy"),
        );
    }
    if limit.reads_claims() && policy.clients.jwt.is_none() {
        let message =
            "expected a [clients.jwt] section, to verify the tokens whose claims it reads";
        return refuse(None, message.into());
    }
    if (limit.shared || limit.shared_concurrency) && policy.store.is_none() {
        return refuse(
            Some(if limit.shared {
                "shared"
            } else {
                "shared_concurrency"
            }),
            "expected a [store] section to share the limit through".into(),
        );
    }
    Ok(())
}

/// A dotted key, cut short where it could go on into a secret.
pub(super) fn showable_path<'a>(parts: impl Iterator<Item = &'a str>) -> String {
    let mut shown: Vec<String> = Vec::new();
    for (position, part) in parts.enumerate() {
        let is_known = [
            KEYS,
            &limit::KEYS,
            limit::MATCH_KEYS,
            store::KEYS,
            super::backlog::KEYS,
            super::follow::KEYS,
            super::jwt::KEYS,
        ]
        .iter()
        .chain(sections::KEYS)
        .any(|keys| keys.contains(&part));
        let is_limit_name =
            position == 1 && shown[0] == "limits" && !field::may_hold_password(part);
        if !is_known && !is_limit_name {
            break;
        }
        shown.push(field::shorten(part));
    }
    shown.join(".")
}
