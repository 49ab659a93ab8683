//! From a policy to the untyped tree, with every effective value and the defaults marked.

use std::collections::BTreeMap;

use super::limit::{DEFAULT_MAX_KEYS, default_queue};
use super::node::Node;
use super::quantity::{Unit, duration_text, size_text};
use super::secrets::{MASK, pattern_mask};
use super::table::Table;
use super::{
    Amount, Clients, Connections, KeyPart, Limit, Match, Measure, MemorySettings, Policy, Store,
};
use crate::AddressList;
use crate::policy::pattern::{Glob, PathPattern};
use crate::settings::Named;
use crate::text::names_a_secret;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Secrets {
    Masked,
    Shown,
}

pub(super) fn policy(policy: &Policy, secrets: Secrets) -> Node {
    let default = Policy::default();
    let mut format = Node::from(policy.format().spelling());
    // An implied format is no key to write: it must go on following the engine.
    format.is_default = policy.response.format.is_none();
    let response = Table::default()
        .optional(
            "format",
            Some(format).filter(|format| !format.is_default || secrets == Secrets::Masked),
        )
        .or_default(
            "headers",
            policy.response.headers,
            default.response.headers,
            Named::spelling,
        );
    let limits = policy
        .limits
        .iter()
        .map(|(name, one)| (name.clone(), limit(one, secrets)));
    Table::default()
        .optional("engine", policy.engine.map(Named::spelling))
        .optional(
            "path_prefix",
            Some(&*policy.path_prefix).filter(|it| !it.is_empty()),
        )
        .or_default("enabled", policy.enabled, default.enabled, Node::from)
        .or_default(
            "max_counted_body",
            policy.max_counted_body,
            default.max_counted_body,
            size_text,
        )
        .group("response", response)
        .group("clients", clients(&policy.clients, secrets))
        .group("limits", Table(limits.collect()))
        .optional("bans", policy.bans.write().unless_empty())
        .optional(
            "memory",
            policy.memory.as_ref().map(|it| {
                memory(it).one_or_list("fair_by", KeyPart::words(&policy.memory_fair_by))
            }),
        )
        .optional(
            "backlog",
            policy.backlog.as_ref().map(super::BacklogSettings::write),
        )
        .optional(
            "follow",
            policy.follow.as_ref().map(super::FollowSettings::write),
        )
        .optional("connections", policy.connections.as_ref().map(connections))
        .optional(
            "store",
            policy.store.as_ref().map(|one| store(one, secrets)),
        )
        .into()
}

pub(super) fn limit(limit: &Limit, secrets: Secrets) -> Node {
    let is_masked = secrets == Secrets::Masked && limit.has_secret_weights();
    let weights = limit.weights.iter().map(|(pattern, weight)| {
        let key = if is_masked {
            pattern_mask(pattern)
        } else {
            pattern.as_str().to_owned()
        };
        (key, Node::from(*weight))
    });
    let table = Table::default()
        .optional("match", matching(&limit.matching, secrets).unless_empty())
        .one_or_list("per", limit.per.iter().map(ToString::to_string));
    let plans = limit.plans.iter().map(|plan| {
        let table = Table::default().optional("match", Some(matching(&plan.matching, secrets)));
        (plan.name.clone(), measures(table, &plan.measures).into())
    });
    measures(table, &limit.measures)
        .optional("ban_for", limit.ban_for.map(duration_text))
        .optional("ban_max", limit.ban_max.map(duration_text))
        .or_default(
            "queue",
            limit.queue,
            default_queue(limit.max_wait),
            Node::from,
        )
        .optional("max_wait", limit.max_wait.map(duration_text))
        .one_or_list("fair_by", KeyPart::words(&limit.fair_by))
        .optional("weights", Table(weights.collect()).unless_empty())
        .optional("newest_first", limit.newest_first)
        .optional("release_at_head", limit.release_at_head.then_some(true))
        .optional("criticality", limit.criticality.map(Named::spelling))
        .or_default("priority", limit.priority, 0, Node::from)
        .or_default("watch", limit.watch, false, Node::from)
        .or_default("shared", limit.shared, false, Node::from)
        .optional(
            "shared_concurrency",
            limit.shared_concurrency.then_some(true),
        )
        .optional("on_failure", limit.on_failure.map(Named::spelling))
        .optional(
            "cost_header",
            limit.cost_header.as_ref().map(|name| name.as_str()),
        )
        .or_default("enabled", limit.enabled, true, Node::from)
        .optional("status", limit.status.map(|status| status.as_u16()))
        .optional("message", limit.message.as_deref())
        .or_default("max_keys", limit.max_keys, DEFAULT_MAX_KEYS, Node::from)
        .optional("plans", Table(plans.collect()).unless_empty())
        .into()
}

fn measures(table: Table, measures: &[Measure]) -> Table {
    measures.iter().fold(table, |table, it| it.write(table))
}

