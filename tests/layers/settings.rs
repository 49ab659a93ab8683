//! Settings that come from flags, variables and files.

use std::time::Duration;

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use tower_weir::key::MissingKey;
use tower_weir::{
    AddressList, ConcurrencyLimitLayer, Criticality, Format, MemoryLayer, OnTimeout, Quota,
    QuotaHeaders,
};

use crate::support::{hourly, ms, secs};

#[test]
fn a_quota_reads_as_people_write_it() {
    let (day, month) = (Quota::per_calendar_day(9), Quota::per_calendar_month(9));
    for (text, quota) in [
        ("20/s", Quota::per_second(20)),
        (" 6_000 Per Minute ", Quota::per_minute(6_000)),
        ("1/50ms, burst 200", Quota::new(1, ms(50)).burst(200)),
        ("5/h burst=2", Quota::per_hour(5).burst(2)),
        ("3 per 1h 30min", Quota::new(3, secs(5_400))),
        (
            "1.5 MB/s, burst 1GiB",
            Quota::per_second(1_500_000).burst(1 << 30),
        ),
        ("0/day", Quota::per_day(0)),
        ("9/calendar day", day),
        ("9 per Calendar_Hour UTC", Quota::per_calendar_hour(9)),
        ("9/calendar-day -8", day.utc_offset_minutes(-480)),
        ("9/calendar month +0530", month.utc_offset_minutes(330)),
        (
            "9/calendar month at UTC-00:30",
            month.utc_offset_minutes(-30),
        ),
    ] {
        assert_eq!(text.parse(), Ok(quota), "{text}");
    }
}

#[test]
fn a_quota_that_could_mean_two_things_or_nothing_is_refused() {
    let too_long = format!("1/{}s", "9".repeat(99));
    let texts = "|20|/s|20/|20/5|-1/s|1.5/s|1,500/s|1.000/s|20/0s|20/fortnight|20/s, burst|20/s, 5|\
        9/calendar|9/calendar week|9/calendar day +24|9/calendar day +5:3|9/calendar day +5.5|\
        9/calendar day CET|9/calendar day é1|9/day +05:30|99999999999999999999/s";
    for text in texts.split('|').chain([&*too_long]) {
        let error = text.parse::<Quota>().expect_err(text).to_string();
        assert!(
            error.contains("expected an amount per period") && error.len() < 200,
            "{error}"
        );
    }
}

proptest! {
    #![proptest_config(Config { rng_seed: RngSeed::Fixed(13), failure_persistence: None, ..Config::default() })]

    #[test]
    fn a_quota_reads_what_it_writes(tokens: u64, burst: u64, nanos: u64, scale in 0..64, offset: i16) {
        for quota in [
            Quota::new(tokens, Duration::from_nanos(nanos >> scale)),
            Quota::per_calendar_hour(tokens).utc_offset_minutes(offset),
            Quota::per_calendar_month(tokens).utc_offset_minutes(offset % 1_440),
        ] {
            prop_assert_eq!(quota.to_string().parse(), Ok(quota));
            prop_assert_eq!(quota.burst(burst).to_string().parse(), Ok(quota.burst(burst)));
        }
    }

    #[test]
    fn no_text_makes_the_reader_panic(text in "[0-9]{1,3}/(calendar ?(day)?)?[-+:.0-9µé shmutc]{0,12}") {
        if let Ok(quota) = text.parse::<Quota>() {
            prop_assert_eq!(quota.to_string().parse(), Ok(quota));
        }
    }
}

#[test]
fn choices_and_lists_read_what_they_write() {
    assert_eq!("X_RateLimit".parse(), Ok(QuotaHeaders::XRateLimit));
    assert_eq!(
        QuotaHeaders::Ietf10.to_string().parse(),
        Ok(QuotaHeaders::Ietf10)
    );
    assert_eq!("sheddable".parse(), Ok(Criticality::Sheddable));
    assert_eq!("keep".parse(), Ok(OnTimeout::Keep));
    assert_eq!("REFUSE".parse(), Ok(MissingKey::Refuse));
    let error = "xml".parse::<Format>().unwrap_err().to_string();
    assert!(error.starts_with("expected one of json, problem,") && error.ends_with("\"xml\""));

    for text in ["", "10.0.0.0/8, 2001:db8::1"] {
        assert_eq!(text.parse::<AddressList>().unwrap().to_string(), text);
    }
}

#[cfg(feature = "serde")]
#[tokio::test]
async fn settings_and_statistics_go_through_serde() {
    use serde_json::{from_value, json, to_value};

    #[derive(Debug, serde::Deserialize, serde::Serialize)]
    struct Settings {
        quota: Quota,
        format: Format,
        proxies: AddressList,
    }
    let text = json!({"quota": "5 per minute, burst 2", "format": "problem", "proxies": ["::1", "10.0.0.0/8"]});
    let settings: Settings = from_value(text.clone()).unwrap();
    assert_eq!(to_value(&settings).unwrap(), text);
    assert_eq!(
        from_value::<AddressList>(json!("::1, 10.0.0.0/8")).unwrap(),
        settings.proxies
    );
    let error = from_value::<AddressList>(json!(["::1", "10.0.0.0/33"])).unwrap_err();
    assert!(error.to_string().contains("10.0.0.0/33"));

    let limit = hourly(0);
    crate::support::get()
        .send(&crate::support::app(limit.clone()))
        .await;
    let stats = to_value(limit.handle().stats()).unwrap();
    assert_eq!(
        (&stats["rejected"], &stats["rejected_for"]["rate_limited"]),
        (&json!(1), &json!(1))
    );
}

#[test]
fn layers_and_their_handles_debug_in_one_short_line() {
    let slots = ConcurrencyLimitLayer::new(8).name("cpu");
    assert_eq!(
        format!("{slots:?}"),
        r#"ConcurrencyLimitLayer { name: "cpu", watch: false, .. }"#
    );
    for text in [
        format!("{:?}", hourly(1).handle()),
        format!("{:?}", MemoryLayer::new()),
        format!("{:?}", tower::Layer::layer(&slots.for_any::<()>(), ())),
    ] {
        assert!(text.len() < 100, "{text}");
    }
}
