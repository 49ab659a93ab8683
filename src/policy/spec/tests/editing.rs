use std::cell::Cell;
use std::fs;
use std::path::PathBuf;

use tempfile::TempDir;

use super::{EVERY_KEY, load};
use crate::policy::spec::{Limit, Policy, PolicyError, edit_file};

fn file_with(content: impl AsRef<[u8]>) -> (TempDir, PathBuf) {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("policy");
    fs::write(&path, content).unwrap();
    (folder, path)
}

fn add(policy: &mut Policy, name: &str) -> Result<(), PolicyError> {
    policy
        .insert_limit(name, Limit::builder().concurrency(1).build()?)
        .map(drop)
}

fn changed_into(text: &str, wanted: &Policy) -> String {
    let (_folder, path) = file_with(text);
    let change = |policy: &mut Policy| {
        policy.clone_from(wanted);
        Ok(())
    };
    edit_file(&path, &change).unwrap_or_else(|error| panic!("{error}\n{text}\n{wanted:?}"));
    fs::read_to_string(path).unwrap()
}

const COMMENTED: &str = r#"# Heading

# About a
[limits.a]
rate  =  '60 / Minute'  # agreed
watch = true  # on trial
match = { index = "x" }

[limits.b]
concurrency = 2

[memory] # guard
"#;

#[test]
fn only_what_changed_is_rewritten() {
    for (old, new) in [
        ("watch = true", "watch = false"),
        ("'60 / Minute'", "\"5/s\""),
        ("index = \"x\"", "index = \"x\", host = \"h\""),
        ("concurrency = 2\n", "concurrency = 2\nmax_wait = \"1s\"\n"),
        (
            "\n[memory]",
            "\n[limits.c]\nmatch = { path = \"/c\" }\nrate = \"1/s\"\n\n[memory]",
        ),
        (
            "# About a\n[limits.a]\nrate  =  '60 / Minute'  # agreed\nwatch = true  # on trial\nmatch = { index = \"x\" }\n\n",
            "",
        ),
    ] {
        let expected = COMMENTED.replace(old, new);
        assert_eq!(changed_into(COMMENTED, &load(&expected)), expected);
    }
    let first = "# Nothing yet\n[limits.a]\nconcurrency = 1\n";
    assert_eq!(changed_into("# Nothing yet", &load(first)), first);
}

#[test]
fn a_heading_outlives_the_key_below_it() {
    for rest in ["enabled = false\n", "[memory]\n", ""] {
        let text = format!("# Heading\n\nengine = 'qdrant'\n{rest}");
        assert_eq!(
            changed_into(&text, &load(rest)),
            format!("# Heading\n\n{rest}")
        );
    }
}

#[test]
fn any_layout_can_become_any_policy() {
    let layouts = [
        "",
        "{}",
        EVERY_KEY,
        COMMENTED,
        "[connections]\n[limits]\n[clients]",
        "engine = 'qdrant'\nconnections.max = 1\nlimits.a.rate = '1/s'\nlimits.a.burst = 1\nmemory.factor = 2",
        "limits = { a = { rate = '2/s', burst = 1, match.tags.plan = 'x' } }\nresponse = { format = 'json' }",
        "[limits.a]\nmax_body = 1\nfair_by = 'ip'\n[limits.a.match]\n[limits.a.weights]",
        r#"{"memory": null, "clients": null, "limits": {"a": {"rate": "1/s", "match": null}}}"#,
    ];
    for from in layouts {
        for to in layouts.map(load) {
            let text = changed_into(from, &to);
            assert_eq!(
                (load(&text), text.starts_with('{')),
                (to, from.starts_with('{'))
            );
        }
    }
}

#[test]
fn json_keeps_its_order_spelling_and_encoding() {
    let saved = |enabled: &str| -> Vec<u8> {
        let text = format!(
            "\u{feff}{{\r\n\t\"enabled\": {enabled},\r\n\t\"engine\": \"Qdrant\"\r\n}}\r\n"
        );
        text.encode_utf16().flat_map(u16::to_le_bytes).collect()
    };
    let (_folder, path) = file_with(saved("true"));
    edit_file(&path, &|policy| {
        policy.enabled = false;
        Ok(())
    })
    .unwrap();
    assert_eq!(fs::read(path).unwrap(), saved("false"));
}

#[test]
fn a_failure_leaves_the_file_alone() {
    for (text, name) in [("engine = 'none'", "a"), ("", "a,b")] {
        let (folder, path) = file_with(text);
        assert!(
            !edit_file(&path, &|policy| add(policy, name))
                .unwrap_err()
                .is_io()
        );
        assert_eq!(fs::read_to_string(&path).unwrap(), text);
        assert!(
            edit_file(&folder.path().join("missing"), &|_| Ok(()))
                .unwrap_err()
                .is_io()
        );
    }
}

#[test]
fn concurrent_changes_are_all_kept() {
    let (_folder, path) = file_with("");
    std::thread::scope(|scope| {
        for n in 0..8 {
            let path = &path;
            scope.spawn(move || edit_file(path, &|policy| add(policy, &format!("l{n}"))).unwrap());
        }
    });
    assert_eq!(Policy::from_file(path).unwrap().limits.len(), 8);
}

#[test]
fn an_edit_made_meanwhile_is_kept() {
    let (folder, path) = file_with("");
    let is_first = Cell::new(true);
    let policy = edit_file(&path, &|policy| {
        if is_first.replace(false) {
            fs::write(&path, "limits.by-hand.max_body = 1").unwrap();
        }
        add(policy, "a")
    });
    assert_eq!(policy.unwrap().limits.len(), 2);
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1);
}

#[cfg(unix)]
#[test]
fn links_and_permissions_stay() {
    use std::os::unix::fs::{PermissionsExt, symlink};
    let (folder, path) = file_with("");
    let link = folder.path().join("link");
    symlink(&path, &link).unwrap();
    fs::set_permissions(&path, PermissionsExt::from_mode(0o640)).unwrap();
    edit_file(&link, &|policy| add(policy, "a")).unwrap();
    assert!(link.is_symlink() && Policy::from_file(&path).unwrap().limit("a").is_some());
    assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o640);

    fs::set_permissions(&path, PermissionsExt::from_mode(0o440)).unwrap();
    assert!(
        edit_file(&link, &|policy| add(policy, "b"))
            .unwrap_err()
            .is_io()
    );
}
