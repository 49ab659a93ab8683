//! What became of each request, and the figures that follow from it.

use std::ops::Range;

use http::StatusCode;

/// One attempt. A retry has a record of its own.
#[derive(Clone, Debug, Default)]
pub struct Record {
    /// The scenario's own label for a kind of client.
    pub group: usize,
    pub is_retry: bool,
    pub work: f64,
    pub sent: f64,
    /// When it reached the backend.
    pub entered: Option<f64>,
    /// When its work began to run, if that has ended.
    pub started: Option<f64>,
    /// When its client had the whole answer, or gave up.
    pub left: f64,
    /// `None` if its client gave up.
    pub status: Option<StatusCode>,
}

impl Record {
    pub fn served(&self) -> bool {
        self.status.is_some_and(|status| status.is_success())
    }

    /// How long its client waited, if it was served.
    pub fn latency(&self) -> Option<f64> {
        self.served().then_some(self.left - self.sent)
    }
}

/// The share of the workers' time, within a span, that went into answers which clients got.
pub fn goodput(records: &[Record], workers: usize, span: Range<f64>) -> f64 {
    let served = records.iter().filter(|record| record.served());
    let within = |record: &Record| {
        let started = record.started?;
        let overlap = record.left.min(span.end) - started.max(span.start);
        (overlap > 0.0).then(|| record.work * overlap / (record.left - started))
    };
    let done = served.filter_map(within).fold(0.0, |sum, work| sum + work);
    done / (workers as f64 * (span.end - span.start))
}

/// The share of `records` that pass `test`; NaN if there are none.
pub fn share<'a>(records: impl Iterator<Item = &'a Record>, test: fn(&Record) -> bool) -> f64 {
    let count = |(passed, all), record| (passed + f64::from(test(record)), all + 1.0);
    let (passed, all) = records.fold((0.0, 0.0), count);
    passed / all
}

/// The value below which `share` of the samples lie; NaN if there are none.
pub fn percentile(samples: impl Iterator<Item = f64>, share: f64) -> f64 {
    let mut samples: Vec<f64> = samples.collect();
    samples.sort_by(f64::total_cmp);
    let rank = (samples.len() as f64 * share).ceil() as usize;
    *samples.get(rank.saturating_sub(1)).unwrap_or(&f64::NAN)
}
