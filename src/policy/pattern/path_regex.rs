use regex::{Regex, RegexBuilder};
use regex_syntax::hir::literal::{ExtractKind, Extractor};

const MAX_COMPILED_BYTES: usize = 2 << 20;
const MAX_NESTING: u32 = 64;

/// A regular expression anchored at both ends, and the text that all its matches share.
#[derive(Clone, Debug)]
pub(super) struct PathRegex {
    pub(super) compiled: Regex,
    pub(super) prefix: Box<str>,
    pub(super) suffix: Box<str>,
}

impl PathRegex {
    pub(super) fn new(pattern: &str) -> Result<Self, String> {
        // Parsed alone first, so that `a)|(b` cannot break out of the anchors.
        let syntax = regex_syntax::ParserBuilder::new()
            .nest_limit(MAX_NESTING)
            .build()
            .parse(pattern)
            .map_err(|error| match error {
                regex_syntax::Error::Parse(error) => {
                    format!("a regular expression ({})", error.kind())
                }
                regex_syntax::Error::Translate(error) => {
                    format!("a regular expression ({})", error.kind())
                }
                _ => "a regular expression".to_owned(),
            })?;
        // The verbose-mode line end closes a trailing `#` comment, and is otherwise nothing.
        let compiled = RegexBuilder::new(&format!("\\A(?:{pattern}(?x)\n)\\z"))
            // A decoded `%0A` must not take a path past `.*`.
            .dot_matches_new_line(true)
            .size_limit(MAX_COMPILED_BYTES)
            .build()
            .map_err(|_| {
                format!(
                    "a regular expression that compiles to at most {} MiB",
                    MAX_COMPILED_BYTES >> 20
                )
            })?;

        // A common run of bytes can stop inside a character, which is then left out.
        let starts = Extractor::new().kind(ExtractKind::Prefix).extract(&syntax);
        let prefix = starts
            .longest_common_prefix()
            .unwrap_or_default()
            .utf8_chunks()
            .next();
        let ends = Extractor::new().kind(ExtractKind::Suffix).extract(&syntax);
        let suffix = ends
            .longest_common_suffix()
            .unwrap_or_default()
            .utf8_chunks()
            .last();
        let suffix = suffix.filter(|chunk| chunk.invalid().is_empty());
        Ok(Self {
            compiled,
            prefix: prefix.map_or("", |chunk| chunk.valid()).into(),
            suffix: suffix.map_or("", |chunk| chunk.valid()).into(),
        })
    }

    pub(super) fn required_segment(&self) -> Option<&str> {
        // The inner end of each may be part of a longer segment.
        let leading = self.prefix.rsplit('/').skip(1);
        let trailing = self.suffix.split('/').skip(1);
        leading
            .chain(trailing)
            .filter(|segment| !segment.is_empty())
            .max_by_key(|segment| segment.len())
    }
}
