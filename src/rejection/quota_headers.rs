//! Headers that tell a client how much of its quota is left.

use std::cell::RefCell;

use bytes::{Buf, Bytes, BytesMut};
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
        HeaderMap::get(self, name).map(HeaderValue::as_bytes)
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

/// The values of one limit's quota headers, each ended by a line feed: two for the IETF draft, or
/// three numbers.
pub(crate) struct QuotaText(Bytes);

impl QuotaHeaders {
    #[inline(always)]
    pub(crate) fn text(self, report: &QuotaReport<'_>) -> Option<QuotaText> {
        thread_local! {
            /// Values are cut from one buffer, which saves an allocation for each.
            static BUFFER: RefCell<BytesMut> = RefCell::default();
        }
        let push = match self {
            Self::None => return None,
            Self::Ietf10 => push_ietf,
            Self::XRateLimit => push_numbers,
        };
        let cut = |buffer: &RefCell<BytesMut>| {
            let text = &mut *buffer.borrow_mut();
            if text.capacity() < 256 {
                *text = BytesMut::with_capacity(4_096);
            }
            push(text, report);
            QuotaText(text.split().freeze())
        };
        BUFFER.try_with(cut).ok()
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
        let mut rest = self.0;
        let first = next_value(&mut rest);
        if first.starts_with(b"\"") {
            rest.truncate(rest.len() - 1);
            append_item(headers, &POLICY, first);
            return append_item(headers, &STATE, rest);
        }
        let remaining = next_value(&mut rest);
        let number = |text: &[u8]| str::from_utf8(text).ok()?.parse::<u64>().ok();
        let earlier = headers.get(&REMAINING).and_then(number);
        if earlier.is_none() || earlier > number(&remaining) {
            rest.truncate(rest.len() - 1);
            headers.set(&LIMIT, first);
            headers.set(&REMAINING, remaining);
            headers.set(&RESET, rest);
        }
    }
}

#[inline(always)]
fn next_value(text: &mut Bytes) -> Bytes {
    let end = text.iter().position(|byte| *byte == b'\n');
    let value = text.split_to(end.expect("each value ends in a line feed"));
    text.advance(1);
    value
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

fn push_ietf(text: &mut BytesMut, report: &QuotaReport<'_>) {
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
    text.extend_from_slice(b"\n");
    push_name(text, report.limit);
    push_parameter(text, ";r=", remaining);
    push_parameter(text, ";t=", reset.div_ceil(SECOND));
    text.extend_from_slice(b"\n");
}

fn push_name(text: &mut BytesMut, name: &str) {
    text.extend_from_slice(b"\"");
    let is_plain = |byte: u8| matches!(byte, b' '..=b'~') && !matches!(byte, b'"' | b'\\');
    let (plain, rest) = name
        .as_bytes()
        .split_at(name.bytes().take_while(|b| is_plain(*b)).count());
    text.extend_from_slice(plain);
    for &byte in rest {
        match byte {
            b'"' | b'\\' => text.extend_from_slice(&[b'\\', byte]),
            b' '..=b'~' => text.extend_from_slice(&[byte]),
            _ => text.extend_from_slice(b"_"),
        }
    }
    text.extend_from_slice(b"\"");
}

#[inline]
fn push_parameter(text: &mut BytesMut, name: &str, value: u64) {
    text.extend_from_slice(name.as_bytes());
    let value = value.min(MAX_FIELD_INTEGER);
    text.extend_from_slice(itoa::Buffer::new().format(value).as_bytes());
}

fn push_numbers(text: &mut BytesMut, report: &QuotaReport<'_>) {
    let level = &report.level;
    for number in [
        level.quota.max_burst(),
        level.remaining,
        level.reset.div_ceil(SECOND),
    ] {
        text.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
        text.extend_from_slice(b"\n");
    }
}
