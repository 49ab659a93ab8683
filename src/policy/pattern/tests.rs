use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use regex::Regex;

use super::{Glob, PathPattern};

#[test]
fn templates_match_canonical_paths() {
    for (pattern, path, expected) in [
        ("/", "/", true),
        ("/", "/a", false),
        ("*", "/", true),
        ("//a//b/", "/a/b", true),
        ("health", "/health", true),
        ("/a/*", "/a", true),
        ("/a/*", "/a/b/c", true),
        ("/a/*", "/ab", false),
        ("*/_search", "/_search", true),
        ("/{index}", "/", false),
        ("/{index}/_search", "/a/b/_search", false),
        ("/caf%C3%A9/a%2fb/100%", "/café/a%2Fb/100%25", true),
        ("/%2A", "/a", false),
        ("/%2A", "/*", true),
    ] {
        assert_eq!(
            PathPattern::new(pattern).unwrap().matches(path),
            expected,
            "{pattern} on {path}"
        );
    }
}

#[test]
fn malformed_patterns_are_refused() {
    for pattern in [
        "",
        "/{a",
        "/x{a}",
        "/{}",
        "/{a}/{a}",
        "/a?b=1",
        "http://a/b",
    ] {
        assert!(PathPattern::new(pattern).is_err(), "{pattern}");
    }
    for pattern in ["a)|(b", "(", "(a{1000}){1000}", &"a".repeat(5000)] {
        assert!(PathPattern::regex(pattern).is_err(), "{pattern}");
    }
}

#[test]
fn a_regex_matches_the_whole_path() {
    let pattern = PathPattern::regex("/tenants/(?<id>[0-9]+)/(put|get)").unwrap();
    assert_eq!(pattern.capture("/tenants/7/get", "id"), Some("7"));
    assert!(!pattern.matches("/tenants/7/get/x") && !pattern.matches("/x/tenants/7/get"));
    assert_eq!(
        (pattern.literal_prefix(), pattern.literal_suffix()),
        ("/tenants/", "t")
    );
    assert_eq!(pattern.required_segment(), Some("tenants"));
    assert!(PathPattern::regex("/a.*").unwrap().matches("/a\nb"));
    assert!(
        PathPattern::regex("(?x) /a # comment")
            .unwrap()
            .matches("/a")
    );
}

#[test]
fn many_stars_take_no_exponential_time() {
    let (pattern, name) = (
        format!("/{}b", "*a".repeat(500)),
        format!("/{}", "a".repeat(5000)),
    );
    assert!(!Glob::new(&pattern).unwrap().matches(&name));
    assert!(!PathPattern::new(&pattern).unwrap().matches(&name));
}

fn assert_literals_hold(pattern: &PathPattern, path: &str) {
    if pattern.matches(path) {
        assert!(path.starts_with(pattern.literal_prefix()));
        assert!(path.ends_with(pattern.literal_suffix()));
        assert!(
            pattern
                .required_segment()
                .is_none_or(|needed| path.split('/').any(|own| own == needed))
        );
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn globs_agree_with_a_regex(pattern in "[aé*]{1,6}", name in "[aé]{0,6}") {
        let reference = Regex::new(&format!("^{}$", pattern.replace('*', ".*"))).unwrap();
        prop_assert_eq!(Glob::new(&pattern).unwrap().matches(&name), reference.is_match(&name));
    }

    #[test]
    fn globs_overlap_when_some_name_matches_both(one in "[ab*]{1,4}", other in "[ab*]{1,4}") {
        let (one, other) = (Glob::new(&one).unwrap(), Glob::new(&other).unwrap());
        let shared = (1..512_u32)
            .map(|bits| format!("{bits:b}")[1..].replace('0', "a").replace('1', "b"))
            .any(|name| one.matches(&name) && other.matches(&name));
        prop_assert_eq!(one.overlaps(other.as_str()), shared);
    }

    #[test]
    fn templates_agree_with_a_regex(
        source in r"(/(a|é|\*|a\*|\*é)){0,2}(/\{x\})?(/(a|é|a\*|\*é)){1,2}(/\*)?",
        paths in prop::collection::vec("(/[aé]{1,2}){1,5}", 20),
    ) {
        let (body, tail) = source.strip_suffix("/*").map_or((&*source, ""), |body| (body, "(/.*)?"));
        let body = body.replace('*', ".*?").replace("{x}", "(?<x>[^/]+)");
        let reference = PathPattern::regex(&format!("{body}{tail}")).unwrap();
        let pattern = PathPattern::new(&source).unwrap();
        for path in &paths {
            prop_assert_eq!(pattern.matches(path), reference.matches(path));
            prop_assert_eq!(pattern.capture(path, "x"), reference.capture(path, "x"));
            assert_literals_hold(&pattern, path);
            assert_literals_hold(&reference, path);
        }
    }
}
