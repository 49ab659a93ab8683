//! Finds the index patterns that a name with `*` in it can reach.
//!
//! Two texts with a star in each overlap if their starts agree and their ends agree. So the patterns
//! are sorted by their starts and by their ends, and a name takes the shorter of its two lists.
//! Only a pattern with no star cares for what a name has between its stars.

use std::collections::HashMap;

use memchr::memmem;

use super::Candidates;
use crate::policy::pattern::Glob;
use crate::policy::runtime::item::{Item, Items};

/// A request with no more wildcards than this has each of them looked up.
const FEW: usize = 32;
/// The patterns that a request may try for what lies between stars: for each of its wildcards, and
/// for each pattern of the policy.
const TRIES: usize = 8;
/// Stands for any text that no pattern has there.
const OTHER: &str = "\u{10ffff}";

#[derive(Default)]
pub(crate) struct Wildcards {
    starred: ByEnds,
    literal: ByEnds,
    /// The patterns with no star in one text, and for each where it starts, and its rule.
    literals: (String, Vec<(usize, usize)>),
}

#[derive(Default)]
struct ByEnds {
    starts: Sorted,
    /// Each text backwards.
    ends: Sorted,
}

/// A text, and its rule.
type Entry = (Box<[u8]>, usize);

#[derive(Default)]
struct Sorted(Vec<Entry>);

impl Wildcards {
    pub(super) fn new<'a>(rules: impl Iterator<Item = (usize, &'a [Glob])>) -> Self {
        let mut all = Self::default();
        for (rule, glob) in rules.flat_map(|(at, globs)| globs.iter().map(move |it| (at, it))) {
            let mut lists = &mut all.starred;
            if glob.is_literal() {
                let (text, places) = &mut all.literals;
                places.push((text.len(), rule));
                text.extend([glob.as_str(), "*"]);
                lists = &mut all.literal;
            }
            lists
                .starts
                .0
                .push((glob.literal_prefix().as_bytes().into(), rule));
            lists
                .ends
                .0
                .push((backwards(glob.literal_suffix()).into(), rule));
        }
        for lists in [&mut all.starred, &mut all.literal] {
            lists.starts.0.sort_unstable();
            lists.ends.0.sort_unstable();
        }
        all
    }

    /// Adds a superset of the rules that `name` can reach.
    pub(super) fn look_up(&self, name: &str, found: &mut Candidates) {
        let (start, middle, end) = parts(name);
        let end = backwards(end);
        self.starred.look_up(start.as_bytes(), &end, found);
        match longest_piece(middle) {
            Some(piece) if start.is_empty() && end.is_empty() => found.extend(self.having(piece)),
            _ => self.literal.look_up(start.as_bytes(), &end, found),
        }
    }

    /// Makes one item of the wildcards that the patterns cannot tell apart, so that many wildcards
    /// and many patterns do not multiply.
    pub(crate) fn group(&self, items: &mut Items<'_>) {
        let is_wildcard = |item: &Item<'_>| {
            item.alias.or(item.key).is_none() && item.names().any(|it| it.contains('*'))
        };
        let count = items.iter().filter(|item| is_wildcard(item)).count();
        if count <= FEW {
            return;
        }
        let mut tries = TRIES * (count + self.starred.starts.0.len() + self.literal.starts.0.len());
        let mut positions = HashMap::new();
        for item in std::mem::take(items) {
            let Some(name) = item.index.as_deref().filter(|_| is_wildcard(&item)) else {
                items.push(item);
                continue;
            };
            let name = self.simplest_alike(name, &mut tries);
            let at = *positions
                .entry((item.action, name.clone()))
                .or_insert(items.len());
            match items.get_mut(at) {
                Some(group) => group.absorb(&item),
                None => items.push(item.with_index(Some(name))),
            }
        }
    }

    /// A name that reaches the same patterns. Once `tries` are used up, what lies between its
    /// stars is dropped, so that it may reach more.
    fn simplest_alike(&self, name: &str, tries: &mut usize) -> String {
        let (start, middle, end) = parts(name);
        let lists = [&self.starred, &self.literal];
        let longest = |shared: [usize; 2]| shared[0].max(shared[1]);
        let (start_bytes, end_bytes) = (start.as_bytes(), backwards(end));
        let known_start = longest(lists.map(|it| it.starts.longest_shared(start_bytes)));
        let known_end = longest(lists.map(|it| it.ends.longest_shared(&end_bytes)));
        let kept_start = crate::text::start_of(start, known_start);
        let kept_end = crate::text::end_of(end, known_end);
        let cut = |kept: &str, whole: &str| if kept == whole { "" } else { OTHER };
        let (start_cut, end_cut) = (cut(kept_start, start), cut(kept_end, end));

        let piece = longest_piece(middle).filter(|_| start_cut.is_empty() && end_cut.is_empty());
        let middle = match piece {
            None => "",
            Some(piece) if self.having(piece).next().is_none() => OTHER,
            Some(_) if *tries == 0 => "",
            Some(_) => {
                let mut found = Candidates::new();
                self.look_up(name, &mut found);
                *tries = tries.saturating_sub(found.len());
                middle
            }
        };
        [kept_start, start_cut, "*", middle, "*", end_cut, kept_end].concat()
    }

    /// The rules of the patterns with no star that contain `piece`.
    fn having<'a>(&'a self, piece: &'a str) -> impl Iterator<Item = usize> + 'a {
        let (text, places) = &self.literals;
        let rule_at = |offset| places[places.partition_point(|place| place.0 <= offset) - 1].1;
        memmem::find_iter(text.as_bytes(), piece).map(rule_at)
    }
}

