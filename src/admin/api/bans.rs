//! `/bans`. They are kept in the policy if there is one, which saves them and takes them to the fleet.

use std::cell::Cell;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use axum::body::Body;
use http::StatusCode;
use serde::Deserialize;
use serde_json::{Value, json};

use super::Shared;
use super::clients::pasted_key;
use super::input::{self, Name};
use super::policy::{handle, to_the_end};
use super::reply::{Problem, Reply, json};
use crate::middleware::options::{ClientKey, KeyLabel};
use crate::policy::bans::date;
use crate::policy::identity::{MAX_NAME_BYTES, id_of};
use crate::policy::spec::{Ban, Bans, parse_duration};
use crate::text::{end_of, start_of};

const SHAPE: &str = r#"one of `key`, `ip`, `id` and `claim`, and a time such as "for": "10min""#;
const HINT_BYTES: usize = 4;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Request {
    key: Option<String>,
    ip: Option<String>,
    id: Option<String>,
    claim: Option<String>,
    #[serde(rename = "for")]
    time: String,
    /// These two go with `id`, and are only shown.
    name: Option<String>,
    hint: Option<String>,
}

pub(super) async fn list(state: Shared) -> Reply {
    let (bans, now) = (current(&state), now(&state));
    let mut live = Vec::from_iter(bans.0.iter().filter(|(_, ban)| ban.until > now));
    live.sort_by_key(|(_, ban)| ban.until);
    let rows = live.into_iter().map(|(id, ban)| row(&state, *id, ban));
    json(&json!({ "bans": Vec::from_iter(rows) }))
}

pub(super) async fn add(state: Shared, body: Body) -> Reply {
    let request: Request = input::with_secret(body, SHAPE).await?;
    let time = parse_duration(request.time.trim()).filter(|time| !time.is_zero());
    let mistake = r#"expected a time with its unit, such as "10min", up to 3650 days"#;
    let time = time.ok_or_else(|| Problem::mistake(mistake).at("for"))?;
    let (client, ip) = request.target(&state)?;
    // In whole milliseconds, as it is stored.
    let end = (now(&state) + time)
        .duration_since(UNIX_EPOCH)
        .unwrap_or_default();
    let name = client
        .name()
        .or(request.name.as_deref())
        .filter(|_| ip.is_none());
    let ban = Ban {
        ip,
        name: name.map(|name| start_of(name, MAX_NAME_BYTES).trim().to_owned()),
        until: UNIX_EPOCH + Duration::from_millis(end.as_millis() as u64),
    };
    let hint = match &client.label {
        KeyLabel::Hint(end) => Some(String::from_utf8_lossy(end).into_owned()),
        _ => request
            .hint
            .map(|hint| end_of(&hint, HINT_BYTES).to_owned()),
    };
    to_the_end(move || {
        set(&state, client.id, Some(ban.clone()))?;
        let (bans, mut hints) = (current(&state), state.hints.lock());
        hints.retain(|id, _| bans.0.contains_key(id));
        hints.extend(hint.map(|hint| (client.id, hint)));
        drop(hints);
        tracing::warn!(
            id = client.id_text(),
            ip = ban.ip_text(),
            until = ban.until_text(),
            "a client was banned"
        );
        json(&row(&state, client.id, &ban))
    })
    .await
}

pub(super) async fn lift(state: Shared, Name(text): Name) -> Reply {
    let unknown = || {
        Problem::new(
            StatusCode::NOT_FOUND,
            "unknown_ban",
            "there is no ban with this id",
        )
    };
    let id = Bans::parse_id(&text).ok_or_else(unknown)?;
    to_the_end(move || {
        set(&state, id, None)?.then_some(()).ok_or_else(unknown)?;
        tracing::info!(id = text, "a ban was lifted");
        json(&json!({ "lifted": text }))
    })
    .await
}

impl Request {
    fn target(&self, state: &Shared) -> Result<(ClientKey, Option<ipnet::IpNet>), Problem> {
        let (label, mistake) = (KeyLabel::None, Problem::mistake);
        Ok(match (&self.key, &self.ip, &self.id, &self.claim) {
            (Some(key), None, None, None) => (pasted_key(state, key)?, None),
            (None, Some(ip), None, None) => {
                let what = "expected one address or range, such as 203.0.113.0/24";
                let ip = Ban::parse_ip(ip).ok_or_else(|| mistake(what).at("ip"))?;
                let id = id_of("ip", ip.to_string().as_bytes());
                (ClientKey { id, label }, Some(ip))
            }
            (None, None, Some(id), None) => {
                let what = "expected a key's id of 16 hex digits, as in /clients";
                let id = Bans::parse_id(id).ok_or_else(|| mistake(what).at("id"))?;
                (ClientKey { id, label }, None)
            }
            (None, None, None, Some(claim)) => (ClientKey::of_claim(claim), None),
            _ => return Err(Problem::mistake(format!("expected {SHAPE}"))),
        })
    }
}

/// Says whether there was a ban of this id. This blocks.
fn set(state: &Shared, id: u64, ban: Option<Ban>) -> Result<bool, Problem> {
    let now = now(state);
    if let Ok(handle) = handle(state) {
        let was_there = Cell::new(false);
        handle.update(|policy| {
            was_there.set(policy.bans.set(id, ban.clone(), now)?.is_some());
            Ok(())
        })?;
        return Ok(was_there.get());
    }
    if !state.bans.has_layer.load(Relaxed) {
        let message = "nothing would enforce a ban: put `admin.layer()` around the app, or give the admin a policy";
        return Err(Problem::new(StatusCode::NOT_FOUND, "no_policy", message));
    }
    Ok(state.bans.change(|bans| bans.set(id, ban, now))?.is_some())
}

fn current(state: &Shared) -> Bans {
    handle(state).map_or_else(|_| state.bans.get(), |it| it.policy().bans.clone())
}

fn now(state: &Shared) -> SystemTime {
    date(state.bans.counters.clock)
}

fn row(state: &Shared, id: u64, ban: &Ban) -> Value {
    let left = ban.until.duration_since(now(state)).unwrap_or_default();
    let mut row = json!({
        "id": format!("{id:016x}"),
        "until": ban.until_text(),
        "remaining_ms": left.as_millis() as u64,
    });
    let hint = state.hints.lock().get(&id).cloned();
    for (field, text) in [
        ("ip", ban.ip_text()),
        ("name", ban.name.clone()),
        ("hint", hint),
    ] {
        if let Some(text) = text {
            row[field] = text.into();
        }
    }
    row
}
