//! When a request's client stops waiting, if it has said so.

use std::time::Duration;

use tokio::time::Instant;

use crate::algorithm::deadline_after;
use crate::request::HeadOwner;

/// In the extensions, so that the waits of stacked layers add up.
#[derive(Clone, Copy)]
struct Deadline(Instant);

pub(super) fn deadline(head: &mut impl HeadOwner) -> Option<Instant> {
    let timeout = head.with_head(|head| parse_grpc_timeout(head.header("grpc-timeout")?))?;
    let known = head.with_head(|head| head.extension().copied());
    let deadline = known.unwrap_or_else(|| Deadline(deadline_after(timeout)));
    head.insert(deadline);
    Some(deadline.0)
}

/// Up to eight digits, and a unit.
fn parse_grpc_timeout(text: &str) -> Option<Duration> {
    let (digits, unit) = text.split_at_checked(text.len().checked_sub(1)?)?;
    let is_number = digits.len() <= 8 && digits.bytes().all(|byte| byte.is_ascii_digit());
    let count: u32 = digits.parse().ok().filter(|_| is_number)?;
    let unit = match unit {
        "H" => Duration::from_secs(3_600),
        "M" => Duration::from_secs(60),
        "S" => Duration::from_secs(1),
        "m" => Duration::from_millis(1),
        "u" => Duration::from_micros(1),
        "n" => Duration::from_nanos(1),
        _ => return None,
    };
    Some(unit * count)
}
