//! Headers that tell a client how much of its quota is left.

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue};

use crate::limiter::Level;

const SECOND: u64 = 1_000_000_000;
/// The largest integer that a structured field can hold.
const MAX_FIELD_INTEGER: u64 = 999_999_999_999_999;

static POLICY: HeaderName = HeaderName::from_static("ratelimit-policy");
static STATE: HeaderName = HeaderName::from_static("ratelimit");
static LIMIT: HeaderName = HeaderName::from_static("x-ratelimit-limit");
static REMAINING: HeaderName = HeaderName::from_static("x-ratelimit-remaining");
static RESET: HeaderName = HeaderName::from_static("x-ratelimit-reset");

/// Which quota headers responses carry.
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
    Bytes,
}

impl Unit {
    pub(crate) fn plural(self) -> &'static str {
        match self {
            Self::Requests => "requests",
            Self::Operations => "operations",
            Self::Bytes => "bytes",
        }
    }
}

#[derive(Debug)]
pub(crate) struct QuotaReport<'a> {
    pub limit: &'a str,
    pub level: Level,
    pub unit: Unit,
}

/// The headers of a response, on any framework.
pub trait HeaderSink {
    fn get(&self, name: &'static HeaderName) -> Option<&[u8]>;
    fn set(&mut self, name: &'static HeaderName, value: Bytes);
}

impl HeaderSink for HeaderMap {
    #[inline]
    fn get(&self, name: &'static HeaderName) -> Option<&[u8]> {
        HeaderMap::get(self, name).map(HeaderValue::as_bytes)
    }

    #[inline]
    fn set(&mut self, name: &'static HeaderName, value: Bytes) {
        if let Ok(value) = HeaderValue::from_maybe_shared(value) {
            // An upstream's response may have filled the map already.
            self.try_insert(name, value).ok();
        }
    }
}

impl QuotaHeaders {
    pub(crate) fn write(self, report: &QuotaReport<'_>, headers: &mut impl HeaderSink) {
        match self {
            Self::None => {}
            Self::Ietf10 => write_ietf(report, headers),
            Self::XRateLimit => write_x_ratelimit(&report.level, headers),
        }
    }

    pub(crate) fn are_in(self, headers: &impl HeaderSink) -> bool {
        match self {
            Self::None => true,
            Self::Ietf10 => headers.get(&STATE).is_some(),
            Self::XRateLimit => headers.get(&REMAINING).is_some(),
        }
    }
}

fn write_ietf(report: &QuotaReport<'_>, headers: &mut impl HeaderSink) {
    let Level {
        quota,
        remaining,
        reset,
    } = report.level;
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
        Unit::Operations => ";qu=\"operations\"",
        Unit::Bytes => ";qu=\"content-bytes\"",
    };

    // Both values are cut from one buffer, which saves allocations.
    let mut text = Vec::with_capacity(96 + 2 * report.limit.len());
    push_item(&mut text, headers.get(&POLICY), report.limit);
    push_parameter(&mut text, ";q=", tokens);
    text.extend_from_slice(unit.as_bytes());
    push_parameter(&mut text, ";w=", window);
    let policy_end = text.len();
    push_item(&mut text, headers.get(&STATE), report.limit);
    push_parameter(&mut text, ";r=", remaining);
    push_parameter(&mut text, ";t=", reset.div_ceil(SECOND));
    let mut text = Bytes::from(text);
    headers.set(&POLICY, text.split_to(policy_end));
    headers.set(&STATE, text);
}

/// Starts a list item, after those of the limits inside this one.
fn push_item(text: &mut Vec<u8>, earlier: Option<&[u8]>, name: &str) {
    if let Some(earlier) = earlier {
        text.extend_from_slice(earlier);
        text.extend_from_slice(b", ");
    }
    text.push(b'"');
    for byte in name.bytes() {
        match byte {
            b'"' | b'\\' => text.extend_from_slice(&[b'\\', byte]),
            b' '..=b'~' => text.push(byte),
            _ => text.push(b'_'),
        }
    }
    text.push(b'"');
}

#[inline]
fn push_parameter(text: &mut Vec<u8>, name: &str, value: u64) {
    text.extend_from_slice(name.as_bytes());
    push_number(text, value.min(MAX_FIELD_INTEGER));
}

#[inline]
fn push_number(text: &mut Vec<u8>, value: u64) -> usize {
    text.extend_from_slice(itoa::Buffer::new().format(value).as_bytes());
    text.len()
}

fn write_x_ratelimit(level: &Level, headers: &mut impl HeaderSink) {
    let earlier = headers.get(&REMAINING);
    let earlier = earlier.and_then(|text| str::from_utf8(text).ok()?.parse::<u64>().ok());
    if earlier.is_some_and(|earlier| earlier <= level.remaining) {
        return;
    }
    let mut text = Vec::with_capacity(60);
    let limit_end = push_number(&mut text, level.quota.max_burst());
    let remaining_end = push_number(&mut text, level.remaining);
    push_number(&mut text, level.reset.div_ceil(SECOND));
    let mut text = Bytes::from(text);
    headers.set(&LIMIT, text.split_to(limit_end));
    headers.set(&REMAINING, text.split_to(remaining_end - limit_end));
    headers.set(&RESET, text);
}
