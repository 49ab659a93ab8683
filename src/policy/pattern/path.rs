use super::path_regex::PathRegex;
use super::template::Template;

/// A test of a whole canonical path.
///
/// A canonical path has a leading `/` and no empty segments, and is percent-decoded except that
/// `/` and `%` inside a segment stay `%2F` and `%25`.
#[derive(Clone)]
pub(crate) struct PathPattern {
    source: Box<str>,
    kind: Kind,
}

#[derive(Clone)]
enum Kind {
    Template(Template),
    Regex(PathRegex),
}

impl std::fmt::Debug for PathPattern {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.source.fmt(f)
    }
}

impl PathPattern {
    /// `{name}` captures a segment and `*` is any text. The error says what was expected.
    pub(crate) fn new(pattern: &str) -> Result<Self, String> {
        super::check_length(pattern)?;
        Ok(Self {
            source: pattern.into(),
            kind: Kind::Template(Template::new(pattern)?),
        })
    }

    /// Named groups capture. The error says what was expected.
    pub(crate) fn regex(pattern: &str) -> Result<Self, String> {
        super::check_length(pattern)?;
        Ok(Self {
            source: pattern.into(),
            kind: Kind::Regex(PathRegex::new(pattern)?),
        })
    }

    /// The pattern as it was written.
    pub(crate) fn as_str(&self) -> &str {
        &self.source
    }

    pub(crate) fn matches(&self, path: &str) -> bool {
        match &self.kind {
            Kind::Template(template) => template.matches(path),
            Kind::Regex(regex) => regex.compiled.is_match(path),
        }
    }

    /// The text captured under `name`, if the path matches.
    pub(crate) fn capture<'p>(&self, path: &'p str, name: &str) -> Option<&'p str> {
        match &self.kind {
            Kind::Template(template) => template.capture(path, name),
            Kind::Regex(regex) => Some(regex.compiled.captures(path)?.name(name)?.as_str()),
        }
    }

    pub(crate) fn has_capture(&self, name: &str) -> bool {
        match &self.kind {
            Kind::Template(template) => template.has_capture(name),
            Kind::Regex(regex) => regex
                .compiled
                .capture_names()
                .any(|group| group == Some(name)),
        }
    }

    /// Text that every matching path starts with. May be empty.
    pub(crate) fn literal_prefix(&self) -> &str {
        match &self.kind {
            Kind::Template(template) => template.literal_prefix(),
            Kind::Regex(regex) => &regex.prefix,
        }
    }

    /// Text that every matching path ends with. May be empty.
    pub(crate) fn literal_suffix(&self) -> &str {
        match &self.kind {
            Kind::Template(template) => template.literal_suffix(),
            Kind::Regex(regex) => &regex.suffix,
        }
    }

    /// The longest whole segment that every matching path is known to have.
    pub(crate) fn required_segment(&self) -> Option<&str> {
        match &self.kind {
            Kind::Template(template) => template.required_segment(),
            Kind::Regex(regex) => regex.required_segment(),
        }
    }
}

impl PartialEq for PathPattern {
    fn eq(&self, other: &Self) -> bool {
        self.source == other.source
            && std::mem::discriminant(&self.kind) == std::mem::discriminant(&other.kind)
    }
}
