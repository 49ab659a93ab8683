use std::collections::BTreeMap;
use std::sync::LazyLock;

use http::{Method, StatusCode};

use super::field::{Field, Result};
use crate::policy::pattern::{Glob, PathPattern};
use crate::policy::spec::bounds::{MAX_MESSAGE_BYTES, MAX_NAME_BYTES, MAX_PLANS};
use crate::policy::spec::limit::{DEFAULT_MAX_KEYS, default_queue, sort_weights};
use crate::policy::spec::measure::{self, Measure, Shape};
use crate::policy::spec::{KeyPart, Limit, Match, Plan};
use crate::settings::{choice, is_spelling_of};

pub(super) static KEYS: LazyLock<Vec<&str>> = LazyLock::new(|| {
    [
        &["match", "per"],
        measure::KEYS.0,
        measure::KEYS.1,
        SETTINGS,
    ]
    .concat()
});
static PLAN_KEYS: LazyLock<Vec<&str>> =
    LazyLock::new(|| [&["match"], measure::KEYS.0, measure::KEYS.1].concat());
const SETTINGS: &[&str] = &[
    "plans",
    "ban_for",
    "ban_max",
    "queue",
    "max_wait",
    "fair_by",
    "weights",
    "newest_first",
    "release_at_head",
    "criticality",
    "priority",
    "watch",
    "shared",
    "shared_concurrency",
    "on_failure",
    "cost_header",
    "enabled",
    "status",
    "message",
    "max_keys",
];
pub(super) const MATCH_KEYS: &[&str] = &[
    "method",
    "path",
    "path_regex",
    "action",
    "index",
    "host",
    "tags",
    "headers",
    "jwt",
    "ip",
];
const PLAN_MATCH_KEYS: &[&str] = &["host", "tags", "headers", "jwt", "ip"];

pub(super) fn limit(field: &Field<'_>) -> Result<Limit> {
    let section = field.section(&KEYS)?;
    let matching = section.get("match", matching)?.unwrap_or_default();
    let mut per = section
        .get("per", |field| per(field, &matching))?
        .unwrap_or_default();
    per.sort_by_cached_key(KeyPart::to_string);
    let max_wait = section.get("max_wait", Field::duration)?;
    let measures = Measure::read_all(&section)?;
    let limit = Limit {
        enabled: section.get("enabled", Field::flag)?.unwrap_or(true),
        per,
        plans: section
            .get("plans", |field| plans(field, &measures))?
            .unwrap_or_default(),
        measures,
        ban_for: section.get("ban_for", Field::timeout)?,
        ban_max: section.get("ban_max", Field::timeout)?,
        queue: section
            .get("queue", Field::count)?
            .unwrap_or(default_queue(max_wait)),
        max_wait,
        fair_by: section
            .get("fair_by", |field| key_parts(field, &matching))?
            .unwrap_or_default(),
        weights: section.get("weights", weights)?.unwrap_or_default(),
        newest_first: section.get("newest_first", Field::flag)?,
        release_at_head: section
            .get("release_at_head", Field::flag)?
            .unwrap_or(false),
        criticality: section.get("criticality", Field::choice)?,
        priority: section
            .get("priority", |field| field.integer(i64::MIN..=i64::MAX))?
            .unwrap_or(0),
        watch: section.get("watch", Field::flag)?.unwrap_or(false),
        shared: section.get("shared", Field::flag)?.unwrap_or(false),
        shared_concurrency: section
            .get("shared_concurrency", Field::flag)?
            .unwrap_or(false),
        on_failure: section.get("on_failure", Field::choice)?,
        cost_header: section.get("cost_header", Field::header_name)?,
        status: section.get("status", status)?,
        message: section
            .get("message", message)?
            .filter(|text| !text.trim().is_empty()),
        max_keys: section
            .get("max_keys", |field| field.integer(1..=usize::MAX))?
            .unwrap_or(DEFAULT_MAX_KEYS),
        matching,
    };
    if !limit.weights.is_empty() {
        section.needs("weights", "fair_by")?;
    }
    section.needs("plans", "per")?;
    section.needs("ban_max", "ban_for")?;
    if limit.measures.is_empty() && limit.criticality.is_none() {
        let measures = measure::KEYS.0.join(", ");
        return Err(field.error(format!("expected at least one of {measures}, criticality")));
    }
    let has = |test: fn(Shape) -> bool| limit.measures.iter().any(|it| test(it.shape()));
    let counts = |it: &Measure| matches!(it, Measure::Rate(_) | Measure::Operations(_));
    let misfits = [
        (
            "shared",
            limit.shared && !has(|it| matches!(it, Shape::Bucket(_))),
            "expected `rate`, `operations`, `throughput` or `download`: only these can be shared, and slots with `shared_concurrency`",
        ),
        (
            "shared_concurrency",
            limit.shared_concurrency
                && (!has(|it| matches!(it, Shape::Slots(_)))
                    || has(|it| matches!(it, Shape::Slots(None)))),
            "expected `concurrency` or `concurrent_operations`, with a fixed number",
        ),
        (
            "ban_for",
            !has(|it| matches!(it, Shape::Bucket(_))),
            "expected `rate`, `operations`, `throughput` or `download`, which a key can go over",
        ),
        (
            "ban_max",
            limit.ban_max < limit.ban_for,
            "expected at least the time of `ban_for`",
        ),
        (
            "on_failure",
            !(limit.shared || limit.shared_concurrency),
            "expected `shared = true` or `shared_concurrency = true`: no other limit needs the store",
        ),
        (
            "cost_header",
            !limit.measures.iter().any(counts),
            "expected `rate` or `operations` to charge the cost to",
        ),
    ];
    for (key, is_wrong, message) in misfits {
        if let Some(field) = section.field(key).filter(|_| is_wrong) {
            return Err(field.error(message));
        }
    }
    Ok(limit)
}

