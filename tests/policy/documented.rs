//! Every policy that the manual shows loads, and all its Rust is compiled.

use std::fs;
use std::path::{Path, PathBuf};

use tower_weir::policy::Policy;

fn pages() -> Vec<(PathBuf, String)> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let docs = fs::read_dir(root.join("docs"))
        .unwrap()
        .map(|entry| entry.unwrap().path());
    let files = docs
        .chain([root.join("README.md")])
        .filter(|path| path.is_file());
    files
        .map(|path| (path.clone(), fs::read_to_string(path).unwrap()))
        .collect()
}

#[test]
fn every_page_with_rust_is_a_doctest() {
    let sources = include_str!("../../src/lib.rs");
    for (page, text) in pages().iter().filter(|(_, text)| text.contains("```rust")) {
        let name = page.file_name().unwrap().to_str().unwrap();
        assert!(sources.contains(&format!("/{name}\"")), "{page:?}");
        assert!(!text.contains("```rust,ignore"), "{page:?}");
    }
}

#[test]
fn every_policy_in_the_manual_loads_with_no_warning() {
    let mut loaded = 0;
    for (page, text) in pages() {
        let blocks = text
            .split("```toml\n")
            .skip(1)
            .filter_map(|rest| rest.split("```").next());
        for block in blocks.filter(|block| !block.starts_with("[dependencies]")) {
            let policy =
                Policy::from_toml(block).unwrap_or_else(|error| panic!("{page:?}: {error}"));
            assert_eq!(policy.warnings(), [""; 0], "{page:?}");
            loaded += 1;
        }
    }
    assert!(loaded >= 5, "only {loaded} policies were found");
}
