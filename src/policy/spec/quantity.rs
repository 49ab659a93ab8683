//! Counts, sizes, durations and rates, to and from text. Writing is exact.

use std::time::Duration;

use bytesize::ByteSize;

use super::bounds::MAX_DURATION;
use crate::Quota;
use crate::settings::{compact, quota_per, split_rate};

pub(super) use crate::settings::parse_integer;

/// What a quota counts.
#[derive(Clone, Copy)]
pub(super) enum Unit {
    Count,
    Bytes,
}

pub(super) fn parse_size(text: &str) -> Option<u64> {
    let text = compact(text);
    let number = text
        .strip_suffix("bytes")
        .or(text.strip_suffix("byte"))
        .unwrap_or(&text);
    if let Some(bytes) = parse_integer(number) {
        return bytes.try_into().ok();
    }
    // `ByteSize` saturates where it overflows.
    number
        .parse::<ByteSize>()
        .ok()
        .map(|size| size.as_u64())
        .filter(|bytes| *bytes < u64::MAX)
}

pub(crate) fn parse_duration(text: &str) -> Option<Duration> {
    // Long enough for any duration in range, and too short to spell an overflow.
    const MAX_TEXT_BYTES: usize = 24;
    let text = compact(text)
        .replace("millisecond", "msec")
        .replace("msecs", "msec");
    if text.len() > MAX_TEXT_BYTES {
        return None;
    }
    humantime::parse_duration(&text)
        .ok()
        .filter(|duration| *duration <= MAX_DURATION)
}

pub(super) fn parse_percent(text: &str) -> Option<f64> {
    compact(text)
        .strip_suffix('%')?
        .parse()
        .ok()
        .filter(|percent| (0.0..=100.0).contains(percent))
}

pub(super) fn parse_rate(text: &str, unit: Unit) -> Option<Quota> {
    let text = compact(text);
    let (amount, period) = split_rate(&text)?;
    let tokens = match unit {
        Unit::Count => parse_integer(amount)?.try_into().ok()?,
        Unit::Bytes => parse_size(amount)?,
    };
    quota_per(tokens, period).filter(|quota| quota.period() <= MAX_DURATION)
}

pub(super) fn size_text(bytes: u64) -> String {
    const UNITS: [(u64, &str); 8] = [
        (1 << 40, "TiB"),
        (1_000_000_000_000, "TB"),
        (1 << 30, "GiB"),
        (1_000_000_000, "GB"),
        (1 << 20, "MiB"),
        (1_000_000, "MB"),
        (1 << 10, "KiB"),
        (1_000, "kB"),
    ];
    match UNITS
        .iter()
        .find(|(size, _)| bytes > 0 && bytes.is_multiple_of(*size))
    {
        Some((size, name)) => format!("{}{name}", bytes / size),
        None if bytes == u64::MAX => bytes.to_string(),
        None => format!("{bytes}B"),
    }
}

pub(super) fn duration_text(duration: Duration) -> String {
    let (count, unit) = in_largest_unit(duration);
    format!("{count}{unit}")
}

pub(super) fn rate_text(quota: Quota, unit: Unit) -> String {
    let amount = match unit {
        Unit::Count => quota.tokens().to_string(),
        Unit::Bytes => size_text(quota.tokens()),
    };
    if let Some(calendar) = quota.calendar() {
        return format!("{amount}/{calendar}");
    }
    match in_largest_unit(quota.period()) {
        (1, unit) => format!("{amount}/{unit}"),
        (count, unit) => format!("{amount}/{count}{unit}"),
    }
}

fn in_largest_unit(duration: Duration) -> (u128, &'static str) {
    const SECOND: u128 = 1_000_000_000;
    const UNITS: [(u128, &str); 6] = [
        (86_400 * SECOND, "day"),
        (3_600 * SECOND, "h"),
        (60 * SECOND, "min"),
        (SECOND, "s"),
        (1_000_000, "ms"),
        (1_000, "us"),
    ];
    match duration.as_nanos() {
        0 => (0, "s"),
        nanos => UNITS
            .iter()
            .find(|(length, _)| nanos.is_multiple_of(*length))
            .map_or((nanos, "ns"), |(length, name)| (nanos / length, name)),
    }
}
