//! Headers that tell a client how much of its quota is left.

use std::cell::Cell;

use http::HeaderName;

use super::ResponseHead;
use crate::algorithm::Level;

const SECOND: u64 = 1_000_000_000;
/// The largest integer that a structured field can hold.
const MAX_FIELD_INTEGER: u64 = 999_999_999_999_999;

static POLICY: HeaderName = HeaderName::from_static("ratelimit-policy");
static STATE: HeaderName = HeaderName::from_static("ratelimit");
static LIMIT: HeaderName = HeaderName::from_static("x-ratelimit-limit");
static REMAINING: HeaderName = HeaderName::from_static("x-ratelimit-remaining");
static RESET: HeaderName = HeaderName::from_static("x-ratelimit-reset");

/// Which quota headers responses carry.
///
/// On an admitted response, `t` is the time until there is one more token, and `-Reset` the time until the
/// bucket is full. On a refusal both are the time until a retry passes, and the headers describe only the
/// limit that refused.
///
/// With `Ietf10`:
///
/// - The window is whole seconds, so one token per 50 ms reads as `q=20;w=1`. That of a calendar month is
///   always 31 days.
/// - A limit on bytes has `qu="content-bytes"`. One on operations has `weir-unit="operations"`, since the
///   draft registers no such unit.
/// - Items that the inner service or an upstream has set are kept, from all their lines, ahead of ours.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum QuotaHeaders {
    /// None; a refusal still has `Retry-After`.
    #[default]
    None,
    /// `RateLimit-Policy` and `RateLimit`, as in draft-ietf-httpapi-ratelimit-headers-10, with an
    /// item for each limit.
    Ietf10,
    /// `X-RateLimit-Limit` (the burst), `-Remaining` and `-Reset` (in seconds from now), of the
    /// limit with the least left.
    XRateLimit,
}

/// What a bucket counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Unit {
    Requests,
    #[cfg_attr(not(feature = "policy"), expect(dead_code))]
    Operations,
    /// Of request bodies.
    Bytes,
    /// The bytes of response bodies.
    Download,
}

impl Unit {
    pub(crate) fn plural(self) -> &'static str {
        match self {
            Self::Requests => "requests",
            Self::Operations => "operations",
            Self::Bytes | Self::Download => "bytes",
        }
    }

    /// In the names of stored keys, and in a balance.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Download => "download",
            _ => self.plural(),
        }
    }
}

#[derive(Debug)]
pub(crate) struct QuotaReport<'a> {
    pub limit: &'a str,
    pub level: &'a Level,
    pub unit: Unit,
}

#[inline]
fn set_number(headers: &mut impl ResponseHead, name: &'static HeaderName, number: u64) {
    headers.set(name, itoa::Buffer::new().format(number).as_bytes());
}

impl QuotaHeaders {
    #[inline]
    pub(crate) fn write(self, report: &QuotaReport<'_>, headers: &mut impl ResponseHead) {
        match self {
            Self::None => {}
            Self::Ietf10 => write_ietf(report, headers),
            Self::XRateLimit => {
                let level = report.level;
                let number = |text: &[u8]| str::from_utf8(text).ok()?.parse::<u64>().ok();
                let earlier = headers.get(&REMAINING).and_then(number);
                if earlier.is_none_or(|earlier| earlier > level.remaining) {
                    set_number(headers, &LIMIT, level.quota.max_burst());
                    set_number(headers, &REMAINING, level.remaining);
                    set_number(headers, &RESET, level.reset.div_ceil(SECOND));
                }
            }
        }
    }

    pub(crate) fn are_in(self, headers: &impl ResponseHead) -> bool {
        match self {
            Self::None => true,
            Self::Ietf10 => headers.get(&STATE).is_some(),
            Self::XRateLimit => headers.get(&REMAINING).is_some(),
        }
    }
}

fn write_ietf(report: &QuotaReport<'_>, headers: &mut impl ResponseHead) {
    thread_local!(static BUFFER: Cell<Vec<u8>> = const { Cell::new(Vec::new()) });
    let mut text = BUFFER.try_with(Cell::take).unwrap_or_default();
    text.clear();
    push_name(&mut text, report.limit);
    let name = text.len();
    push_policy(&mut text, report);
    append_item(headers, &POLICY, &text);
    text.truncate(name);
    push_parameter(&mut text, ";r=", report.level.remaining);
    push_parameter(&mut text, ";t=", report.level.reset.div_ceil(SECOND));
    append_item(headers, &STATE, &text);
    BUFFER.try_with(|buffer| buffer.set(text)).ok();
}

/// Adds to a list, after the items of the limits inside this one.
#[inline]
fn append_item(headers: &mut impl ResponseHead, name: &'static HeaderName, item: &[u8]) {
    if headers.get(name).is_none() {
        return headers.set(name, item);
    }
    let lines = headers
        .values(name)
        .filter(|line| !line.trim_ascii().is_empty());
    let list = Vec::from_iter(lines.chain([item])).join(&b", "[..]);
    headers.set(name, &list);
}

#[inline]
fn push_policy(text: &mut Vec<u8>, report: &QuotaReport<'_>) {
    let quota = &report.level.quota;
    // The window is whole seconds, so other periods are restated.
    let period = quota.period_nanos();
    let window = period.div_ceil(SECOND);
    let tokens = if period.is_multiple_of(SECOND) {
        quota.tokens()
    } else {
        let per_second = quota.tokens() as f64 * SECOND as f64 / period as f64;
        (per_second * window as f64) as u64
    };
    let unit = match report.unit {
        Unit::Requests => "",
        // The draft has a registry of units, and leaves prefixed parameters to others.
        Unit::Operations => ";weir-unit=\"operations\"",
        Unit::Bytes | Unit::Download => ";qu=\"content-bytes\"",
    };
    push_parameter(text, ";q=", tokens);
    if !unit.is_empty() {
        text.extend_from_slice(unit.as_bytes());
    }
    push_parameter(text, ";w=", window);
}

#[inline]
fn push_name(text: &mut Vec<u8>, name: &str) {
    text.push(b'"');
    name.bytes().for_each(|byte| match byte {
        b'"' | b'\\' => text.extend_from_slice(&[b'\\', byte]),
        b' '..=b'~' => text.push(byte),
        _ => text.push(b'_'),
    });
    text.push(b'"');
}

#[inline]
fn push_parameter(text: &mut Vec<u8>, name: &str, value: u64) {
    text.extend_from_slice(name.as_bytes());
    let value = value.min(MAX_FIELD_INTEGER);
    text.extend_from_slice(itoa::Buffer::new().format(value).as_bytes());
}
