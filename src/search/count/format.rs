//! Chooses the reader for a body and feeds it decoded text.

use memchr::memmem;

use super::csv::Csv;
use super::elastic_lines::{Dialect, ElasticLines};
use super::json_batch::JsonBatch;
use super::json_lines::JsonLines;
use super::json_shapes::{self as shapes, Shape};
use super::tally_sheet::TallySheet;
use super::{BYTE_ORDER_MARK, Count, CountError};
use crate::search::{Action, BodyKind, Route};

const UNREADABLE_SUBTYPES: [&str; 5] = ["smile", "cbor", "yaml", "msgpack", "protobuf"];

#[derive(Clone)]
pub(super) struct Reader {
    format: Format,
    sheet: TallySheet,
    /// How much of a leading byte-order mark has come; `None` once past that point.
    mark_bytes: Option<usize>,
}

impl Reader {
    pub(super) fn new(
        kind: BodyKind,
        route: &Route<'_>,
        content_type: &[u8],
    ) -> Result<Self, CountError> {
        Ok(Self {
            format: Format::new(kind, content_type)?,
            sheet: TallySheet::new(route, kind.url_may_override_items()),
            mark_bytes: Some(0),
        })
    }

    pub(super) fn push(&mut self, mut text: &[u8]) -> Result<(), CountError> {
        while let (Some(seen), [byte, rest @ ..]) = (self.mark_bytes, text) {
            if *byte != BYTE_ORDER_MARK[seen] {
                self.release_partial_mark()?;
                break;
            }
            text = rest;
            self.mark_bytes = Some(seen + 1).filter(|&seen| seen < BYTE_ORDER_MARK.len());
            if self.mark_bytes.is_none() {
                self.sheet.add_bytes(BYTE_ORDER_MARK.len() as u64);
            }
        }
        self.format.push(text, &mut self.sheet)
    }

    /// Takes the bytes of an encoded body as they were sent.
    pub(super) fn push_encoded(&mut self, bytes: &[u8]) {
        if let Format::JsonLines(lines) = &mut self.format {
            lines.push_encoded(bytes);
        }
    }

    pub(super) fn finish(mut self) -> Result<Count, CountError> {
        self.release_partial_mark()?;
        let unfiled_bytes = match &mut self.format {
            Format::Lines(lines) => lines.finish(&mut self.sheet).map(|()| 0)?,
            Format::Json(json) => json.finish()?,
            Format::Csv(_) | Format::JsonLines(_) => 0,
        };
        self.format.file_rest(&mut self.sheet);
        self.sheet.add_bytes(unfiled_bytes);
        Ok(self.sheet.into_count())
    }

    pub(super) fn so_far(&self) -> Count {
        let mut sheet = self.sheet.clone();
        self.format.file_rest(&mut sheet);
        sheet.into_count()
    }

    pub(super) fn operations(&self) -> u64 {
        self.sheet.operations() + self.format.unfiled().1
    }

    pub(super) fn held_bytes(&self) -> usize {
        let line = match &self.format {
            Format::Lines(lines) => lines.held_bytes(),
            _ => 0,
        };
        self.sheet.held_bytes() + line
    }

    fn release_partial_mark(&mut self) -> Result<(), CountError> {
        let seen = self.mark_bytes.take().unwrap_or(0);
        self.format.push(&BYTE_ORDER_MARK[..seen], &mut self.sheet)
    }
}

#[derive(Clone)]
enum Format {
    Lines(ElasticLines),
    Json(JsonBatch),
    Csv(Csv),
    JsonLines(JsonLines),
}

impl Format {
    fn new(kind: BodyKind, content_type: &[u8]) -> Result<Self, CountError> {
        let media_type = content_type
            .split(|&byte| byte == b';')
            .next()
            .unwrap_or_default();
        let media_type = media_type.trim_ascii().to_ascii_lowercase();
        // Not a list of allowed types: browsers send JSON as text or as a form to avoid a preflight.
        if UNREADABLE_SUBTYPES
            .iter()
            .any(|name| memmem::find(&media_type, name.as_bytes()).is_some())
        {
            return Err(CountError::malformed(
                "a body of this Content-Type cannot be counted; send JSON or NDJSON",
            ));
        }
        let json = |shape: &'static Shape| Self::Json(JsonBatch::new(shape));
        Ok(match kind {
            BodyKind::ElasticBulk => Self::Lines(ElasticLines::new(Dialect::Bulk)),
            BodyKind::ElasticMultiSearch => Self::Lines(ElasticLines::new(Dialect::MultiSearch)),
            BodyKind::ElasticMultiSearchInUrl => {
                return Err(CountError::malformed(
                    "searches in the source parameter cannot be counted; send them as the body",
                ));
            }
            BodyKind::MeilisearchDocuments { csv_delimiter, .. }
                if media_type.starts_with(b"text/csv") =>
            {
                Self::Csv(Csv::new(csv_delimiter))
            }
            BodyKind::MeilisearchDocuments { .. } => json(&Shape::Documents),
            BodyKind::MeilisearchDeleteBatch => json(&shapes::OPERATIONS),
            BodyKind::MeilisearchMultiSearch => json(&shapes::MEILISEARCH_QUERIES),
            BodyKind::QdrantUpsert | BodyKind::QdrantUpdate | BodyKind::QdrantDelete => {
                json(&shapes::QDRANT_POINTS)
            }
            BodyKind::QdrantBatchUpdate => json(&shapes::QDRANT_OPERATIONS),
            BodyKind::QdrantSearchBatch => json(&shapes::QDRANT_SEARCHES),
            BodyKind::AlgoliaBatch => json(&shapes::ALGOLIA_BATCH),
            BodyKind::AlgoliaMultiIndexBatch => json(&shapes::ALGOLIA_MULTI_INDEX_BATCH),
            BodyKind::AlgoliaMultiQuery => json(&shapes::ALGOLIA_QUERIES),
            BodyKind::TypesenseImport { .. } => Self::JsonLines(JsonLines::new(1)),
            BodyKind::ElasticMonitoringBulk => Self::JsonLines(JsonLines::new(2)),
            BodyKind::TypesenseMultiSearch => json(&shapes::TYPESENSE_SEARCHES),
        })
    }

    /// The operations on the route's indexes that the sheet does not have yet.
    fn unfiled(&self) -> (Option<Action>, u64) {
        match self {
            Self::Lines(_) => (None, 0),
            Self::Json(json) => json.unfiled(),
            Self::Csv(csv) => (None, csv.documents()),
            Self::JsonLines(lines) => (None, lines.documents()),
        }
    }

    fn file_rest(&self, sheet: &mut TallySheet) {
        if let (action, operations @ 1..) = self.unfiled() {
            sheet.open_route_item(action, operations);
        }
    }

    fn push(&mut self, text: &[u8], sheet: &mut TallySheet) -> Result<(), CountError> {
        match self {
            Self::Lines(lines) => lines.push(text, sheet),
            Self::Json(json) => json.push(text, sheet),
            Self::JsonLines(lines) => lines.push(text, sheet),
            Self::Csv(csv) => {
                csv.push(text, sheet);
                Ok(())
            }
        }
    }
}
