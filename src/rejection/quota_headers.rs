//! Headers that tell a client how much of its quota is left.

use std::cell::RefCell;

use bytes::{Bytes, BytesMut};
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
    fn lines(&self, name: &'static HeaderName) -> Vec<&[u8]>;
    fn set(&mut self, name: &'static HeaderName, value: Bytes);
}

impl HeaderSink for HeaderMap {
    #[inline]
    fn get(&self, name: &'static HeaderName) -> Option<&[u8]> {
        // Among a few headers, a scan ends sooner than a long name is hashed.
        let value = match self.len() {
            ..=8 => self.iter().find(|(known, _)| *known == name).map(|it| it.1),
            _ => HeaderMap::get(self, name),
        };
        value.map(HeaderValue::as_bytes)
    }

    fn lines(&self, name: &'static HeaderName) -> Vec<&[u8]> {
        self.get_all(name)
            .iter()
            .map(HeaderValue::as_bytes)
            .collect()
    }

    #[inline(always)]
    fn set(&mut self, name: &'static HeaderName, value: Bytes) {
        if let Ok(value) = HeaderValue::from_maybe_shared(value) {
            // An upstream's response may have filled the map already.
            self.try_insert(name, value).ok();
        }
    }
}

/// The values of one limit's quota headers, one after another.
pub(crate) struct QuotaText(Bytes, Lengths);

/// Of all values but the last.
enum Lengths {
    Ietf { policy: usize },
    Numbers { limit: usize, remaining: usize },
}

/// Values are cut from one buffer for each thread, which saves an allocation for each.
#[inline(always)]
fn cut_from_buffer<T>(write: impl FnOnce(&mut BytesMut) -> T) -> Option<(Bytes, T)> {
    thread_local!(static BUFFER: RefCell<BytesMut> = RefCell::default());
    let cut = |buffer: &RefCell<BytesMut>| {
        let text = &mut *buffer.borrow_mut();
        // Under 1 KiB, which allocators serve from a thread's own cache.
        if !text.try_reclaim(128) {
            *text = BytesMut::with_capacity(1_000);
        }
        let written = write(text);
        (text.split().freeze(), written)
    };
    BUFFER.try_with(cut).ok()
}

pub(super) fn number_value(number: u64) -> HeaderValue {
    let write = |text: &mut BytesMut| push_number(text, number);
    let value = cut_from_buffer(write).and_then(|it| HeaderValue::from_maybe_shared(it.0).ok());
    value.unwrap_or_else(|| number.into())
}

impl QuotaHeaders {
    #[inline(always)]
    pub(crate) fn text(self, report: &QuotaReport<'_>) -> Option<QuotaText> {
        let push = match self {
            Self::None => return None,
            Self::Ietf10 => push_ietf,
            Self::XRateLimit => push_numbers,
        };
        let (text, lengths) = cut_from_buffer(|text| push(text, report))?;
        Some(QuotaText(text, lengths))
    }

    pub(crate) fn write(self, report: &QuotaReport<'_>, headers: &mut impl HeaderSink) {
        if let Some(text) = self.text(report) {
            text.write(headers);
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

impl QuotaText {
    #[inline]
    pub(crate) fn write(self, headers: &mut impl HeaderSink) {
        let Self(mut rest, lengths) = self;
        match lengths {
            Lengths::Ietf { policy } => {
                append_item(headers, &POLICY, rest.split_to(policy));
                append_item(headers, &STATE, rest);
            }
            Lengths::Numbers { limit, remaining } => {
                let (limit, remaining) = (rest.split_to(limit), rest.split_to(remaining));
                let number = |text: &[u8]| str::from_utf8(text).ok()?.parse::<u64>().ok();
                let earlier = headers.get(&REMAINING).and_then(number);
                if earlier.is_none() || earlier > number(&remaining) {
                    headers.set(&LIMIT, limit);
                    headers.set(&REMAINING, remaining);
                    headers.set(&RESET, rest);
                }
            }
        }
    }
}

/// Adds to a list, after the items of the limits inside this one.
#[inline(always)]
fn append_item(headers: &mut impl HeaderSink, name: &'static HeaderName, item: Bytes) {
    if headers.get(name).is_none() {
        return headers.set(name, item);
    }
    let mut lines = headers.lines(name);
    lines.retain(|line| !line.trim_ascii().is_empty());
    lines.push(&item);
    headers.set(name, lines.join(&b", "[..]).into());
}

fn push_ietf(text: &mut BytesMut, report: &QuotaReport<'_>) -> Lengths {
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
        // The draft has a registry of units, and leaves prefixed parameters to others.
        Unit::Operations => ";weir-unit=\"operations\"",
        Unit::Bytes => ";qu=\"content-bytes\"",
    };
    push_name(text, report.limit);
    push_parameter(text, ";q=", tokens);
    text.extend_from_slice(unit.as_bytes());
    push_parameter(text, ";w=", window);
    let policy = text.len();
    push_name(text, report.limit);
    push_parameter(text, ";r=", remaining);
    push_parameter(text, ";t=", reset.div_ceil(SECOND));
    Lengths::Ietf { policy }
}

fn push_name(text: &mut BytesMut, name: &str) {
    text.extend_from_slice(b"\"");
    let is_plain = |byte: u8| matches!(byte, b' '..=b'~') && !matches!(byte, b'"' | b'\\');
    if name.bytes().all(is_plain) {
        text.extend_from_slice(name.as_bytes());
    } else {
        name.bytes().for_each(|byte| match byte {
            b'"' | b'\\' => text.extend_from_slice(&[b'\\', byte]),
            b' '..=b'~' => text.extend_from_slice(&[byte]),
            _ => text.extend_from_slice(b"_"),
        });
    }
    text.extend_from_slice(b"\"");
}

#[inline(always)]
fn push_parameter(text: &mut BytesMut, name: &str, value: u64) {
    text.extend_from_slice(name.as_bytes());
    push_number(text, value.min(MAX_FIELD_INTEGER));
}

/// Says how many digits that took.
#[inline(always)]
fn push_number(text: &mut BytesMut, number: u64) -> usize {
    let before = text.len();
    text.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
    text.len() - before
}

fn push_numbers(text: &mut BytesMut, QuotaReport { level, .. }: &QuotaReport<'_>) -> Lengths {
    let mut push = |number| push_number(text, number);
    let (limit, remaining) = (push(level.quota.max_burst()), push(level.remaining));
    push(level.reset.div_ceil(SECOND));
    Lengths::Numbers { limit, remaining }
}
