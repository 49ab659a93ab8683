mod editing;
mod every_key;
mod mistakes;
mod queues;
mod secrets;
mod spellings;
mod warnings;

use super::Policy;

const EVERY_KEY: &str = include_str!("../../../../tests/fixtures/policy-v1-every-key.toml");

#[track_caller]
fn load(text: &str) -> Policy {
    Policy::from_bytes(text.as_bytes()).unwrap_or_else(|error| panic!("{error}\n{text}"))
}

#[test]
fn the_reference_page_has_only_clean_policies() {
    let blocks: Vec<_> = include_str!("../../../../docs/policy-file.md")
        .split("```toml")
        .skip(1)
        .collect();
    assert!(!blocks.is_empty());
    for block in blocks {
        assert_eq!(load(block.split_once("```").unwrap().0).warnings(), [""; 0]);
    }
}