fn plans(field: &Field<'_>, of_limit: &[Measure]) -> Result<Vec<Plan>> {
    let mut plans = Vec::new();
    for (name, field) in field.entries()? {
        if !is_name(name) || name.contains(char::is_control) || plans.len() == MAX_PLANS {
            return Err(field.error(format!(
                "expected at most {MAX_PLANS} plans, with names of 1 to {MAX_NAME_BYTES} bytes"
            )));
        }
        let section = field.section(&PLAN_KEYS)?;
        let of_client =
            |field: &Field<'_>| field.section(PLAN_MATCH_KEYS).and_then(|_| matching(field));
        let plan = Plan {
            name: name.to_owned(),
            matching: section.get("match", of_client)?.unwrap_or_default(),
            measures: Measure::read_all(&section)?,
        };
        if plan.matching == Match::default() || plan.measures.is_empty() {
            return Err(field.error(
                "expected a `match` that says who is on the plan, and a measure such as `rate`",
            ));
        }
        for measure in &plan.measures {
            let mistake = match measure.shape() {
                Shape::Slots(None) => "expected a fixed number in a plan",
                _ if of_limit.iter().any(|it| it.key() == measure.key()) => continue,
                _ => "expected the limit itself to have this too, for those who are on no plan",
            };
            let at = section.field(measure.key());
            return Err(at.as_ref().unwrap_or(&field).error(mistake));
        }
        plans.push(plan);
    }
    plans.sort_by(|a, b| a.name.cmp(&b.name));
    Ok(plans)
}

fn matching(field: &Field<'_>) -> Result<Match> {
    let section = field.section(MATCH_KEYS)?;
    let regex = |field: &Field<'_>| {
        PathPattern::regex(field.text()?.trim()).map_err(|what| field.expected(what))
    };
    let method = |word: &str| {
        let method = word
            .to_ascii_uppercase()
            .parse::<Method>()
            .ok()
            .filter(|_| !word.contains(['*', '|']));
        method.ok_or_else(|| "an HTTP method such as GET".to_owned())
    };
    let host = |word: &str| match word.contains('/') {
        true => Err("a host, with no scheme or path".to_owned()),
        false => Glob::new(&word.to_ascii_lowercase()),
    };
    Ok(Match {
        method: section
            .get("method", |field| field.each_word(method))?
            .unwrap_or_default(),
        path: section
            .get("path", |field| field.each(Field::path))?
            .unwrap_or_default(),
        path_regex: section
            .get("path_regex", |field| field.each(regex))?
            .unwrap_or_default(),
        action: section
            .get("action", |field| field.each_word(choice))?
            .unwrap_or_default(),
        index: section
            .get("index", |field| field.each_word(Glob::new))?
            .unwrap_or_default(),
        host: section
            .get("host", |field| field.each_word(host))?
            .unwrap_or_default(),
        tags: section.get("tags", tags)?.unwrap_or_default(),
        headers: section.get("headers", headers)?.unwrap_or_default(),
        jwt: section.get("jwt", tags)?.unwrap_or_default(),
        ip: section
            .get("ip", Field::some_addresses)?
            .unwrap_or_default(),
    })
}

fn pattern(field: &Field<'_>) -> Result<Glob> {
    Glob::new(field.text()?.trim()).map_err(|what| field.expected(what))
}

fn headers(field: &Field<'_>) -> Result<BTreeMap<String, Vec<Glob>>> {
    let mut headers = BTreeMap::new();
    for (name, values) in field.secret().entries()? {
        let name = name.parse::<http::HeaderName>();
        let name = name.map_err(|_| values.error("expected the names of headers as keys"))?;
        if headers
            .insert(name.to_string(), values.each(pattern)?)
            .is_some()
        {
            return Err(values.error(format!("expected `{name}` only once, whatever its case")));
        }
    }
    Ok(headers)
}

