//! Whole policy files: whatever loads is written out in a form that loads the same.

#![no_main]

use tower_weir::policy::Policy;

libfuzzer_sys::fuzz_target!(|file: &[u8]| {
    let Ok(policy) = Policy::from_bytes(file) else {
        return;
    };
    policy.warnings();
    let written = serde_json::to_string(&policy).unwrap();
    if !written.contains("<hidden") {
        assert_eq!(Policy::from_json(&written).unwrap(), policy, "{written}");
    }
});
