//! Finds the few limits that may match a request, however many are loaded.
//!
//! Each limit is filed under literal text that any request which it matches must have: the start
//! or end of its index, host or tag, or a part of its path. Of those, it takes what fewest other
//! limits share.

use std::collections::{BTreeMap, HashMap};

use smallvec::SmallVec;

use super::rule::Rule;
use super::subject::Subject;
use crate::policy::pattern::{Glob, PathPattern};
use crate::policy::spec::Match;

/// Positions in the list of rules.
pub(super) type Candidates = SmallVec<[usize; 16]>;

#[derive(Default)]
pub(super) struct Finder {
    /// Limits with no literal text to go by.
    always: Vec<usize>,
    shelves: BTreeMap<Field, Shelf>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
enum Field {
    Index,
    Path,
    Host,
    Tag(String),
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Anchor<'a> {
    Prefix(&'a str),
    Suffix(&'a str),
    Segment(&'a str),
}

#[derive(Default)]
struct Shelf {
    all: Vec<usize>,
    prefixes: Trie,
    suffixes: Trie,
    segments: Trie,
}

/// For each pattern of a field, any of which may match, the anchors to choose from.
type Choices<'a> = (Field, Vec<Vec<Anchor<'a>>>);

impl Finder {
    pub(super) fn new(rules: &[Rule]) -> Self {
        let enabled = rules
            .iter()
            .enumerate()
            .filter(|(_, rule)| rule.limit.enabled);
        let choices: Vec<_> = enabled
            .map(|(at, rule)| (at, choices(&rule.limit.matching)))
            .collect();
        let mut crowds = HashMap::new();
        for (field, patterns) in choices.iter().flat_map(|(_, fields)| fields) {
            for anchor in patterns.iter().flatten() {
                *crowds.entry((field, *anchor)).or_insert(0usize) += 1;
            }
        }

        let mut finder = Self::default();
        for (at, fields) in &choices {
            let filings = fields.iter().filter_map(|(field, patterns)| {
                let crowd = |anchor: &Anchor<'_>| crowds[&(field, *anchor)];
                let rarest = patterns.iter().map(|a| a.iter().copied().min_by_key(crowd));
                let anchors: Vec<_> = rarest.collect::<Option<_>>()?;
                Some((anchors.iter().map(crowd).max()?, field, anchors))
            });
            match filings.min_by_key(|(crowd, ..)| *crowd) {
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

    /// In order, with no repeats. A superset of the limits that match.
    pub(super) fn candidates<'a>(
        &self,
        subject: &Subject<'_>,
        path: &str,
        indexes: impl Iterator<Item = &'a str> + Clone,
    ) -> Candidates {
        let mut found = Candidates::from_slice(&self.always);
        for (field, shelf) in &self.shelves {
            let mut look_up = |text: &str| shelf.look_up(text, &mut found);
            match field {
                Field::Index if indexes.clone().any(|index| index.contains('*')) => {
                    found.extend_from_slice(&shelf.all);
                }
                Field::Index => indexes.clone().for_each(look_up),
                Field::Path => look_up(path),
                Field::Host => subject.host_names().for_each(look_up),
                Field::Tag(name) => subject.tag(name).into_iter().for_each(look_up),
            }
        }
        found.sort_unstable();
        found.dedup();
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
    let tags = matching.tags.iter();
    fields.extend(tags.map(|(name, globs)| (Field::Tag(name.clone()), of_globs(globs))));
    fields
}

impl Shelf {
    fn file(&mut self, rule: usize, anchors: &[Anchor<'_>]) {
        self.all.push(rule);
        for anchor in anchors {
            match anchor {
                Anchor::Prefix(text) => self.prefixes.insert(text.bytes(), rule),
                Anchor::Suffix(text) => self.suffixes.insert(text.bytes().rev(), rule),
                Anchor::Segment(text) => self.segments.insert(text.bytes().chain([b'/']), rule),
            }
        }
    }

    fn look_up(&self, text: &str, found: &mut Candidates) {
        self.prefixes.collect(text.bytes(), found);
        self.suffixes.collect(text.bytes().rev(), found);
        if !self.segments.nodes.is_empty() {
            let mut in_segments = Candidates::new();
            for segment in text.split('/') {
                self.segments
                    .collect(segment.bytes().chain([b'/']), &mut in_segments);
                // A path that repeats a segment must not multiply the list.
                if in_segments.len() > self.all.len() {
                    return found.extend_from_slice(&self.all);
                }
            }
            found.append(&mut in_segments);
        }
    }
}

#[derive(Default)]
struct Trie {
    nodes: Vec<Node>,
}

#[derive(Default)]
struct Node {
    children: SmallVec<[(u8, u32); 2]>,
    rules: Vec<usize>,
}

impl Node {
    fn child(&self, byte: u8) -> Option<usize> {
        let child = self.children.iter().find(|(label, _)| *label == byte);
        child.map(|(_, node)| *node as usize)
    }
}

impl Trie {
    fn insert(&mut self, text: impl Iterator<Item = u8>, rule: usize) {
        if self.nodes.is_empty() {
            self.nodes.push(Node::default());
        }
        let end = text.fold(0, |at, byte| {
            self.nodes[at].child(byte).unwrap_or_else(|| {
                let new = self.nodes.len();
                self.nodes[at].children.push((byte, new as u32));
                self.nodes.push(Node::default());
                new
            })
        });
        self.nodes[end].rules.push(rule);
    }

    /// Adds the rules filed under any prefix of `text`.
    fn collect(&self, text: impl Iterator<Item = u8>, found: &mut Candidates) {
        let mut node = self.nodes.first();
        for byte in text {
            node = node.and_then(|node| self.nodes.get(node.child(byte)?));
            let Some(node) = node else { return };
            if !node.rules.is_empty() {
                found.extend_from_slice(&node.rules);
            }
        }
    }
}
