use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::{EVERY_KEY, load};
use crate::policy::spec::bounds::{MAX_FILE_BYTES, MAX_LIMITS, MAX_REGEXES};
use crate::policy::spec::{Limit, Policy};

#[track_caller]
fn assert_refused(text: &str, line: usize, key: &str, words: &str) {
    let error = Policy::from_bytes(text.as_bytes()).unwrap_err();
    assert_eq!(
        (error.line(), error.key().unwrap_or("")),
        (Some(line), key),
        "{error}"
    );
    assert!(
        error.to_string().contains(words) && !error.is_io(),
        "{error}"
    );
}

#[test]
fn a_mistake_in_a_limit_names_its_line_and_key() {
    for (mistake, key, words) in [
        ("rtae = '1/s'", "rtae", "did you mean `rate`?"),
        ("rate = 20", "rate", "per period"),
        ("rate = 20/s", "rate", "in quotes"),
        ("rate = “20/s”", "rate", "curly"),
        ("rate = '1/0s'", "rate", "per period"),
        ("rate = '1,500/s'", "rate", "per period"),
        ("max_body = 2", "max_body", "duplicate"),
        ("burst = 5", "burst", "`rate`"),
        ("concurrency = -1", "concurrency", "0 or more"),
        ("max_wait = 5", "max_wait", "unit"),
        ("per = 'path:x'", "per", "{x}"),
        ("per = ['ip', 'ip']", "per", "once"),
        ("weights = { a = 1 }", "weights", "`fair_by`"),
        ("shared = true", "shared", "`rate`"),
        ("shared = true\nrate = '1/s'", "shared", "[store]"),
        ("status = 200", "status", "400 to 599"),
        ("match.action = 'read'", "match.action", "one of search"),
        ("match.index = []", "match.index", "at least one"),
        ("match.path_regex = '('", "match.path_regex", "unclosed"),
    ] {
        assert_refused(
            &format!("[limits.a]\nmax_body = 1\n{mistake}"),
            3,
            &format!("limits.a.{key}"),
            words,
        );
    }
}

#[test]
fn a_mistake_elsewhere_names_its_line_and_key() {
    assert_refused(
        "\n[limits.a]\nper = 'ip'",
        2,
        "limits.a",
        "at least one of rate",
    );
    assert_refused("[limits.'a,b']\nmax_body = 1", 1, "limits.a,b", "comma");
    assert_refused("[limit.a]", 1, "limit", "`limits`");
    assert_refused("[memory]\n[memory]", 2, "memory", "duplicate");
    assert_refused("[memory]\nlimit = 80", 2, "memory.limit", "80%");
    assert_refused("[clients]\nallow = []", 2, "clients.allow", "at least one");
    assert_refused(
        "[clients]\ndeny = [\n'::1',\n'1.2.3']",
        4,
        "clients.deny",
        "1.2.3",
    );
    assert_refused(
        "[store]\nredis = ['redis://a', 'redis://b']",
        2,
        "store.redis",
        "cluster",
    );
}

#[test]
fn json_mistakes_have_lines_too() {
    assert_refused(
        "{\"limits\": {\"a\": {\n\"rate\": 5\n}}}",
        2,
        "limits.a.rate",
        "per period",
    );
    assert_refused(
        "{\"enabled\": true,\n\"enabled\": false}",
        2,
        "enabled",
        "duplicate",
    );
    assert_refused(
        "{\"clients\": {\"deny\": [\n5\n]}}",
        2,
        "clients.deny",
        "addresses",
    );
    assert_refused("{\n\n\"engine\": qdrant}", 3, "engine", "invalid JSON");
    assert_refused("// note\n{}", 1, "", "no comments");
    assert_refused("```json\n{}", 1, "", "code fence");
    assert_refused("{}\n{}", 2, "", "trailing");
}

#[test]
fn stated_limits_are_enforced() {
    assert!(
        Policy::from_bytes(&vec![b' '; MAX_FILE_BYTES + 1])
            .unwrap_err()
            .to_string()
            .contains("16 MiB")
    );
    assert_refused(
        &format!("{{\"engine\":{}", "[".repeat(100_000)),
        1,
        "engine",
        "nesting",
    );
    assert!(Policy::from_toml(&format!("engine = {}", "[".repeat(100_000))).is_err());
    assert!(Policy::from_toml(&format!("{}a = 1", "a.".repeat(100_000))).is_err());

    let many: String = (0..=MAX_LIMITS)
        .map(|n| format!("limits.l{n}.max_body = 1\n"))
        .collect();
    assert_refused(
        &many,
        MAX_LIMITS + 1,
        &format!("limits.l{MAX_LIMITS}"),
        "at most",
    );

    let mut policy = load("limits.a = { max_body = 1, match.path_regex = 'a' }");
    let mut limit = policy.limits["a"].clone();
    limit.matching.path_regex = vec![limit.matching.path_regex[0].clone(); MAX_REGEXES];
    assert!(policy.insert_limit("b", limit.clone()).is_err());
    assert!(policy.insert_limit("a", limit).is_ok());
}

#[test]
fn an_inserted_limit_must_fit_its_policy() {
    let limit = Limit::from_json(r#"{"rate": "1/s", "shared": true}"#).unwrap();
    let mut policy = Policy::default();
    assert_eq!(
        policy.insert_limit("a", limit).unwrap_err().key(),
        Some("limits.a.shared")
    );
    assert_eq!(policy, Policy::default());
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn damage_never_panics(at in 0..EVERY_KEY.len(), cut in 0..8_usize, noise in "[\\PC\n\0\"=.\\[{]{0,4}") {
        let rest = EVERY_KEY.get(at + cut..).unwrap_or_default();
        if let Ok(policy) = Policy::from_bytes(format!("{}{noise}{rest}", &EVERY_KEY[..at]).as_bytes()) {
            let mut again = load(&serde_json::to_string(&policy).unwrap());
            again.restore_secrets(&policy).unwrap();
            prop_assert_eq!(again, policy);
        }
    }
}
