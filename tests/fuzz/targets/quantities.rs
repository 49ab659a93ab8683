//! Rates, sizes, counts, durations, percentages and address lists: what is read is written back to
//! the same value.

#![no_main]

use serde_json::json;
use tower_weir::policy::Policy;
use tower_weir::{AddressList, Quota};

libfuzzer_sys::fuzz_target!(|text: &str| {
    if let Ok(quota) = text.parse::<Quota>() {
        assert_eq!(quota.to_string().parse::<Quota>().unwrap(), quota);
    }
    if let Ok(list) = text.parse::<AddressList>() {
        let written = list.to_string();
        assert_eq!(written.parse::<AddressList>().unwrap().to_string(), written);
    }
    let limits = [
        json!({"rate": text}),
        json!({"throughput": text}),
        json!({"max_body": text}),
        json!({"concurrency": text}),
        json!({"concurrency": 1, "max_wait": text}),
    ];
    let limits = limits.map(|limit| json!({"limits": {"a": limit}}));
    let memory = ["limit", "factor"].map(|key| json!({"memory": {key: text}}));
    for document in limits.iter().chain(&memory) {
        if let Ok(policy) = Policy::from_json(&document.to_string()) {
            let written = serde_json::to_string(&policy).unwrap();
            assert_eq!(Policy::from_json(&written).unwrap(), policy, "{written}");
        }
    }
});
