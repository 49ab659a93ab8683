use http::HeaderName;

use super::field::{Field, Result};
use super::limit::key_parts;
use crate::policy::spec::bounds::MAX_NAME_BYTES;
use crate::policy::spec::node::Value;
use crate::policy::spec::quantity::Unit;
use crate::policy::spec::sections::Uncompared;
use crate::policy::spec::{
    Clients, Connections, KeyPart, Match, MemorySettings, RedisUrl, Response, Secret, Store,
};

pub(super) const KEYS: &[&[&str]] = &[RESPONSE, CLIENTS, MEMORY, CONNECTIONS, STORE];
const RESPONSE: &[&str] = &["format", "headers"];
const CLIENTS: &[&str] = &[
    "trusted_proxies",
    "forwarded_header",
    "ipv6_prefix",
    "exempt",
    "allow",
    "deny",
    "exempt_paths",
];
const MEMORY: &[&str] = &[
    "limit",
    "large_request",
    "factor",
    "release",
    "max_hold",
    "on_timeout",
    "max_held",
    "body_timeout",
    "admit_when_idle",
    "fair_by",
];
const CONNECTIONS: &[&str] = &["max", "max_per_ip", "rate", "burst", "warmup"];
const STORE: &[&str] = &[
    "redis",
    "cluster",
    "prefix",
    "secret",
    "lease",
    "timeout",
    "on_failure",
];

pub(super) fn response(field: &Field<'_>) -> Result<Response> {
    let section = field.section(RESPONSE)?;
    Ok(Response {
        format: section.get("format", Field::choice)?,
        headers: section
            .get("headers", Field::choice)?
            .unwrap_or(Response::default().headers),
    })
}

pub(super) fn clients(field: &Field<'_>) -> Result<Clients> {
    let section = field.section(CLIENTS)?;
    let default = Clients::default();
    let header = |field: &Field<'_>| {
        field.parsed("the name of a header", |name| {
            name.parse::<HeaderName>().ok()
        })
    };
    // An empty list could mean everyone or no one, and either guess would hurt.
    let allow = |field: &Field<'_>| match field.addresses()? {
        list if list.is_empty() => {
            Err(field.error("expected at least one address; leave the key out to allow all"))
        }
        list => Ok(list),
    };
    let paths = |field: &Field<'_>| match &field.node.value {
        Value::List(items) if items.is_empty() => Ok(Vec::new()),
        _ => field.each(Field::path),
    };
    Ok(Clients {
        trusted_proxies: section
            .get("trusted_proxies", Field::addresses)?
            .unwrap_or_default(),
        names_header: Uncompared(section.field("forwarded_header").is_some()),
        forwarded_header: section
            .get("forwarded_header", header)?
            .unwrap_or(default.forwarded_header),
        ipv6_prefix: section
            .get("ipv6_prefix", |field| field.integer(0..=128))?
            .unwrap_or(default.ipv6_prefix),
        exempt: section.get("exempt", Field::addresses)?.unwrap_or_default(),
        allow: section.get("allow", allow)?.unwrap_or_default(),
        deny: section.get("deny", Field::addresses)?.unwrap_or_default(),
        exempt_paths: section.get("exempt_paths", paths)?.unwrap_or_default(),
    })
}

