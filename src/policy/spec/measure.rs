//! What a limit can measure, and how each measure is read, written and set in code.

use super::builder::set_quota;
use super::quantity::{Unit, parse_integer, size_text};
use super::read::{Field, Section};
use super::table::Table;
use super::{LimitBuilder, PolicyError};
use crate::Quota;
use crate::settings::is_spelling_of;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Measure {
    Rate(Quota),
    Operations(Quota),
    Throughput(Quota),
    Download(Quota),
    Concurrency(Concurrency),
    ConcurrentOperations(u64),
    MaxBody(u64),
    MaxOperations(u64),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Concurrency {
    Fixed(u64),
    Adaptive {
        time_body: bool,
        heed_overload: bool,
    },
}

/// What a measure counts of a request.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Counts {
    Requests,
    Operations,
    /// Those of each item, where the limit tells items apart.
    Bytes,
    /// The bytes of the whole body.
    Body,
    /// Nothing until the response goes out.
    Download,
}

/// How a measure limits, as far as the rules of the document care.
#[derive(Clone, Copy)]
pub(super) enum Shape {
    Bucket(Quota),
    /// `None` if their number is not fixed.
    Slots(Option<u64>),
    /// Of one request alone.
    Cap,
}

/// The keys that make a measure, and then those that only add to one.
pub(super) const KEYS: (&[&str], &[&str]) = (
    &[
        "rate",
        "operations",
        "throughput",
        "download",
        "concurrency",
        "concurrent_operations",
        "max_body",
        "max_operations",
    ],
    &[
        "burst",
        "operations_burst",
        "throughput_burst",
        "download_burst",
        "time_body",
        "heed_overload",
    ],
);

impl Measure {
    pub(super) fn read_all(section: &Section<'_>) -> Result<Vec<Self>, PolicyError> {
        let quota = |key, burst_key, unit| section.quota(key, burst_key, unit);
        let count = |key| section.get(key, Field::count);
        let measures = [
            quota("rate", "burst", Unit::Count)?.map(Self::Rate),
            quota("operations", "operations_burst", Unit::Count)?.map(Self::Operations),
            quota("throughput", "throughput_burst", Unit::Bytes)?.map(Self::Throughput),
            quota("download", "download_burst", Unit::Bytes)?.map(Self::Download),
            concurrency(section)?.map(Self::Concurrency),
            count("concurrent_operations")?.map(Self::ConcurrentOperations),
            section.get("max_body", Field::size)?.map(Self::MaxBody),
            count("max_operations")?.map(Self::MaxOperations),
        ];
        Ok(measures.into_iter().flatten().collect())
    }

    pub(super) fn write(self, table: Table) -> Table {
        let key = self.key();
        match self {
            Self::Rate(quota) => table.quota(key, "burst", Some(quota), Unit::Count),
            Self::Operations(quota) => {
                table.quota(key, "operations_burst", Some(quota), Unit::Count)
            }
            Self::Throughput(quota) => {
                table.quota(key, "throughput_burst", Some(quota), Unit::Bytes)
            }
            Self::Download(quota) => table.quota(key, "download_burst", Some(quota), Unit::Bytes),
            Self::Concurrency(Concurrency::Adaptive {
                time_body,
                heed_overload,
            }) => table
                .optional(key, Some("adaptive"))
                .optional("time_body", time_body.then_some(true))
                .optional("heed_overload", heed_overload.then_some(true)),
            Self::Concurrency(Concurrency::Fixed(count))
            | Self::ConcurrentOperations(count)
            | Self::MaxOperations(count) => table.optional(key, Some(count)),
            Self::MaxBody(bytes) => table.optional(key, Some(size_text(bytes))),
        }
    }

