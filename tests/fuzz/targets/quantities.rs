//! Rates, sizes, counts, durations and percentages: what is read is written back to the same value.

#![no_main]

use serde_json::json;
use tower_weir::policy::Policy;

libfuzzer_sys::fuzz_target!(|text: &str| {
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
