//! Bounded sets of index names, and Elasticsearch's expressions for them.

use std::borrow::Cow;

use percent_encoding::percent_decode_str;
use smallvec::SmallVec;

/// The wildcard that reaches every index.
pub(super) const ANY: &str = "*";
pub(super) const MAX_NAMES: usize = 64;
/// No engine here allows a longer name.
pub(super) const MAX_NAME_BYTES: usize = 512;

/// Distinct index names. What does not fit becomes [`ANY`], which escapes no pattern.
#[derive(Clone, Debug, Default)]
pub(super) struct Indexes<'a> {
    names: SmallVec<[Cow<'a, str>; 2]>,
    overflowed: bool,
}

impl<'a> Indexes<'a> {
    pub(super) fn any() -> Self {
        Self::named(Cow::Borrowed(ANY))
    }

    pub(super) fn named(name: Cow<'a, str>) -> Self {
        let mut indexes = Self::default();
        indexes.add(name);
        indexes
    }

    /// The one index that a segment of a canonical path names.
    pub(super) fn from_segment(segment: &'a str) -> Self {
        Self::named(unescape(segment))
    }

    /// The indexes of the expression in a segment of a canonical path.
    pub(super) fn from_expression_segment(segment: &'a str) -> Self {
        let mut indexes = Self::default();
        indexes.add_expression(unescape(segment));
        indexes.or_any()
    }

    /// With those of the expression in another segment.
    pub(super) fn and(mut self, segment: &'a str) -> Self {
        self.add_expression(unescape(segment));
        self
    }

    pub(super) fn add(&mut self, name: Cow<'a, str>) {
        let fits = (1..=MAX_NAME_BYTES).contains(&name.len());
        let name = if fits { name } else { Cow::Borrowed(ANY) };
        if self.overflowed || self.names.contains(&name) {
            return;
        }
        if self.names.len() < MAX_NAMES {
            self.names.push(name);
        } else {
            *self = Self {
                overflowed: true,
                ..Self::any()
            };
        }
    }

    /// Adds what a comma-separated Elasticsearch expression can reach.
    pub(super) fn add_expression(&mut self, expression: Cow<'a, str>) {
        match expression {
            Cow::Borrowed(text) => targets(text).for_each(|name| self.add(name)),
            Cow::Owned(text) => targets(&text).for_each(|name| self.add(name.into_owned().into())),
        }
    }

    /// Elasticsearch reads an empty list as every index.
    pub(super) fn or_any(self) -> Self {
        if self.names.is_empty() {
            Self::any()
        } else {
            self
        }
    }

    pub(super) fn names(&self) -> &[Cow<'a, str>] {
        &self.names
    }

    pub(super) fn into_names(self) -> SmallVec<[Cow<'a, str>; 2]> {
        self.names
    }
}

fn unescape(segment: &str) -> Cow<'_, str> {
    percent_decode_str(segment).decode_utf8_lossy()
}

fn targets(expression: &str) -> impl Iterator<Item = Cow<'_, str>> {
    expression
        .split(',')
        .map(str::trim_ascii)
        .filter(|entry| !entry.is_empty())
        .filter_map(target)
}

/// Reads `[cluster:]name[::selector]`. An exclusion only narrows a request, so it is dropped.
fn target(entry: &str) -> Option<Cow<'_, str>> {
    let local = without_cluster(without_selector(entry));
    if entry.starts_with('-') || local.starts_with('-') {
        return None;
    }
    Some(
        match local
            .strip_prefix('<')
            .and_then(|rest| rest.strip_suffix('>'))
        {
            Some(template) => Cow::Owned(date_math_pattern(template)),
            None if local == "_all" => Cow::Borrowed(ANY),
            None => Cow::Borrowed(local),
        },
    )
}

fn without_selector(entry: &str) -> &str {
    ["::data", "::failures", "::*"]
        .iter()
        .find_map(|selector| entry.strip_suffix(selector))
        .unwrap_or(entry)
}

fn without_cluster(entry: &str) -> &str {
    match entry.split_once(':') {
        // A colon inside date math belongs to a format or a time zone.
        Some((cluster, name)) if !cluster.contains('<') => name,
        _ => entry,
    }
}

/// Turns `logs-{now/d}` into `logs-*`: the client chooses the date and its format.
fn date_math_pattern(template: &str) -> String {
    let mut pattern = String::new();
    let mut depth = 0_usize;
    let mut characters = template.chars();
    while let Some(character) = characters.next() {
        match character {
            '\\' => pattern.extend(characters.next().filter(|_| depth == 0)),
            '{' => {
                if depth == 0 {
                    pattern.push('*');
                }
                depth += 1;
            }
            '}' => depth = depth.saturating_sub(1),
            literal if depth == 0 => pattern.push(literal),
            _ => {}
        }
    }
    if pattern == "_all" {
        ANY.to_owned()
    } else {
        pattern
    }
}
