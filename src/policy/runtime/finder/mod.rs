//! Finds the few limits that may match a request, however many are loaded.
//!
//! Each limit is filed under literal text that any request which it matches must have: the start
//! or end of its index, host, header or tag, a part of its path, or its ranges of addresses. Of
//! those, it takes what fewest other limits share.

mod shelf;
mod wildcards;

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use ipnet::IpNet;
use smallvec::SmallVec;

use super::rule::Rule;
use super::subject::Subject;
use crate::policy::pattern::{Glob, PathPattern};
use crate::policy::spec::Match;
use shelf::{Anchor, Shelf};
use wildcards::Wildcards;

/// Positions in the list of rules.
pub(super) type Candidates = SmallVec<[usize; 16]>;

#[derive(Default)]
pub(super) struct Finder {
    /// Limits with no literal text to go by.
    always: Vec<usize>,
    shelves: BTreeMap<Field, Shelf>,
    ranges: HashMap<IpNet, Vec<usize>>,
    /// The lengths of their prefixes.
    range_bits: BTreeSet<u8>,
    pub wildcards: Wildcards,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
enum Field {
    Index,
    Path,
    Host,
    Header(String),
    Tag(String),
}

/// For each pattern of a field, any of which may match, the anchors to choose from.
type Choices<'a> = (Field, Vec<Vec<Anchor<'a>>>);

impl Finder {
    pub(super) fn new(rules: &[Rule]) -> Self {
        let enabled = rules
            .iter()
            .enumerate()
            .filter(|(_, rule)| rule.limit.enabled);
        Self {
            wildcards: Wildcards::new(
                enabled
                    .clone()
                    .map(|(at, rule)| (at, &*rule.limit.matching.index)),
            ),
            ..Self::file(
                rules,
                enabled
                    .map(|(at, rule)| (at, choices(&rule.limit.matching)))
                    .collect(),
            )
        }
    }

    /// Finds by the head alone a limit that needs a body which may name any index. Of limits that
    /// differ only in their indexes, one stands for all.
    pub(super) fn of_readers(rules: &[Rule]) -> Self {
        let mut seen = HashSet::new();
        let readers = rules.iter().enumerate().filter(|(_, rule)| {
            let (limit, matching) = (&rule.limit, &rule.limit.matching);
            let needs = (
                rule.splits_indexes(),
                rule.counts_operations(),
                &matching.action,
                rule.splits_keys(),
            );
            let paths = (&matching.path, &matching.path_regex);
            let head = (
                &matching.method,
                paths,
                &matching.host,
                &matching.tags,
                &matching.headers,
                &matching.jwt,
                &matching.ip,
            );
            limit.enabled
                && (needs.0 || needs.1 || !needs.2.is_empty() || needs.3)
                && seen.insert(format!("{:?}", (needs, head, limit.watch)))
        });
        let of_head = |(at, _): (usize, _)| {
            let mut choices = choices(&rules[at].limit.matching);
            choices.retain(|(field, _)| *field != Field::Index);
            (at, choices)
        };
        Self::file(rules, readers.map(of_head).collect())
    }