pub(super) fn memory(field: &Field<'_>) -> Result<MemorySettings> {
    let section = field.section(MEMORY)?;
    let default = MemorySettings::default();
    let factor = |field: &Field<'_>| {
        field.parsed("a number from 0 to 1000, such as 1.5", |text| {
            text.parse()
                .ok()
                .filter(|factor| (0.0..=1000.0).contains(factor))
        })
    };
    Ok(MemorySettings {
        limit: section
            .get("limit", Field::memory_amount)?
            .unwrap_or(default.limit),
        large_request: section
            .get("large_request", Field::size)?
            .unwrap_or(default.large_request),
        factor: section.get("factor", factor)?.unwrap_or(default.factor),
        release: section
            .get("release", Field::memory_amount)?
            .unwrap_or(default.release),
        max_hold: section
            .get("max_hold", Field::duration)?
            .unwrap_or(default.max_hold),
        on_timeout: section
            .get("on_timeout", Field::choice)?
            .unwrap_or(default.on_timeout),
        max_held: section
            .get("max_held", Field::count)?
            .unwrap_or(default.max_held),
        body_timeout: section
            .get("body_timeout", Field::timeout)?
            .unwrap_or(default.body_timeout),
        admit_when_idle: section
            .get("admit_when_idle", Field::flag)?
            .unwrap_or(default.admit_when_idle),
    })
}

pub(super) fn memory_fair_by(field: &Field<'_>) -> Result<Vec<KeyPart>> {
    let parts = |field: &Field<'_>| match key_parts(field, &Match::default())? {
        parts if parts.contains(&KeyPart::Index) => {
            Err(field.error("expected no `index`: memory is reserved before the body is read"))
        }
        parts => Ok(parts),
    };
    Ok(field
        .section(MEMORY)?
        .get("fair_by", parts)?
        .unwrap_or_default())
}

pub(super) fn connections(field: &Field<'_>) -> Result<Connections> {
    let section = field.section(CONNECTIONS)?;
    section.needs("warmup", "rate")?;
    Ok(Connections {
        max: section.get("max", Field::count)?,
        max_per_ip: section.get("max_per_ip", Field::count)?,
        rate: section.quota("rate", "burst", Unit::Count)?,
        warmup: section.get("warmup", Field::duration)?,
    })
}

pub(super) fn store(field: &Field<'_>) -> Result<Store> {
    let section = field.section(STORE)?;
    let urls = section
        .field("redis")
        .ok_or_else(|| field.error("expected `redis`, with the server's URL"))?;
    let default = Store::at(urls.secret().each(redis_url)?);
    let cluster = section
        .get("cluster", Field::flag)?
        .unwrap_or(default.cluster);
    if default.redis.len() > 1 && !cluster {
        return Err(urls.error("expected one URL, or `cluster = true` with several"));
    }
    // Braces would put every key of a cluster in one slot.
    let prefix = |field: &Field<'_>| {
        field.parsed(
            &format!("1 to {MAX_NAME_BYTES} bytes of text with no space or brace"),
            |text| {
                let is_plain = !text.contains(|c: char| {
                    c.is_whitespace() || c.is_control() || matches!(c, '{' | '}')
                });
                (is_plain && (1..=MAX_NAME_BYTES).contains(&text.len())).then(|| text.to_owned())
            },
        )
    };
    let secret = |field: &Field<'_>| {
        field.secret().parsed("text that is not empty", |text| {
            (!text.is_empty()).then(|| Secret(text.to_owned()))
        })
    };
    Ok(Store {
        redis: default.redis,
        cluster,
        prefix: section.get("prefix", prefix)?.unwrap_or(default.prefix),
        secret: section.get("secret", secret)?,
        lease: section.get("lease", Field::flag)?.unwrap_or(default.lease),
        timeout: section
            .get("timeout", Field::timeout)?
            .unwrap_or(default.timeout),
        on_failure: section
            .get("on_failure", Field::choice)?
            .unwrap_or(default.on_failure),
    })
}

fn redis_url(field: &Field<'_>) -> Result<RedisUrl> {
    field.parsed(
        "a URL that starts with redis://, rediss://, redis+unix:// or unix://",
        |url| {
            let (scheme, rest) = url.split_once("://")?;
            let scheme = scheme.to_ascii_lowercase();
            let is_redis = matches!(scheme.as_str(), "redis" | "rediss" | "redis+unix" | "unix");
            (is_redis && !rest.is_empty()).then(|| RedisUrl(format!("{scheme}://{rest}")))
        },
    )
}
