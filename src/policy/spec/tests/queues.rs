//! The keys that say who goes first, and how an adaptive limit measures.

use super::load;
use crate::policy::spec::Policy;

const POLICY: &str = r#"
[limits.slots]
concurrency = "adaptive"
time_body = true
heed_overload = true
max_wait = "5s"
newest_first = true
criticality = "critical"

[limits.streams]
concurrency = 4
release_at_head = true

[limits.exports]
match = { path = "/export" }
criticality = "sheddable"

[memory]
fair_by = "api_key"
"#;

#[test]
fn they_are_written_as_they_were_read() {
    let policy = load(POLICY);
    let written = serde_json::to_string(&policy).unwrap();
    for (key, value) in POLICY.lines().filter_map(|line| line.split_once(" = ")) {
        let pair = format!("\"{key}\":{value}");
        assert!(
            key == "match" || written.contains(&pair),
            "{pair} is not in {written}"
        );
    }
    assert_eq!(Policy::from_json(&written).unwrap(), policy);
}

#[test]
fn a_wrong_value_or_place_is_named() {
    for (from, to, hint) in [
        ("\"sheddable\"", "\"low\"", "sheddable"),
        ("concurrency = \"adaptive\"", "concurrency = 8", "adaptive"),
        ("newest_first = true", "newest_first = 7", "newest_first"),
    ] {
        let error = Policy::from_toml(&POLICY.replace(from, to)).unwrap_err();
        assert!(error.to_string().contains(hint), "{error}");
    }
}