impl ByEnds {
    fn look_up(&self, start: &[u8], end: &[u8], found: &mut Candidates) {
        let sides = [self.starts.agreeing(start), self.ends.agreeing(end)];
        let count = |runs: &&Vec<&[_]>| runs.iter().map(|run| run.len()).sum::<usize>();
        let runs = sides.iter().min_by_key(count).into_iter().flatten();
        found.extend(runs.flat_map(|run| run.iter().map(|(_, rule)| *rule)));
    }
}

impl Sorted {
    /// The texts that `text` starts with, and those that start with it.
    fn agreeing(&self, text: &[u8]) -> Vec<&[Entry]> {
        let (mut runs, mut rest) = (Vec::new(), &self.0[..]);
        for (at, byte) in text.iter().enumerate() {
            let (ended, longer) = rest.split_at(rest.partition_point(|it| it.0.len() == at));
            runs.extend((!ended.is_empty()).then_some(ended));
            rest = &longer[longer.partition_point(|it| it.0[at] < *byte)..];
            rest = &rest[..rest.partition_point(|it| it.0[at] == *byte)];
            if rest.is_empty() {
                break;
            }
        }
        runs.push(rest);
        runs
    }

    /// The most bytes at the start of `text` that one of the texts has too.
    fn longest_shared(&self, text: &[u8]) -> usize {
        let at = self.0.partition_point(|it| *it.0 < *text);
        let neighbours = self.0.iter().skip(at.saturating_sub(1)).take(2);
        let shared = |other: &[u8]| other.iter().zip(text).take_while(|(a, b)| a == b).count();
        neighbours.map(|it| shared(&it.0)).max().unwrap_or(0)
    }
}

/// What comes before the first star, between the stars, and after the last.
fn parts(name: &str) -> (&str, &str, &str) {
    let (start, rest) = name.split_once('*').unwrap_or((name, ""));
    let (middle, end) = rest.rsplit_once('*').unwrap_or(("", rest));
    (start, middle, end)
}

fn longest_piece(middle: &str) -> Option<&str> {
    let longest = middle.split('*').max_by_key(|piece| piece.len());
    longest.filter(|piece| !piece.is_empty())
}

fn backwards(text: &str) -> Vec<u8> {
    text.bytes().rev().collect()
}
