//! Keeps credentials out of the access log. They are known by their names; no header is logged.

use percent_encoding::percent_decode_str;

use crate::text::{names_a_secret, start_of};

const MASK: &str = "<hidden>";
const MAX_URL_BYTES: usize = 2_048;

pub(super) fn url(path: &str, query: Option<&str>) -> String {
    let mut url = String::new();
    // Meilisearch and Algolia manage an API key under `/keys/THE-KEY`.
    let mut follows_keys = false;
    for piece in start_of(path, MAX_URL_BYTES).split_inclusive('/') {
        let segment = piece.trim_end_matches('/');
        let hides = follows_keys && !segment.is_empty();
        url.extend([if hides { MASK } else { segment }, &piece[segment.len()..]]);
        if !segment.is_empty() {
            follows_keys = percent_decode_str(segment).eq(*b"keys");
        }
    }
    if let Some(query) = query {
        for (position, pair) in start_of(query, MAX_URL_BYTES).split('&').enumerate() {
            url.push(if position == 0 { '?' } else { '&' });
            // Decoded and whole, since a value can be a URL or JSON with a credential in it.
            let decoded = percent_decode_str(pair).decode_utf8_lossy();
            match (secret_start(&decoded), pair.split_once('=')) {
                (None, _) => url.push_str(pair),
                (Some(_), Some((name, _))) if !name.contains(['%', ':']) => {
                    url.extend([name, "=", MASK])
                }
                (Some(_), _) => url.push_str(MASK),
            }
        }
    }
    url.truncate(start_of(&url, MAX_URL_BYTES).len());
    url
}

/// Ends at the first credential, since only a parser for the body's format could tell its end.
pub(super) fn body(start: &[u8]) -> String {
    let text = String::from_utf8_lossy(start);
    match secret_start(&text) {
        Some(start) => [&text[..start], MASK].concat(),
        None => text.into_owned(),
    }
}

/// The position after the first `name=` or `"name":` that announces a credential.
fn secret_start(text: &str) -> Option<usize> {
    let is_in_name = |it: char| it.is_ascii_alphanumeric() || matches!(it, '_' | '-');
    text.match_indices(['=', ':']).find_map(|(at, _)| {
        let before = text[..at].trim_end_matches(['"', '\'', '\\', ' ', '[', ']']);
        let name = &before[before.trim_end_matches(is_in_name).len()..];
        names_a_secret(name).then_some(at + 1)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn credentials_in_urls_are_hidden_however_they_are_spelled() {
        for (query, logged) in [
            ("q=weir&author=me&keyword=a", "q=weir&author=me&keyword=a"),
            (
                "X-Algolia-API-Key=abc&q=1",
                "X-Algolia-API-Key=<hidden>&q=1",
            ),
            ("api%5Fk%65y=abc", "<hidden>"),
            ("token[]=abc", "token[]=<hidden>"),
            ("q=1;password=abc", "q=<hidden>"),
            ("next=%2Fa%3Faccess_token%3Dabc", "next=<hidden>"),
        ] {
            assert_eq!(url("/", Some(query)), format!("/?{logged}"));
        }
        assert_eq!(
            url("/1/keys//abc/restore", None),
            "/1/keys//<hidden>/restore"
        );
    }

    #[test]
    fn a_body_ends_at_its_first_credential() {
        assert_eq!(
            body(br#"{"q":"a","apiKey" : "abc"}"#),
            r#"{"q":"a","apiKey" :<hidden>"#
        );
    }

    proptest::proptest! {
        #[test]
        fn any_url_is_cut_to_size(path in "\\PC{0,1500}", query in "[é=&%:key]{0,3000}") {
            assert!(url(&path, Some(&query)).len() <= MAX_URL_BYTES);
        }
    }
}
