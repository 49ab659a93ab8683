use super::field::{Field, Result};
use super::limit::key_parts;
use crate::policy::spec::node::Value;
use crate::policy::spec::quantity::Unit;
use crate::policy::spec::sections::Uncompared;
use crate::policy::spec::{
    Clients, Connections, JwtSettings, KeyPart, Match, MemorySettings, Response,
};

pub(super) const KEYS: &[&[&str]] = &[RESPONSE, CLIENTS, MEMORY, CONNECTIONS];
const RESPONSE: &[&str] = &["format", "headers"];
const CLIENTS: &[&str] = &[
    "trusted_proxies",
    "trust_unix_socket",
    "forwarded_header",
    "ipv6_prefix",
    "exempt",
    "allow",
    "deny",
    "exempt_paths",
    "jwt",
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
    let paths = |field: &Field<'_>| match &field.node.value {
        Value::List(items) if items.is_empty() => Ok(Vec::new()),
        _ => field.each(Field::path),
    };
    Ok(Clients {
        trusted_proxies: section
            .get("trusted_proxies", Field::addresses)?
            .unwrap_or_default(),
        trust_unix_socket: section
            .get("trust_unix_socket", Field::flag)?
            .unwrap_or(false),
        names_header: Uncompared(section.field("forwarded_header").is_some()),
        forwarded_header: section
            .get("forwarded_header", Field::header_name)?
            .unwrap_or(default.forwarded_header),
        ipv6_prefix: section
            .get("ipv6_prefix", |field| field.integer(0..=128))?
            .unwrap_or(default.ipv6_prefix),
        exempt: section.get("exempt", Field::addresses)?.unwrap_or_default(),
        allow: section
            .get("allow", Field::some_addresses)?
            .unwrap_or_default(),
        deny: section.get("deny", Field::addresses)?.unwrap_or_default(),
        exempt_paths: section.get("exempt_paths", paths)?.unwrap_or_default(),
        jwt: section.get("jwt", JwtSettings::read)?,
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
        ..default
    })
}

pub(super) fn memory_fair_by(field: &Field<'_>) -> Result<Vec<KeyPart>> {
    let parts = field.section(MEMORY)?.get("fair_by", early_key_parts)?;
    Ok(parts.unwrap_or_default())
}

pub(in crate::policy::spec) fn early_key_parts(field: &Field<'_>) -> Result<Vec<KeyPart>> {
    match key_parts(field, &Match::default())? {
        parts if parts.contains(&KeyPart::Index) => {
            Err(field.error("expected no `index`: this is decided before the body is read"))
        }
        parts => Ok(parts),
    }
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
