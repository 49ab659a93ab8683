//! Splits `_bulk` and `_msearch` bodies into header lines, which are parsed, and the lines that
//! follow them, which are only measured.

use std::mem;

use memchr::memchr;

use super::elastic_header::{bulk_action, search_indexes};
use super::tally_sheet::TallySheet;
use super::{BYTE_ORDER_MARK, Cause, CountError};
use crate::search::Action;

const MAX_HEADER_BYTES: usize = 64 * 1024;

#[derive(Clone, Copy)]
pub(super) enum Dialect {
    Bulk,
    MultiSearch,
}

#[derive(Clone, Copy)]
enum Due {
    Header,
    Payload,
    /// A blank header is a search only if something follows it.
    PayloadOfBlankHeader {
        bytes: u64,
    },
}

#[derive(Clone)]
pub(super) struct ElasticLines {
    dialect: Dialect,
    due: Due,
    line: u64,
    /// The start of a line to parse that a chunk boundary has cut.
    partial: Vec<u8>,
    /// Some versions skip an empty first line of a multi-search, and so take our payloads for
    /// headers. Payloads are then parsed too, to be sure that they name no index.
    pairing_is_ambiguous: bool,
}

impl ElasticLines {
    pub(super) fn new(dialect: Dialect) -> Self {
        Self {
            dialect,
            due: Due::Header,
            line: 1,
            partial: Vec::new(),
            pairing_is_ambiguous: false,
        }
    }

    pub(super) fn push(
        &mut self,
        mut text: &[u8],
        sheet: &mut TallySheet,
    ) -> Result<(), CountError> {
        while !text.is_empty() {
            let newline = memchr(b'\n', text);
            let (piece, rest) = text.split_at(newline.map_or(text.len(), |at| at + 1));
            self.read(piece, newline.is_some(), sheet)
                .map_err(|cause| CountError::on_line(self.line, cause))?;
            self.line += u64::from(newline.is_some());
            text = rest;
        }
        Ok(())
    }

    pub(super) fn held_bytes(&self) -> usize {
        self.partial.capacity()
    }

    pub(super) fn finish(&mut self, sheet: &mut TallySheet) -> Result<(), CountError> {
        if !self.partial.is_empty() {
            self.read(&[], true, sheet)
                .map_err(|cause| CountError::on_line(self.line, cause))?;
        }
        if let Due::PayloadOfBlankHeader { bytes } = self.due {
            sheet.add_bytes(bytes);
        }
        Ok(())
    }

    fn read(&mut self, piece: &[u8], ends_line: bool, sheet: &mut TallySheet) -> Result<(), Cause> {
        if let Due::PayloadOfBlankHeader { bytes } = self.due {
            sheet.open_route_item(Some(Action::Search), 1);
            sheet.add_bytes(bytes);
            self.due = Due::Payload;
        }
        if matches!(self.due, Due::Payload) && !self.pairing_is_ambiguous {
            sheet.add_bytes(piece.len() as u64);
            if ends_line {
                self.due = Due::Header;
            }
            return Ok(());
        }
        if self.partial.len() + piece.len() > MAX_HEADER_BYTES {
            return Err(match self.due {
                Due::Header => "an action or header line is longer than 64 KiB",
                _ => AMBIGUOUS,
            });
        }
        if ends_line && self.partial.is_empty() {
            return self.parse(piece, sheet);
        }
        self.partial.extend_from_slice(piece);
        if ends_line {
            let line = mem::take(&mut self.partial);
            self.parse(&line, sheet)?;
        }
        Ok(())
    }

    fn parse(&mut self, line: &[u8], sheet: &mut TallySheet) -> Result<(), Cause> {
        let bytes = line.len() as u64;
        // The server parses each line afresh, so each may start with a mark.
        let json = line
            .strip_prefix(BYTE_ORDER_MARK)
            .unwrap_or(line)
            .trim_ascii();
        self.due = match (self.dialect, self.due) {
            (Dialect::Bulk, _) if json.is_empty() => Due::Header,
            (Dialect::Bulk, _) => {
                let (action, indexes) = bulk_action(json)?;
                sheet.open_item(indexes.names(), Some(action), 1)?;
                if action == Action::Delete {
                    Due::Header
                } else {
                    Due::Payload
                }
            }
            (Dialect::MultiSearch, Due::Header) if json.is_empty() => {
                self.pairing_is_ambiguous |= self.line == 1 && line == b"\n";
                self.due = Due::PayloadOfBlankHeader { bytes };
                return Ok(());
            }
            (Dialect::MultiSearch, Due::Header) => {
                sheet.open_item(search_indexes(json)?.names(), Some(Action::Search), 1)?;
                Due::Payload
            }
            (Dialect::MultiSearch, _) if json.is_empty() => Due::Header,
            (Dialect::MultiSearch, _) => match search_indexes(json) {
                Ok(indexes) if indexes.names().is_empty() => Due::Header,
                _ => return Err(AMBIGUOUS),
            },
        };
        sheet.add_bytes(bytes);
        Ok(())
    }
}

const AMBIGUOUS: Cause = "after an empty first line, this may be a header or a search; start the body with a header such as {}";
