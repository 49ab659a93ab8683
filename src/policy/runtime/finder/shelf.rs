//! Limits filed under literal text.

use smallvec::SmallVec;

use super::Candidates;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Anchor<'a> {
    Prefix(&'a str),
    Suffix(&'a str),
    Segment(&'a str),
}

#[derive(Default)]
pub(super) struct Shelf {
    all: Vec<usize>,
    prefixes: Trie,
    suffixes: Trie,
    segments: Trie,
}

impl Shelf {
    pub(super) fn file(&mut self, rule: usize, anchors: &[Anchor<'_>]) {
        self.all.push(rule);
        for anchor in anchors {
            match anchor {
                Anchor::Prefix(text) => self.prefixes.insert(text.bytes(), rule),
                Anchor::Suffix(text) => self.suffixes.insert(text.bytes().rev(), rule),
                Anchor::Segment(text) => self.segments.insert(text.bytes().chain([b'/']), rule),
            }
        }
    }

    pub(super) fn look_up(&self, text: &str, found: &mut Candidates) {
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
