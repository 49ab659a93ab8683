//! The orders in which flows, or their parents, go next and are pushed out.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use super::Ticket;
use super::flow_state::{Group, Tag};

/// Members `M` compete only with those of the same scope `S`.
#[derive(Debug)]
pub(super) struct Ranking<S, M> {
    /// For each group, by tag and then by the newest waiter.
    turns: [BTreeSet<(S, Tag, Ticket, M)>; 4],
    /// By how many wait, and then by how old the oldest is.
    lengths: BTreeSet<(S, usize, Reverse<Ticket>, M)>,
}

/// Where a member with waiters stands.
#[derive(Clone, Copy, Debug)]
pub(super) struct Filing {
    /// The groups that it is in. A flow is in one, and a parent in those of its flows.
    pub groups: [bool; 4],
    pub tag: Tag,
    pub newest: Ticket,
    /// How many can be pushed out, and the oldest of them.
    pub arrivals: Option<(usize, Ticket)>,
}

impl<S: Copy + Ord, M: Copy + Ord + Default> Ranking<S, M> {
    pub(super) fn file(&mut self, scope: S, member: M, filing: Filing) {
        for (turns, _) in self.turns.iter_mut().zip(filing.groups).filter(|it| it.1) {
            turns.insert((scope, filing.tag, filing.newest, member));
        }
        if let Some((len, oldest)) = filing.arrivals {
            self.lengths.insert((scope, len, Reverse(oldest), member));
        }
    }

    pub(super) fn unfile(&mut self, scope: S, member: M, filing: Filing) {
        for (turns, _) in self.turns.iter_mut().zip(filing.groups).filter(|it| it.1) {
            turns.remove(&(scope, filing.tag, filing.newest, member));
        }
        if let Some((len, oldest)) = filing.arrivals {
            self.lengths.remove(&(scope, len, Reverse(oldest), member));
        }
    }

    /// The member with the lowest tag. Among equals it is the one that has waited longest, or with
    /// `prefers_newest` the one that asked last.
    pub(super) fn first(&self, scope: S, group: Group, prefers_newest: bool) -> Option<(Tag, M)> {
        let turns = &self.turns[group.index()];
        let mut first = turns.range((scope, 0, 0, M::default())..).next()?;
        if prefers_newest && turns.len() > 1 {
            let equals = ..(first.0, first.1, Ticket::MAX, M::default());
            first = turns.range(equals).next_back()?;
        }
        (first.0 == scope).then_some((first.1, first.3))
    }

    /// The member with the most waiting: how many, the oldest of them, and which it is.
    pub(super) fn longest(&self, scope: S) -> Option<(usize, Ticket, M)> {
        let before_next_scope = ..(scope, usize::MAX, Reverse(0), M::default());
        let &(of, len, Reverse(oldest), member) =
            self.lengths.range(before_next_scope).next_back()?;
        (of == scope).then_some((len, oldest, member))
    }

    /// The members, of all scopes, that have waiters who can be pushed out.
    pub(super) fn len(&self) -> usize {
        self.lengths.len()
    }

    #[cfg(all(test, not(weir_loom)))]
    pub(super) fn is_empty(&self) -> bool {
        self.lengths.is_empty() && self.turns.iter().all(BTreeSet::is_empty)
    }
}

impl<S, M> Default for Ranking<S, M> {
    fn default() -> Self {
        Self {
            turns: Default::default(),
            lengths: BTreeSet::new(),
        }
    }
}
