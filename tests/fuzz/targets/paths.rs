//! Paths and patterns through a whole policy: a doubled slash never changes the verdict.

#![no_main]

use std::convert::Infallible;

use futures_util::FutureExt;
use http::{Request, Response};
use serde_json::json;
use tower::{Layer, ServiceExt};
use tower_weir::policy::{Policy, PolicyLayer};

const ENGINES: [&str; 5] = [
    "elasticsearch",
    "meilisearch",
    "qdrant",
    "algolia",
    "typesense",
];

libfuzzer_sys::fuzz_target!(|input: &str| {
    let [choice, target, path, index] = input.splitn(4, '|').collect::<Vec<_>>()[..] else {
        return;
    };
    let choice = usize::from(choice.bytes().next().unwrap_or(0));
    let policy = json!({"engine": ENGINES[choice % 5], "limits": {
        "path": {"match": {"path": path}, "per": "index", "rate": "0/s"},
        "index": {"match": {"index": index}, "max_body": 0},
    }});
    let Ok(policy) = Policy::from_json(&policy.to_string()) else {
        return;
    };
    let inner = tower::service_fn(async |_| Ok::<_, Infallible>(Response::new(())));
    let service = PolicyLayer::new(policy).unwrap().layer(inner);
    let status = |target: String| {
        let method = ["GET", "POST", "PUT", "DELETE"][choice / 5 % 4];
        let request = Request::builder()
            .method(method)
            .uri(target)
            .version(http::Version::HTTP_2);
        let answer = service
            .clone()
            .oneshot(request.body(String::from("{}")).ok()?);
        Some(answer.now_or_never().unwrap().unwrap().status())
    };
    // After a dot segment, servers differ on what an empty one means.
    let plain = status(format!("/{target}"));
    if !target.contains(['.', '%']) {
        assert_eq!(plain, status(format!("//{target}")));
    }
});