    fn file(rules: &[Rule], choices: Vec<(usize, Vec<Choices<'_>>)>) -> Self {
        let mut crowds = HashMap::new();
        for (field, patterns) in choices.iter().flat_map(|(_, fields)| fields) {
            for anchor in patterns.iter().flatten() {
                *crowds.entry((field, *anchor)).or_insert(0usize) += 1;
            }
        }

        let ranges = |at: usize| rules[at].limit.matching.ip.blocks();
        let mut range_crowds = HashMap::new();
        for range in choices.iter().flat_map(|(at, _)| ranges(*at)) {
            *range_crowds.entry(range).or_insert(0usize) += 1;
        }

        let mut finder = Self::default();
        for (at, fields) in &choices {
            let filings = fields.iter().filter_map(|(field, patterns)| {
                let crowd = |anchor: &Anchor<'_>| crowds[&(field, *anchor)];
                let rarest = patterns.iter().map(|a| a.iter().copied().min_by_key(crowd));
                let anchors: Vec<_> = rarest.collect::<Option<_>>()?;
                Some((anchors.iter().map(crowd).max()?, field, anchors))
            });
            let best = filings.min_by_key(|(crowd, ..)| *crowd);
            let by_range = ranges(*at).iter().map(|range| range_crowds[range]).max();
            if by_range.is_some_and(|crowd| best.as_ref().is_none_or(|best| crowd < best.0)) {
                for range in ranges(*at) {
                    finder.ranges.entry(*range).or_default().push(*at);
                    finder.range_bits.insert(range.prefix_len());
                }
                continue;
            }
            match best {
                Some((_, field, anchors)) => {
                    finder
                        .shelves
                        .entry(field.clone())
                        .or_default()
                        .file(*at, &anchors);
                }
                None => finder.always.push(*at),
            }
        }
        finder
    }

    /// Fills `found` in order, with no repeats. With [`by_index`](Self::by_index), a superset of the limits
    /// that match.
    #[inline]
    pub(super) fn by_head(&self, subject: &Subject<'_>, path: &str, found: &mut Candidates) {
        found.extend_from_slice(&self.always);
        if !(self.shelves.is_empty() && self.ranges.is_empty()) {
            self.look_up(subject, path, found);
        }
    }

    fn look_up(&self, subject: &Subject<'_>, path: &str, found: &mut Candidates) {
        for (field, shelf) in &self.shelves {
            let mut look_up = |text: &str| shelf.look_up(text, found);
            match field {
                Field::Index => {}
                Field::Path => look_up(path),
                Field::Host => subject.host_names().for_each(look_up),
                Field::Header(name) => subject.header_texts(name).for_each(|text| look_up(&text)),
                Field::Tag(name) => subject.tag(name).into_iter().for_each(look_up),
            }
        }
        for bits in &self.range_bits {
            let range = subject
                .address()
                .and_then(|address| IpNet::new(address, *bits).ok());
            found.extend(
                range
                    .and_then(|it| self.ranges.get(&it.trunc()))
                    .into_iter()
                    .flatten()
                    .copied(),
            );
        }
        found.sort_unstable();
        found.dedup();
    }

    pub(super) fn by_index<'a>(&self, names: impl Iterator<Item = &'a str>) -> Candidates {
        let mut found = Candidates::new();
        if let Some(shelf) = self.shelves.get(&Field::Index) {
            for name in names {
                match name.contains('*') {
                    true => self.wildcards.look_up(name, &mut found),
                    false => shelf.look_up(name, &mut found),
                }
            }
        }
        found
    }
}

fn choices(matching: &Match) -> Vec<Choices<'_>> {
    fn literal<'a>(anchors: impl IntoIterator<Item = Anchor<'a>>) -> Vec<Anchor<'a>> {
        let says_something = |anchor: &Anchor<'_>| {
            let (Anchor::Prefix(text) | Anchor::Suffix(text) | Anchor::Segment(text)) = anchor;
            !matches!(*text, "" | "/")
        };
        anchors.into_iter().filter(says_something).collect()
    }
    fn of_globs(globs: &[Glob]) -> Vec<Vec<Anchor<'_>>> {
        let ends = |glob| {
            literal([
                Anchor::Prefix(Glob::literal_prefix(glob)),
                Anchor::Suffix(glob.literal_suffix()),
            ])
        };
        globs.iter().map(ends).collect()
    }
    fn of_paths(paths: &[PathPattern]) -> Vec<Vec<Anchor<'_>>> {
        let parts = |path| {
            literal([
                Anchor::Prefix(PathPattern::literal_prefix(path)),
                Anchor::Suffix(path.literal_suffix()),
                Anchor::Segment(path.required_segment().unwrap_or_default()),
            ])
        };
        paths.iter().map(parts).collect()
    }
    let mut fields = vec![
        (Field::Path, of_paths(&matching.path)),
        (Field::Path, of_paths(&matching.path_regex)),
        (Field::Host, of_globs(&matching.host)),
        (Field::Index, of_globs(&matching.index)),
    ];
    let headers = matching.headers.iter();
    fields.extend(headers.map(|(name, globs)| (Field::Header(name.clone()), of_globs(globs))));
    let tags = matching.tags.iter();
    fields.extend(tags.map(|(name, globs)| (Field::Tag(name.clone()), of_globs(globs))));
    fields
}
