//! Sums operations and bytes by index and action.

use std::borrow::Cow;
use std::collections::HashMap;
use std::mem;

use smallvec::SmallVec;

use super::{Cause, Count, Tally};
use crate::search::indexes::ANY;
use crate::search::{Action, Route};

/// Past this a body is refused: under a wildcard, the rest would escape their own allowances.
const MAX_INDEXES: usize = 4096;
const MAX_ITEMS_WITH_KEYS: usize = 256;
/// About what an index takes beside its name, with the spare room in its two tables.
const ROW_BYTES: usize = 160;
/// Holds items that name no index. They go to the route's indexes once, at the end.
const ROUTE_ROW: usize = 0;

#[derive(Clone, Copy)]
struct Sum {
    action: Action,
    operations: u64,
    bytes: u64,
}

#[derive(Clone)]
pub(super) struct TallySheet {
    route_indexes: Vec<String>,
    route_action: Action,
    /// An item that names its index counts for the route's too.
    adds_route_indexes: bool,
    row_of_index: HashMap<String, usize>,
    rows: Vec<SmallVec<[Sum; 1]>>,
    /// The latest item, which takes all bytes until the next one opens.
    open: Sum,
    open_rows: SmallVec<[usize; 2]>,
    operations: u64,
    /// One for each item that brings an API key.
    with_keys: Vec<(String, Self)>,
    held_bytes: usize,
}

impl TallySheet {
    pub(super) fn new(route: &Route<'_>, url_may_override_items: bool) -> Self {
        let mut route_indexes: Vec<_> = route.indexes.iter().map(|name| name.to_string()).collect();
        if route_indexes.is_empty() {
            route_indexes.push(ANY.to_owned());
        }
        let adds_route_indexes = url_may_override_items && route_indexes != [ANY];
        Self::empty(route_indexes, route.action, adds_route_indexes)
    }

    fn empty(route_indexes: Vec<String>, route_action: Action, adds_route_indexes: bool) -> Self {
        Self {
            adds_route_indexes,
            route_indexes,
            route_action,
            row_of_index: HashMap::new(),
            rows: vec![SmallVec::new()],
            open: Sum {
                action: route_action,
                operations: 0,
                bytes: 0,
            },
            open_rows: SmallVec::new(),
            operations: 0,
            with_keys: Vec::new(),
            held_bytes: 0,
        }
    }

    /// The sheet for one item that brings its own API key.
    pub(super) fn for_key(&mut self, key: String) -> Result<&mut Self, Cause> {
        if self.with_keys.len() == MAX_ITEMS_WITH_KEYS {
            return Err("more than 256 searches have an API key of their own; split them");
        }
        let names = self.route_indexes.clone();
        self.held_bytes += key.len() + names.iter().map(String::len).sum::<usize>() + 8 * ROW_BYTES;
        let sheet = Self::empty(names, self.route_action, self.adds_route_indexes);
        self.with_keys.push((key, sheet));
        Ok(&mut self.with_keys.last_mut().expect("it was just added").1)
    }

    pub(super) fn operations(&self) -> u64 {
        self.operations + self.with_keys.len() as u64
    }

    pub(super) fn held_bytes(&self) -> usize {
        self.held_bytes
    }

    /// Starts an item. With no `indexes` or no `action`, it has the route's.
    pub(super) fn open_item(
        &mut self,
        indexes: &[Cow<'_, str>],
        action: Option<Action>,
        operations: u64,
    ) -> Result<(), Cause> {
        self.open_route_item(action, operations);
        if !indexes.is_empty() {
            self.open_rows.clear();
            for index in indexes {
                let row = self.row(index);
                self.open_rows.push(row);
            }
            if self.adds_route_indexes && self.route_indexes != indexes {
                self.open_rows.push(ROUTE_ROW);
            }
        }
        if self.row_of_index.len() > MAX_INDEXES {
            return Err("the body names more than 4096 indexes; split it");
        }
        Ok(())
    }

    /// Starts an item on the route's indexes.
    pub(super) fn open_route_item(&mut self, action: Option<Action>, operations: u64) {
        self.close_item();
        self.open.action = action.unwrap_or(self.route_action);
        self.open.operations = operations;
        self.operations += operations;
        self.open_rows.push(ROUTE_ROW);
    }

    /// Charges the open item, or the first one if none has opened yet.
    pub(super) fn add_bytes(&mut self, bytes: u64) {
        self.open.bytes += bytes;
    }

    pub(super) fn into_count(mut self) -> Count {
        let operations = self.operations().max(1);
        match self.with_keys.first_mut() {
            _ if !self.open_rows.is_empty() => {}
            Some((_, first)) => first.add_bytes(self.open.bytes),
            None => self.open_route_item(None, 1),
        }
        self.close_item();
        let route_indexes = mem::take(&mut self.route_indexes);
        for sum in mem::take(&mut self.rows[ROUTE_ROW]) {
            self.open = sum;
            self.open_rows = route_indexes.iter().map(|index| self.row(index)).collect();
            self.close_item();
        }
        let mut indexes: Vec<_> = self.row_of_index.into_iter().collect();
        indexes.sort_unstable();
        let mut tallies = Vec::with_capacity(indexes.len());
        for (index, row) in indexes {
            tallies.extend(self.rows[row].iter().map(|sum| Tally {
                index: index.clone(),
                action: sum.action,
                key: None,
                operations: sum.operations,
                bytes: sum.bytes,
            }));
        }
        for (key, sheet) in self.with_keys {
            let with_key = |tally| Tally {
                key: Some(key.clone()),
                ..tally
            };
            tallies.extend(sheet.into_count().tallies.into_iter().map(with_key));
        }
        Count {
            tallies,
            operations,
        }
    }

    fn row(&mut self, index: &str) -> usize {
        if let Some(&row) = self.row_of_index.get(index) {
            return row;
        }
        let row = self.rows.len();
        self.rows.push(SmallVec::new());
        self.held_bytes += index.len() + ROW_BYTES;
        self.row_of_index.insert(index.to_owned(), row);
        row
    }

    /// Each index of the item gets all its operations and an equal share of its bytes.
    fn close_item(&mut self) {
        while let Some(row) = self.open_rows.pop() {
            let bytes = self.open.bytes / (self.open_rows.len() as u64 + 1);
            self.open.bytes -= bytes;
            let sums = &mut self.rows[row];
            match sums.iter_mut().find(|sum| sum.action == self.open.action) {
                Some(sum) => {
                    sum.operations += self.open.operations;
                    sum.bytes += bytes;
                }
                None => sums.push(Sum { bytes, ..self.open }),
            }
        }
    }
}
