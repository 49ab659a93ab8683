//! Counts the records of a CSV body, with the quoting rules of Meilisearch's reader.

use super::tally_sheet::TallySheet;

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    BetweenRecords,
    FieldStart,
    Unquoted,
    Quoted,
    /// The end of a quoted field, or the first half of an escaped quote.
    AfterQuote,
}

#[derive(Clone)]
pub(super) struct Csv {
    delimiter: u8,
    state: State,
    records: u64,
}

impl Csv {
    pub(super) fn new(delimiter: u8) -> Self {
        Self {
            delimiter,
            state: State::BetweenRecords,
            records: 0,
        }
    }

    pub(super) fn push(&mut self, text: &[u8], sheet: &mut TallySheet) {
        sheet.add_bytes(text.len() as u64);
        for &byte in text {
            if self.state == State::BetweenRecords {
                if matches!(byte, b'\r' | b'\n') {
                    continue;
                }
                self.records += 1;
                self.state = State::FieldStart;
            }
            self.state = match (self.state, byte) {
                (State::Quoted, b'"') => State::AfterQuote,
                (State::Quoted, _) | (State::FieldStart | State::AfterQuote, b'"') => State::Quoted,
                _ if byte == self.delimiter => State::FieldStart,
                (_, b'\r' | b'\n') => State::BetweenRecords,
                _ => State::Unquoted,
            };
        }
    }

    /// The first record names the columns.
    pub(super) fn documents(&self) -> u64 {
        self.records.saturating_sub(1)
    }
}
