//! Reads a quota. It uses no library, since the default features must add none.

use std::str::FromStr;
use std::time::Duration;

use super::ParseError;
use crate::Quota;
use crate::algorithm::Period;

const SECOND: u64 = 1_000_000_000;
const DAY: u64 = 86_400 * SECOND;
/// Each with the words for it. A month and a year are of average length.
const TIMES: [(u64, &str); 10] = [
    (1, "ns nsec nanos"),
    (1_000, "us µs usec"),
    (1_000_000, "ms msec msecs millis millisecond milliseconds"),
    (SECOND, "s sec secs second seconds"),
    (60 * SECOND, "m min mins minute minutes"),
    (3_600 * SECOND, "h hr hrs hour hours"),
    (DAY, "d day days"),
    (7 * DAY, "w wk wks week weeks"),
    (DAY / 100 * 3_044, "month months"),
    (DAY / 100 * 36_525, "y yr yrs year years"),
];
const SIZES: [(u64, &str); 9] = [
    (1, "b byte bytes"),
    (1_000, "k kb"),
    (1_000_000, "m mb"),
    (1_000_000_000, "g gb"),
    (1_000_000_000_000, "t tb"),
    (1 << 10, "ki kib"),
    (1 << 20, "mi mib"),
    (1 << 30, "gi gib"),
    (1 << 40, "ti tib"),
];

/// Reads a rate as a policy does, such as `20/s`, `1/50ms`, `32MiB/s` or
/// `1000/calendar day at UTC+05:30`, and then any `, burst 200`. So it reads what `Display` writes.
impl FromStr for Quota {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let amount = |text| {
            parse_integer(text).map_or_else(|| scaled(text, &SIZES), |it| it.try_into().ok())
        };
        let all = compact(text);
        let (rate, burst) = all
            .split_once("burst")
            .map_or((&*all, None), |(rate, burst)| {
                (
                    rate.trim_end_matches(','),
                    Some(burst.trim_start_matches(['=', ':'])),
                )
            });
        let read = || {
            let (tokens, period) = split_rate(rate)?;
            let quota = quota_per(amount(tokens)?, period)?;
            burst.map_or(Some(quota), |burst| Some(quota.burst(amount(burst)?)))
        };
        let expected = r#"an amount per period, such as "20/s", "600 per minute, burst 50" or "1000/calendar day""#;
        read().ok_or_else(|| ParseError::new(expected, text))
    }
}

/// Lower case, without spaces and `_`. Commas stay, and so are refused: `1,500` is ambiguous.
pub(crate) fn compact(text: &str) -> String {
    text.chars()
        .filter(|c| !c.is_whitespace() && *c != '_')
        .map(|c| c.to_ascii_lowercase())
        .collect()
}

pub(crate) fn parse_integer(text: &str) -> Option<i128> {
    let text = compact(text);
    // Not `.000`, which groups thousands in much of the world.
    let whole = text.strip_suffix(".0").or(text.strip_suffix(".00"));
    whole.unwrap_or(&text).parse().ok()
}

/// The amount and the period of a [compact] rate.
pub(crate) fn split_rate(text: &str) -> Option<(&str, &str)> {
    text.split_once('/').or_else(|| text.split_once("per"))
}

/// `period` is [compact].
pub(crate) fn quota_per(tokens: u64, period: &str) -> Option<Quota> {
    if let Some(rest) = period.strip_prefix("calendar") {
        let rest = rest.trim_start_matches('-');
        let named = |period: Period| Some((period, rest.strip_prefix(period.name())?));
        let (period, zone) = Period::ALL.into_iter().find_map(named)?;
        return Some(Quota::per_calendar(tokens, period).utc_offset_minutes(offset(zone)?));
    }
    let with_count = match period.starts_with(char::is_alphabetic) {
        true => &format!("1{period}"),
        false => period,
    };
    let (mut rest, mut nanos) = (with_count, 0_u64);
    while !rest.is_empty() {
        let unit = rest.trim_start_matches(is_in_number);
        let after = unit.trim_start_matches(|c| !is_in_number(c));
        nanos = nanos.checked_add(scaled(&rest[..rest.len() - after.len()], &TIMES)?)?;
        rest = after;
    }
    (nanos > 0).then(|| Quota::new(tokens, Duration::from_nanos(nanos)))
}

/// The minutes in `at UTC+05:30`, `+0530` or `-8`.
fn offset(zone: &str) -> Option<i16> {
    let zone = zone.strip_prefix("at").unwrap_or(zone);
    let (sign, time) = match zone.strip_prefix("utc").unwrap_or(zone) {
        "" => return Some(0),
        signed => signed.split_at_checked(1)?,
    };
    let (hours, minutes) = match time.split_once(':') {
        None if time.len() == 4 => time.split_at_checked(2)?,
        parts => parts.unwrap_or((time, "00")),
    };
    let below = |digits: &str, bound| {
        let number = digits
            .parse::<u8>()
            .ok()
            .filter(|it| *it < bound && !digits.starts_with('+'));
        number.map(i16::from)
    };
    let east = below(hours, 24)? * 60 + below(minutes, 60).filter(|_| minutes.len() == 2)?;
    match sign {
        "+" => Some(east),
        "-" => Some(-east),
        _ => None,
    }
}

fn is_in_number(c: char) -> bool {
    c.is_ascii_digit() || c == '.'
}

/// A decimal number and one of `units`, rounded down.
fn scaled(text: &str, units: &[(u64, &str)]) -> Option<u64> {
    let unit = text.trim_start_matches(is_in_number);
    let (size, _) = units
        .iter()
        .find(|(_, words)| words.split(' ').any(|it| it == unit))?;
    let number = &text[..text.len() - unit.len()];
    let (whole, fraction) = number.split_once('.').unwrap_or((number, "0"));
    let times_size = |digits: &str| digits.parse::<u128>().ok()?.checked_mul((*size).into());
    let part = times_size(fraction)? / 10_u128.checked_pow(fraction.len().try_into().ok()?)?;
    times_size(whole)?.checked_add(part)?.try_into().ok()
}