    pub(crate) fn key(self) -> &'static str {
        match self {
            Self::Rate(_) => "rate",
            Self::Operations(_) => "operations",
            Self::Throughput(_) => "throughput",
            Self::Download(_) => "download",
            Self::Concurrency(_) => "concurrency",
            Self::ConcurrentOperations(_) => "concurrent_operations",
            Self::MaxBody(_) => "max_body",
            Self::MaxOperations(_) => "max_operations",
        }
    }

    pub(crate) fn counts(self) -> Counts {
        match self {
            Self::Rate(_) | Self::Concurrency(_) => Counts::Requests,
            Self::Operations(_) | Self::ConcurrentOperations(_) | Self::MaxOperations(_) => {
                Counts::Operations
            }
            Self::Throughput(_) => Counts::Bytes,
            Self::Download(_) => Counts::Download,
            Self::MaxBody(_) => Counts::Body,
        }
    }

    pub(crate) fn quota(self) -> Option<Quota> {
        match self.shape() {
            Shape::Bucket(quota) => Some(quota),
            Shape::Slots(_) | Shape::Cap => None,
        }
    }

    /// The most that one request can have, if that is fixed.
    pub(crate) fn most(self) -> Option<u64> {
        match (self, self.shape()) {
            (Self::MaxBody(most) | Self::MaxOperations(most), _) => Some(most),
            (_, Shape::Slots(slots)) => slots,
            _ => self.quota().map(|quota| quota.max_burst()),
        }
    }

    pub(super) fn shape(self) -> Shape {
        match self {
            Self::Rate(quota)
            | Self::Operations(quota)
            | Self::Throughput(quota)
            | Self::Download(quota) => Shape::Bucket(quota),
            Self::Concurrency(Concurrency::Fixed(count)) | Self::ConcurrentOperations(count) => {
                Shape::Slots(Some(count))
            }
            Self::Concurrency(Concurrency::Adaptive { .. }) => Shape::Slots(None),
            Self::MaxBody(_) | Self::MaxOperations(_) => Shape::Cap,
        }
    }
}

fn concurrency(section: &Section<'_>) -> Result<Option<Concurrency>, PolicyError> {
    let flag = |key| Ok::<_, PolicyError>(section.get(key, Field::flag)?.unwrap_or(false));
    let adaptive = Concurrency::Adaptive {
        time_body: flag("time_body")?,
        heed_overload: flag("heed_overload")?,
    };
    let parse = |text: &str| match is_spelling_of(text, "adaptive") {
        true => Some(adaptive),
        false => parse_integer(text)?.try_into().ok().map(Concurrency::Fixed),
    };
    let what = r#"a whole number, 0 or more, or "adaptive""#;
    let concurrency = section.get("concurrency", |field| field.parsed(what, parse))?;
    for key in ["time_body", "heed_overload"] {
        if let Some(field) = section.field(key)
            && concurrency != Some(adaptive)
            && flag(key)?
        {
            return Err(field.error(r#"expected `concurrency = "adaptive"` beside it"#));
        }
    }
    Ok(concurrency)
}

impl LimitBuilder {
    setters! {
        /// Caps the requests in flight.
        concurrency(requests: u64) ["concurrency"] = requests;
        /// Has an adaptive limit time requests to the end of the response body. Default: false.
        time_body(to_the_end: bool) ["time_body"] = to_the_end;
        /// Has an adaptive limit take the service's own 429 or 503 as overload. Default: false.
        heed_overload(heed: bool) ["heed_overload"] = heed;
        /// Caps the operations in flight.
        concurrent_operations(operations: u64) ["concurrent_operations"] = operations;
        /// Caps the body of one request.
        max_body(bytes: u64) ["max_body"] = bytes;
        /// Caps the operations in one request.
        max_operations(operations: u64) ["max_operations"] = operations;
    }

    /// Limits requests. The quota sets `burst` too.
    pub fn rate(mut self, quota: Quota) -> Self {
        set_quota(&mut self.tree, "rate", "burst", quota, Unit::Count);
        self
    }

    /// Limits operations, such as the documents of a bulk request.
    pub fn operations(mut self, quota: Quota) -> Self {
        set_quota(
            &mut self.tree,
            "operations",
            "operations_burst",
            quota,
            Unit::Count,
        );
        self
    }

    /// Limits the bytes of request bodies.
    pub fn throughput(mut self, quota: Quota) -> Self {
        set_quota(
            &mut self.tree,
            "throughput",
            "throughput_burst",
            quota,
            Unit::Bytes,
        );
        self
    }

    /// Limits the bytes of response bodies.
    pub fn download(mut self, quota: Quota) -> Self {
        set_quota(
            &mut self.tree,
            "download",
            "download_burst",
            quota,
            Unit::Bytes,
        );
        self
    }

    /// Caps the requests in flight at a number that follows the latency.
    pub fn adaptive_concurrency(mut self) -> Self {
        *self.tree.slot(&["concurrency"]) = "adaptive".into();
        self
    }
}
