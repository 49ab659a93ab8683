/// A name in which `*` stands for any text, also none.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Glob(Box<str>);

impl Glob {
    /// The error says what was expected.
    pub(crate) fn new(pattern: &str) -> Result<Self, String> {
        super::check_length(pattern)?;
        Ok(Self(pattern.into()))
    }

    pub(crate) fn as_str(&self) -> &str {
        &self.0
    }

    pub(crate) fn matches(&self, name: &str) -> bool {
        matches(&self.0, name)
    }

    /// Whether one name could match both this pattern and the other.
    pub(crate) fn overlaps(&self, other_pattern: &str) -> bool {
        if self.is_literal() {
            return matches(other_pattern, &self.0);
        }
        if !other_pattern.contains('*') {
            return self.matches(other_pattern);
        }
        // A star on each side absorbs the other's middle, so only the ends can disagree.
        let (our_start, their_start) = (prefix(&self.0), prefix(other_pattern));
        let (our_end, their_end) = (suffix(&self.0), suffix(other_pattern));
        (our_start.starts_with(their_start) || their_start.starts_with(our_start))
            && (our_end.ends_with(their_end) || their_end.ends_with(our_end))
    }

    /// The text that every matching name starts with.
    pub(crate) fn literal_prefix(&self) -> &str {
        prefix(&self.0)
    }

    /// The text that every matching name ends with.
    pub(crate) fn literal_suffix(&self) -> &str {
        suffix(&self.0)
    }

    pub(crate) fn is_literal(&self) -> bool {
        !self.0.contains('*')
    }
}

fn prefix(pattern: &str) -> &str {
    pattern.split_once('*').map_or(pattern, |(start, _)| start)
}

fn suffix(pattern: &str) -> &str {
    pattern.rsplit_once('*').map_or(pattern, |(_, end)| end)
}

fn matches(pattern: &str, name: &str) -> bool {
    let Some((start, rest)) = pattern.split_once('*') else {
        return pattern == name;
    };
    let (middle, end) = rest.rsplit_once('*').unwrap_or(("", rest));
    let Some(inner) = name
        .strip_prefix(start)
        .and_then(|name| name.strip_suffix(end))
    else {
        return false;
    };
    // The leftmost place for a piece leaves the most room for the rest: no backtracking.
    middle
        .split('*')
        .filter(|piece| !piece.is_empty())
        .try_fold(inner, |left, piece| Some(left.split_once(piece)?.1))
        .is_some()
}
