use super::load;

fn warned_keys(limits: &str) -> Vec<String> {
    let warnings = load(&format!("[limits]\n{limits}")).warnings();
    warnings
        .iter()
        .map(|warning| warning.split_once(':').unwrap().0.replace("limits.", ""))
        .collect()
}

#[test]
fn settings_without_effect_are_reported() {
    for (limits, key) in [
        ("a = { concurrency = 1, queue = 5 }", "a.queue"),
        ("a = { concurrency = 1, fair_by = 'ip' }", "a.fair_by"),
        (
            "a = { rate = '1/s', release_at_head = true }",
            "a.release_at_head",
        ),
        (
            "a = { concurrency = 1, newest_first = true }",
            "a.newest_first",
        ),
        (
            "a = { concurrency = 1, queue = 0, max_wait = '1s' }",
            "a.max_wait",
        ),
        ("a = { max_body = 1, max_wait = '1s' }", "a.max_wait"),
        (
            "a = { concurrency = 9, per = 'ip', match.index = 'x' }\nb.concurrency = 4",
            "a.concurrency",
        ),
        (
            "a = { rate = '1/s', match.index = 'x' }\nb = { rate = '2/s', priority = 1 }",
            "a.rate",
        ),
    ] {
        assert_eq!(warned_keys(limits), [key]);
    }
}

#[test]
fn settings_with_some_effect_are_not() {
    for other in [
        "{ rate = '1/s', match.index = 'x' }",
        "{ rate = '1/s', watch = true }",
        "{ rate = '1/s', enabled = false }",
        "{ rate = '1/s', burst = 100 }",
        "{ rate = '1/s', per = 'ip', priority = 1, match.index = 'x' }",
        "{ operations = '1/s', per = 'ip', priority = 1 }",
    ] {
        assert_eq!(
            warned_keys(&format!("a = {{ rate = '9/s', per = 'ip' }}\nb = {other}")),
            [""; 0]
        );
    }
}

#[test]
fn ten_thousand_limits_are_checked() {
    let limits: String = (0..10_000)
        .map(|n| format!("l{n} = {{ rate = '1/s', priority = {n} }}\n"))
        .collect();
    assert_eq!(warned_keys(&limits).len(), 9_999);
}

#[test]
fn sections_that_cannot_do_what_they_say_are_reported() {
    let store = "store.redis = 'redis://127.0.0.1'\nstore.secret";
    for (text, key) in [
        (
            "clients.forwarded_header = 'X-Forwarded-For'".into(),
            Some("clients.forwarded_header"),
        ),
        (
            "clients = { forwarded_header = 'x-real-ip', trusted_proxies = '10.0.0.1' }".into(),
            None,
        ),
        (
            format!("{store} = '${{WEIR_SECRET}}'"),
            Some("store.secret"),
        ),
        (format!("{store} = '$WEIR_SECRET'"), Some("store.secret")),
        (format!("{store} = '$2a$random'"), None),
        (
            "store.redis = 'redis://:${PASSWORD}@127.0.0.1'".into(),
            Some("store.redis"),
        ),
    ] {
        let warnings = load(&text).warnings();
        let keys = warnings.iter().map(|it| it.split_once(':').unwrap().0);
        assert!(
            keys.eq(key) && !warnings.concat().contains("WEIR_SECRET"),
            "{warnings:?}"
        );
    }
}