fn matching(matching: &Match, secrets: Secrets) -> Table {
    let headers = matching
        .headers
        .iter()
        .fold(Table::default(), |headers, (name, values)| {
            let is_masked = secrets == Secrets::Masked && names_a_secret(name);
            let shown = values.iter().map(|pattern| match pattern.as_str() {
                text if !is_masked || text == "*" => text.to_owned(),
                _ => pattern_mask(pattern),
            });
            headers.one_or_list(name, shown)
        });
    let by_name = |patterns: &BTreeMap<String, Vec<Glob>>| {
        let add = |table: Table, (name, values): (&String, &Vec<Glob>)| {
            table.one_or_list(name, values.iter().map(Glob::as_str))
        };
        patterns.iter().fold(Table::default(), add).unless_empty()
    };
    Table::default()
        .one_or_list("method", matching.method.iter().map(http::Method::as_str))
        .one_or_list("path", matching.path.iter().map(PathPattern::as_str))
        .one_or_list(
            "path_regex",
            matching.path_regex.iter().map(PathPattern::as_str),
        )
        .one_or_list(
            "action",
            matching.action.iter().map(|action| action.spelling()),
        )
        .one_or_list("index", matching.index.iter().map(Glob::as_str))
        .one_or_list("host", matching.host.iter().map(Glob::as_str))
        .optional("tags", by_name(&matching.tags))
        .optional("headers", headers.unless_empty())
        .optional("jwt", by_name(&matching.jwt))
        .one_or_list("ip", matching.ip.entries())
}

fn clients(clients: &Clients, secrets: Secrets) -> Table {
    let default = Clients::default();
    let addresses = |list: &AddressList| (!list.is_empty()).then(|| Node::list(list.entries()));
    let paths = Some(&clients.exempt_paths).filter(|paths| !paths.is_empty());
    Table::default()
        .optional("trusted_proxies", addresses(&clients.trusted_proxies))
        .optional(
            "trust_unix_socket",
            clients.trust_unix_socket.then_some(true),
        )
        .or_default(
            "forwarded_header",
            clients.forwarded_header.as_str(),
            default.forwarded_header.as_str(),
            Node::from,
        )
        .or_default(
            "ipv6_prefix",
            clients.ipv6_prefix,
            default.ipv6_prefix,
            Node::from,
        )
        .optional("exempt", addresses(&clients.exempt))
        .optional("allow", addresses(&clients.allow))
        .optional("deny", addresses(&clients.deny))
        .optional(
            "exempt_paths",
            paths.map(|paths| Node::list(paths.iter().map(PathPattern::as_str))),
        )
        .optional("jwt", clients.jwt.as_ref().map(|jwt| jwt.write(secrets)))
}

pub(super) fn amount_text(amount: Amount) -> String {
    match amount {
        Amount::Bytes(bytes) => size_text(bytes),
        Amount::Percent(percent) => format!("{percent}%"),
    }
}

fn memory(memory: &MemorySettings) -> Table {
    let default = MemorySettings::default();
    Table::default()
        .or_default("limit", memory.limit, default.limit, amount_text)
        .or_default(
            "large_request",
            memory.large_request,
            default.large_request,
            size_text,
        )
        .or_default("factor", memory.factor, default.factor, Node::from)
        .or_default("release", memory.release, default.release, amount_text)
        .or_default("max_hold", memory.max_hold, default.max_hold, duration_text)
        .or_default(
            "on_timeout",
            memory.on_timeout,
            default.on_timeout,
            Named::spelling,
        )
        .or_default(
            "max_held",
            memory.max_held as u64,
            default.max_held as u64,
            Node::from,
        )
        .or_default(
            "body_timeout",
            memory.body_timeout,
            default.body_timeout,
            duration_text,
        )
        .or_default(
            "admit_when_idle",
            memory.admit_when_idle,
            default.admit_when_idle,
            Node::from,
        )
}

fn connections(connections: &Connections) -> Table {
    Table::default()
        .optional("max", connections.max)
        .optional("max_per_ip", connections.max_per_ip)
        .quota("rate", "burst", connections.rate, Unit::Count)
        .optional("warmup", connections.warmup.map(duration_text))
}

pub(super) fn store(store: &Store, secrets: Secrets) -> Table {
    let default = Store::at(Vec::new());
    let is_masked = secrets == Secrets::Masked;
    let urls = store.redis.iter().map(|url| match &url.1 {
        Some(source) => Node::from(source),
        None if is_masked => url.masked().into(),
        None => url.expose().into(),
    });
    let secret = |secret: &super::Secret| match &secret.1 {
        Some(source) => Node::from(source),
        None if is_masked => MASK.into(),
        None => secret.expose().into(),
    };
    Table::default()
        .one_or_list("redis", urls)
        .or_default("cluster", store.cluster, default.cluster, Node::from)
        .or_default(
            "prefix",
            store.prefix.as_str(),
            default.prefix.as_str(),
            Node::from,
        )
        .optional("sentinel", store.sentinel.as_deref())
        .optional("sentinel_user", store.sentinel_user.as_deref())
        .optional(
            "sentinel_password",
            store.sentinel_password.as_ref().map(secret),
        )
        .optional("secret", store.secret.as_ref().map(secret))
        .optional("fleet", store.fleet.then_some(true))
        .optional("instance", store.instance.as_deref())
        .or_default("lease", store.lease, default.lease, Node::from)
        .or_default("timeout", store.timeout, default.timeout, duration_text)
        .or_default(
            "on_failure",
            store.on_failure,
            default.on_failure,
            Named::spelling,
        )
}