fn tags(field: &Field<'_>) -> Result<BTreeMap<String, Vec<Glob>>> {
    let tags = field.entries()?.into_iter().map(|(name, values)| {
        if !is_name(name) {
            return Err(values.error(format!(
                "expected a name of 1 to {MAX_NAME_BYTES} bytes with no outer space"
            )));
        }
        Ok((name.to_owned(), values.each(pattern)?))
    });
    tags.collect()
}

fn is_name(name: &str) -> bool {
    (1..=MAX_NAME_BYTES).contains(&name.len()) && name.trim() == name
}

fn per(field: &Field<'_>, matching: &Match) -> Result<Vec<KeyPart>> {
    match key_parts(field, matching)? {
        parts if parts.contains(&KeyPart::Then) => Err(field
            .error("expected a list of parts, since only `fair_by` has two levels with `then`")),
        parts => Ok(parts),
    }
}

pub(super) fn key_parts(field: &Field<'_>, matching: &Match) -> Result<Vec<KeyPart>> {
    const WHAT: &str =
        "ip, api_key, index, host, header:NAME, query:NAME, path:CAPTURE, tag:NAME or jwt:CLAIM";
    let phrases = field.each_word(|words| key_phrase(words).ok_or_else(|| WHAT.to_owned()))?;
    let parts = phrases.concat();
    if [parts.first(), parts.last()].contains(&Some(&KeyPart::Then)) {
        let example = r#"expected a key on each side of `then`, as in "ip then api_key""#;
        return Err(field.error(example));
    }
    for (position, part) in parts.iter().enumerate() {
        if parts[..position].contains(part) {
            return Err(field.error(format!("expected `{part}` only once")));
        }
        let KeyPart::Path(name) = part else { continue };
        let all_capture = |patterns: &[PathPattern]| {
            !patterns.is_empty() && patterns.iter().all(|pattern| pattern.has_capture(name))
        };
        if !all_capture(&matching.path) && !all_capture(&matching.path_regex) {
            return Err(field.error(format!(
                "expected {{{name}}} in every `match.path`, or (?<{name}>…) in every `match.path_regex`"
            )));
        }
    }
    Ok(parts)
}

/// One part, or several with `then` between them.
fn key_phrase(text: &str) -> Option<Vec<KeyPart>> {
    if let Some(part) = key_part(text) {
        return Some(vec![part]);
    }
    let (words, mut parts): (Vec<_>, _) = (text.split_whitespace().collect(), Vec::new());
    for (at, words) in words
        .split(|it| it.eq_ignore_ascii_case("then"))
        .enumerate()
    {
        parts.extend((at > 0).then_some(KeyPart::Then));
        if !words.is_empty() {
            parts.push(key_part(&words.join(" "))?);
        }
    }
    Some(parts)
}

fn key_part(word: &str) -> Option<KeyPart> {
    let Some((kind, name)) = word.split_once(':') else {
        let plain = [KeyPart::Ip, KeyPart::ApiKey, KeyPart::Index, KeyPart::Host];
        return plain
            .into_iter()
            .find(|part| is_spelling_of(word, &part.to_string()));
    };
    let name = Some(name.trim()).filter(|name| is_name(name))?;
    match kind.trim().to_ascii_lowercase().as_str() {
        "header" => name.parse().ok().map(KeyPart::Header),
        "query" => Some(KeyPart::Query(name.to_owned())),
        "path" => Some(KeyPart::Path(name.to_owned())),
        "jwt" => Some(KeyPart::Jwt(name.to_owned())),
        "tag" => Some(KeyPart::Tag(name.to_owned())),
        _ => None,
    }
}

fn weights(field: &Field<'_>) -> Result<Vec<(Glob, u32)>> {
    let mut weights = Vec::new();
    for (pattern, weight) in field.secret().entries()? {
        let pattern = Glob::new(pattern).map_err(|what| weight.expected(what))?;
        weights.push((pattern, weight.integer(1..=u32::MAX)?));
    }
    sort_weights(&mut weights);
    Ok(weights)
}

fn status(field: &Field<'_>) -> Result<StatusCode> {
    StatusCode::from_u16(field.integer(400..=599)?).map_err(|_| field.expected("an HTTP status"))
}

fn message(field: &Field<'_>) -> Result<String> {
    match field.text()? {
        text if text.len() <= MAX_MESSAGE_BYTES => Ok(text.into_owned()),
        _ => Err(field.expected(format!("at most {MAX_MESSAGE_BYTES} bytes of text"))),
    }
}
