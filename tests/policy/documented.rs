//! Every policy that the manual shows is one that loads.

use std::fs;
use std::path::Path;

use tower_weir::policy::Policy;

#[test]
fn every_policy_in_the_manual_loads_with_no_warning() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let pages = fs::read_dir(root.join("docs"))
        .unwrap()
        .map(|entry| entry.unwrap().path());
    let mut loaded = 0;
    for page in pages
        .chain([root.join("README.md")])
        .filter(|path| path.is_file())
    {
        let text = fs::read_to_string(&page).unwrap();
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
