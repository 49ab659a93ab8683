use super::field::{Field, Result};
use crate::policy::spec::bounds::MAX_NAME_BYTES;
use crate::policy::spec::node::Value;
use crate::policy::spec::outside::Source;
use crate::policy::spec::{RedisUrl, Secret, Store};

pub(super) const KEYS: &[&str] = &[
    "redis",
    "cluster",
    "sentinel",
    "sentinel_user",
    "sentinel_password",
    "prefix",
    "secret",
    "fleet",
    "instance",
    "lease",
    "timeout",
    "on_failure",
];

pub(super) fn store(field: &Field<'_>) -> Result<Store> {
    let section = field.section(KEYS)?;
    let urls = section.field("redis");
    let urls = urls.ok_or_else(|| field.error("expected `redis`, with the server's URL"))?;
    let default = Store::at(urls.secret().each(redis_url)?);
    let flag = |key, default| Ok(section.get(key, Field::flag)?.unwrap_or(default));
    let store = Store {
        redis: default.redis,
        cluster: flag("cluster", default.cluster)?,
        sentinel: section.get("sentinel", name)?,
        sentinel_user: section.get("sentinel_user", name)?,
        sentinel_password: section.get("sentinel_password", secret)?,
        prefix: section.get("prefix", prefix)?.unwrap_or(default.prefix),
        secret: section.get("secret", secret)?,
        fleet: flag("fleet", default.fleet)?,
        instance: section.get("instance", name)?,
        lease: flag("lease", default.lease)?,
        timeout: section
            .get("timeout", Field::timeout)?
            .unwrap_or(default.timeout),
        on_failure: section
            .get("on_failure", Field::choice)?
            .unwrap_or(default.on_failure),
    };
    store.check_urls().map_err(|message| urls.error(message))?;
    section.needs("sentinel_password", "sentinel")?;
    section.needs("sentinel_user", "sentinel_password")?;
    if store.fleet {
        section.needs("fleet", "secret")?;
    }
    match section.field("sentinel").filter(|_| store.cluster) {
        Some(field) => Err(field.error("expected either `sentinel` or `cluster = true`")),
        None => Ok(store),
    }
}

fn name(field: &Field<'_>) -> Result<String> {
    field.parsed(&format!("a name of 1 to {MAX_NAME_BYTES} bytes"), |text| {
        let is_name =
            (1..=MAX_NAME_BYTES).contains(&text.len()) && !text.contains(char::is_control);
        // `sentinel = true` names no primary.
        (is_name && !matches!(field.node.value, Value::Bool(_))).then(|| text.to_owned())
    })
}

/// Braces would put every key of a cluster in one slot.
fn prefix(field: &Field<'_>) -> Result<String> {
    let what = format!("1 to {MAX_NAME_BYTES} bytes of text with no space or brace");
    field.parsed(&what, |text| {
        let is_plain =
            !text.contains(|c: char| c.is_whitespace() || c.is_control() || matches!(c, '{' | '}'));
        (is_plain && (1..=MAX_NAME_BYTES).contains(&text.len())).then(|| text.to_owned())
    })
}

pub(in crate::policy::spec) fn secret(field: &Field<'_>) -> Result<Secret> {
    let given = |text: &str| (!text.is_empty()).then(|| Secret(text.to_owned(), None));
    match source(&field.secret())? {
        None => field.secret().parsed("text that is not empty", given),
        source => Ok(Secret(String::new(), source)),
    }
}

fn redis_url(field: &Field<'_>) -> Result<RedisUrl> {
    match source(field)? {
        None => field.parsed(RedisUrl::WHAT, RedisUrl::parse),
        source => Ok(RedisUrl(String::new(), source)),
    }
}

/// `None` unless it is a table.
fn source(field: &Field<'_>) -> Result<Option<Source>> {
    let Value::Table(entries) = &field.node.value else {
        return Ok(None);
    };
    let source = match &entries[..] {
        [(key, node)] => match (key.as_str(), &node.value) {
            (_, Value::Text(text))
                if text.is_empty() || text.contains('\0') || text.contains("://") =>
            {
                None
            }
            ("env", Value::Text(name)) if !name.contains('=') => Some(Source::Env(name.clone())),
            ("file", Value::Text(path)) => Some(Source::File(path.clone())),
            _ => None,
        },
        _ => None,
    };
    let mistake = || field.error(r#"expected text, `{ env = "NAME" }` or `{ file = "PATH" }`"#);
    source.map(Some).ok_or_else(mistake)
}
