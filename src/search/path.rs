//! The canonical spellings of a path.
//!
//! No engine splits a segment at `%2F`, so an escaped slash in an id or in date math adds no action and no
//! index. It still makes another reading for `path` patterns. It also does for the route where the path
//! as sent reaches no index that the engine could have, as in `/logs%2F_search`.

use std::borrow::Cow;

use percent_encoding::percent_decode_str;
use smallvec::{SmallVec, smallvec};

/// Every way that a server may read `raw_path`, each in canonical form.
///
/// A canonical path starts with `/`, has no empty segment, and is percent-decoded except that a
/// `/` or `%` inside a segment is `%2F` or `%25`. Servers differ on whether `%2F` separates
/// segments, on whether dot segments are resolved, and on whether a segment ends at `;` as in
/// servlet containers. That makes up to eight readings, and the first does none of these.
pub(crate) fn readings(raw_path: &str) -> SmallVec<[Cow<'_, str>; 1]> {
    if has_one_spelling(raw_path) {
        return smallvec![Cow::Borrowed(raw_path)];
    }
    let mut readings = SmallVec::new();
    for (path, _) in all_spellings(raw_path) {
        let path = if path == raw_path {
            Cow::Borrowed(raw_path)
        } else {
            Cow::Owned(path)
        };
        if !readings.contains(&path) {
            readings.push(path);
        }
    }
    readings
}

/// The first of the [`readings`], which is that of the engines themselves.
pub(crate) fn first_reading(raw_path: &str) -> Cow<'_, str> {
    match has_one_spelling(raw_path) {
        true => raw_path.into(),
        false => join(split_then_decoded(raw_path), false).into(),
    }
}

/// What follows `prefix`, if a canonical path starts with all its segments.
pub(super) fn under<'a>(prefix: &str, path: &'a str) -> Option<&'a str> {
    let rest = path.strip_prefix(prefix)?;
    (rest.is_empty() || rest.starts_with('/')).then_some(rest)
}

/// Whether only a server that takes `%2F` for a separator arrives at `reading`.
pub(super) fn splits_escaped_slash(raw_path: &str, reading: &str) -> bool {
    all_spellings(raw_path).all(|(path, is_split)| is_split || path != reading)
}

/// Each with whether it was decoded before it was split.
fn all_spellings(raw_path: &str) -> impl Iterator<Item = (String, bool)> {
    let bare = raw_path.contains(';').then(|| without_parameters(raw_path));
    let bare = bare.map(|path| spellings(&path));
    [spellings(raw_path)]
        .into_iter()
        .chain(bare)
        .flatten()
        .flatten()
}

fn spellings(path: &str) -> [[(String, bool); 2]; 2] {
    let decoded = percent_decode_str(path).decode_utf8_lossy();
    [false, true].map(|resolve_dots| {
        let decoded_then_split = decoded.split('/').map(Cow::Borrowed);
        [
            (join(split_then_decoded(path), resolve_dots), false),
            (join(decoded_then_split, resolve_dots), true),
        ]
    })
}

fn split_then_decoded(path: &str) -> impl Iterator<Item = Cow<'_, str>> {
    let segments = path.split('/');
    segments.map(|segment| percent_decode_str(segment).decode_utf8_lossy())
}

fn without_parameters(path: &str) -> String {
    let segments = path
        .split('/')
        .flat_map(|segment| segment.split(';').next());
    segments.collect::<Vec<_>>().join("/")
}

fn has_one_spelling(path: &str) -> bool {
    let bytes = path.as_bytes();
    if bytes.first() != Some(&b'/') {
        return false;
    }
    let mut rest = bytes;
    while let Some(at) = rest
        .iter()
        .position(|byte| matches!(byte, b'/' | b';' | b'%'))
    {
        let after = &rest[at + 1..];
        match (rest[at], after) {
            (b'/', []) => return bytes.len() == 1,
            (
                b'/',
                [b'/', ..] | [b'.'] | [b'.', b'/', ..] | [b'.', b'.'] | [b'.', b'.', b'/', ..],
            ) => {
                return false;
            }
            (b';', _) => return false,
            (b'%', _) if !after.starts_with(b"25") => return false,
            _ => rest = after,
        }
    }
    true
}

fn join<'a>(segments: impl Iterator<Item = Cow<'a, str>>, resolve_dots: bool) -> String {
    let mut path = String::new();
    for segment in segments {
        match &*segment {
            "" => {}
            "." if resolve_dots => {}
            ".." if resolve_dots => path.truncate(path.rfind('/').unwrap_or(0)),
            text => {
                path.push('/');
                for character in text.chars() {
                    match character {
                        '/' => path.push_str("%2F"),
                        '%' => path.push_str("%25"),
                        other => path.push(other),
                    }
                }
            }
        }
    }
    if path.is_empty() {
        path.push('/');
    }
    path
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn a_canonical_path_is_borrowed() {
        for path in ["/", "/logs/_search", "/.kibana/_doc/a..b", "/100%25", "/é"] {
            assert!(matches!(readings(path)[..], [Cow::Borrowed(same)] if same == path));
        }
    }

    #[test]
    fn other_spellings_become_canonical() {
        let cases: &[(&str, &[&str])] = &[
            ("", &["/"]),
            ("a/b", &["/a/b"]),
            ("//a///b/", &["/a/b"]),
            ("/%6cogs/%5Fsearch", &["/logs/_search"]),
            ("/%C3%A9/%FF", &["/é/\u{fffd}"]),
            ("/50%/%zz", &["/50%25/%25zz"]),
            ("/a%252Fb/", &["/a%252Fb"]),
            ("/a%2fb", &["/a%2Fb", "/a/b"]),
            ("/a/./b/%2e%2E/c", &["/a/./b/../c", "/a/c"]),
            ("/../..", &["/../..", "/"]),
            ("/a;x=1/b;", &["/a;x=1/b;", "/a/b"]),
            ("/a/..;/b", &["/a/..;/b", "/a/../b", "/b"]),
            ("/a%3Bx", &["/a;x"]),
            (
                "/a/b%2Fc/../d",
                &["/a/b%2Fc/../d", "/a/b/c/../d", "/a/d", "/a/b/d"],
            ),
        ];
        for (raw, expected) in cases {
            assert_eq!(readings(raw).to_vec(), *expected, "{raw}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: RngSeed::Fixed(1),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]

        #[test]
        fn readings_are_stable_and_ignore_extra_slashes(raw in "(/|/|\\.|%2[Ff5e]|%|;|a|é|%C3){0,10}") {
            let padded = format!("/{raw}//");
            prop_assert_eq!(readings(&raw), readings(&padded));
            prop_assert_eq!(&first_reading(&raw), &readings(&raw)[0]);
            for reading in readings(&raw) {
                prop_assert_eq!(&readings(&reading)[0], &reading);
            }
        }
    }
}
