use std::time::Duration;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::{EVERY_KEY, load};
use crate::Quota;
use crate::policy::spec::Policy;
use crate::policy::spec::quantity::*;

#[test]
fn files_load_however_they_were_saved() {
    for text in [EVERY_KEY, "{\n\"engine\": \"qdrant\"\n}"] {
        let clean = load(text);
        for (mark, line_end) in [("", "\r\n"), ("\u{feff}", "\n"), ("\u{feff}", "\r")] {
            let saved = format!("{mark}{}", text.replace('\n', line_end));
            let utf16 = |bytes: fn(u16) -> [u8; 2]| saved.encode_utf16().flat_map(bytes).collect();
            for bytes in [
                saved.clone().into_bytes(),
                utf16(u16::to_le_bytes),
                utf16(u16::to_be_bytes),
            ] {
                assert_eq!(Policy::from_bytes(&bytes).unwrap(), clean);
            }
        }
    }
    assert_eq!(
        Policy::from_bytes(b"\n# caf\xe9").unwrap_err().line(),
        Some(2)
    );
}

#[test]
fn values_load_however_they_were_typed() {
    for (key, clean, typed) in [
        (
            "rate",
            "'1000/min'",
            &["' 1 000 / Minute '", "'1_000 per 60 s'", "'1000/M'"][..],
        ),
        (
            "rate",
            "'1/s'",
            &["'1/sec'", "'1 PER SECOND'", "'1/1000 milliseconds'"],
        ),
        (
            "throughput",
            "'1536KiB/s'",
            &["'1.5 mib/S'", "'1572864 bytes/s'"],
        ),
        ("concurrency", "16", &["'16'", "16.0", "' 16 '"]),
        (
            "max_wait",
            "'90s'",
            &["'1.5 MIN'", "'1m 30s'", "'90\u{a0}seconds'"],
        ),
        ("max_wait", "'0s'", &["0"]),
        ("watch", "true", &["'TRUE'", "'yes'"]),
        ("per", "['api_key', 'ip']", &["'IP, Api-Key'"]),
        ("match.method", "'GET'", &["['get']"]),
    ] {
        let with = |value| load(&format!("[limits.a]\nmax_body = 1\n{key} = {value}"));
        typed
            .iter()
            .for_each(|value| assert_eq!(with(*value), with(clean)));
    }
}

#[test]
fn a_long_fraction_reads_back_from_json_exactly() {
    let policy = load("memory.factor = 0.11111111111105555");
    let written = serde_json::to_string(&policy).unwrap();
    assert_eq!(crate::policy::Policy::from_json(&written).unwrap(), policy);
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn quantities_read_back_exactly(amount: u64, shift in 0..64_u32, count in 1..3000_u64, scale in 0..14_u32) {
        let period = Duration::from_nanos(count * 10_u64.pow(scale));
        prop_assert_eq!(parse_duration(&duration_text(period)), Some(period));
        for tokens in [amount >> shift, amount << shift, u64::MAX] {
            for unit in [Unit::Count, Unit::Bytes] {
                let quota = Quota::new(tokens, period);
                prop_assert_eq!(parse_rate(&rate_text(quota, unit), unit), Some(quota));
            }
        }
    }

    #[test]
    fn no_quantity_panics(text in r"([0-9]{0,22}(\.[0-9]{0,22})?(s|ms|ns|y|EiB|é|%|/|)){1,3}") {
        let _ = (parse_size(&text), parse_duration(&text), parse_percent(&text), parse_rate(&text, Unit::Bytes));
    }
}
