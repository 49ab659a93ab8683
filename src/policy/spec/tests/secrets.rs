use super::{EVERY_KEY, load};
use crate::policy::spec::{Limit, Policy};

#[test]
fn secrets_are_masked_and_come_back() {
    let policy = load(EVERY_KEY);
    let json = serde_json::to_string(&policy).unwrap();
    let shown = format!("{json} {policy:?} {:?}", policy.limits);
    for secret in ["example-password", "example-secret", "gold"] {
        assert!(!shown.contains(secret), "{shown}");
    }
    let mut returned: Policy = serde_json::from_str(&json).unwrap();
    assert!(
        returned
            .clone()
            .restore_secrets(&Policy::default())
            .is_err()
    );
    returned.restore_secrets(&policy).unwrap();
    assert_eq!(returned, policy);

    let limit: Limit =
        serde_json::from_value(serde_json::to_value(&policy.limits["imports"]).unwrap()).unwrap();
    returned.insert_limit("imports", limit).unwrap();
    returned.restore_secrets(&policy).unwrap();
    assert_eq!(returned, policy);
}

#[test]
fn a_mask_cannot_move_a_secret_to_where_it_shows() {
    let policy = load(EVERY_KEY);
    let json = serde_json::to_string(&policy).unwrap();
    for (old, new, key) in [
        ("127.0.0.1:7001", "127.0.0.1:7009", "store.redis"),
        (
            r#""fair_by":"api_key""#,
            r#""fair_by":"ip""#,
            "limits.imports.weights",
        ),
    ] {
        assert_eq!(
            load(&json.replace(old, new))
                .restore_secrets(&policy)
                .unwrap_err()
                .key(),
            Some(key)
        );
    }
}

#[test]
fn passwords_are_masked_in_every_form_of_url() {
    for url in [
        "redis://:hush@a",
        "redis://hush@a",
        "rediss://u:hush/hush@hush@a/0",
        "unix:///a?db=1&pass=hush@hush",
    ] {
        assert!(
            !format!("{:?}", load(&format!("store.redis = '{url}'"))).contains("hush"),
            "{url}"
        );
    }
}

#[test]
fn errors_show_no_secret() {
    for text in [
        "store = 'redis://:hush@a'",
        "store.redis = ':hush@a'",
        "store.redis = 'redis://:hush@a",
        "[store]\nredis = 'redis://a'\nsecret = hush",
        "[store]\nredis = 'redis://a'\nsecrte = 'hush'",
        "limits.a = { fair_by = 'api_key', weights.hush = 0 }",
        "limits.a = { fair_by = 'api_key', weights = 'hush' }",
        "[limits.a.weights]\nhush = 1\nhush = 2",
        "[limits.a.weights]\nhush = 1\nhush.x = 2",
        r#"{"limits": {"a": {"fair_by": "api_key", "weights": {"hush": 1, "hush": 2}}}}"#,
        r#"{"limits": {"a": {"weights": {"hush": x}}}}"#,
    ] {
        let error = Policy::from_bytes(text.as_bytes()).unwrap_err();
        assert!(!format!("{error} {error:?}").contains("hush"), "{error}");
    }
}
