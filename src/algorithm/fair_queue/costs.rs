//! What requests cost: usually, and for one key. No one declares it, so it is learned.
//!
//! Fair turns are not enough against a key whose queries take a hundred times as long. It is served
//! whenever no one else waits, soon has every slot, and cheap requests then wait for a long query
//! to end. So *expensive* keys are kept out of as many slots as cheap requests have lately used. So are
//! large requests, and the further requests of a key whose first has not ended yet.
//!
//! A key is expensive if its requests take over about 8 times the typical one and 2.5 times the mean, or if it
//! has finished none for 8 times the mean. A critical request never is, and the slots that are kept free can go to a
//! less critical one. A key's large requests have a share of their own, and its small ones pass them. A policy knows
//! a request's operations only if some limit counts them.

use crate::algorithm::Nanos;

/// The requests that the mean of all, and that of a key, mostly rests on.
const MEMORY: f64 = 64.0;
const OWN_MEMORY: f64 = 8.0;
/// A key is expensive at this many times the typical request...
const EXPENSIVE: f64 = 8.0;
/// ...if it also stands this far above the mean. Where all keys mix cache hits and misses, none does.
const ABOVE_MEAN: f64 = 2.5;
/// Cheap requests get this much more than they have used, so that their share can grow.
const HEADROOM: f64 = 1.1;
/// A window of their use lasts this many requests, or this many times the mean.
const WINDOW: u32 = 256;
/// They are live with this many in those windows, and the last within as many times the mean.
const LIVE: u32 = 16;

#[derive(Debug, Default)]
pub(super) struct Costs {
    samples: f64,
    mean: f64,
    /// The mean of the logarithms, which a few long requests hardly move.
    log_mean: f64,
    cheap: CheapUse,
}

/// The slot time of keys that are not expensive, in the last window and in this one.
#[derive(Debug, Default)]
struct CheapUse {
    number: u64,
    starts: [Nanos; 2],
    time: [f64; 2],
    requests: [u32; 2],
    last_end: Nanos,
}

#[derive(Debug, Default)]
pub(super) struct OwnCosts {
    samples: f64,
    mean: f64,
    /// Since when it has had slots and finished nothing.
    pub quiet_since: Nanos,
    /// Its part in the cheap use, as of the window with this number.
    cheap: (u64, [f64; 2]),
}

fn average(mean: &mut f64, samples: f64, value: f64) {
    *mean += (value - *mean) / samples;
}

/// A float's bits are its logarithm to within 6%, but for a scale and an offset, which a mean keeps.
fn log(value: f64) -> f64 {
    value.to_bits() as i64 as f64
}

fn exp(log: f64) -> f64 {
    f64::from_bits(log as i64 as u64)
}

impl Costs {
    pub(super) fn mean(&self) -> Option<f64> {
        (self.samples > 0.0).then_some(self.mean)
    }

    pub(super) fn note(&mut self, cost: f64) {
        self.samples = MEMORY.min(self.samples + 1.0);
        average(&mut self.mean, self.samples, cost);
    }

    /// A request of `own` has ended after `took`.
    #[inline]
    pub(super) fn note_time(&mut self, own: &mut OwnCosts, took: f64, now: Nanos) {
        self.note(took);
        average(&mut self.log_mean, self.samples, log(took.max(1.0)));
        own.note(took);
        own.quiet_since = now;
    }

    #[inline]
    pub(super) fn note_cheap_use(&mut self, own: &mut OwnCosts, slot_time: f64, now: Nanos) {
        self.roll(now);
        self.cheap.requests[1] += 1;
        self.cheap.last_end = now;
        self.cheap.time[1] += slot_time;
        own.cheap = (self.cheap.number, self.cheap.part_of(own));
        own.cheap.1[1] += slot_time;
    }

    /// Counts a cheap request that got no slot. By use alone, too few slots would look like enough.
    pub(super) fn note_cheap_loss(&mut self, own: &mut OwnCosts, slots: u64, now: Nanos) {
        if self.samples > 0.0 {
            self.note_cheap_use(own, exp(self.log_mean) * slots as f64, now);
        }
    }

    /// A key that has turned expensive is not kept out of slots for its own sake.
    pub(super) fn disown(&mut self, own: &mut OwnCosts) {
        let parts = self.cheap.part_of(own);
        for (time, part) in self.cheap.time.iter_mut().zip(parts) {
            *time = (*time - part).max(0.0);
        }
        own.cheap.1 = [0.0; 2];
    }

    /// How long the key's next request will probably take.
    pub(super) fn estimate(&self, own: &OwnCosts, is_running: bool, now: Nanos) -> f64 {
        let known = match own.is_known() {
            true => own.mean,
            false => own.mean.max(self.mean),
        };
        known.max(own.quiet_for(is_running, now)).max(1.0)
    }

    /// A key that finishes nothing shows itself long before its first request has ended.
    #[inline]
    pub(super) fn is_expensive(&self, own: &OwnCosts, is_running: bool, now: Nanos) -> bool {
        let quiet = own.quiet_for(is_running, now);
        (self.samples > 0.0 && quiet > EXPENSIVE * self.mean) || self.is_long(own.mean)
    }

    #[inline]
    pub(super) fn is_long(&self, took: f64) -> bool {
        let stands_out = took > ABOVE_MEAN * self.mean && took > EXPENSIVE * exp(self.log_mean);
        self.samples > 0.0 && stands_out
    }

    /// Whether cheap requests have just been ending, so that more are about to come.
    #[inline]
    pub(super) fn is_cheap_use_live(&self, now: Nanos) -> bool {
        let age = now.saturating_sub(self.cheap.last_end) as f64;
        self.cheap.requests.iter().sum::<u32>() >= LIVE && age < f64::from(LIVE) * self.mean
    }

    /// The slots that cheap requests need.
    pub(super) fn reserve(&mut self, now: Nanos) -> u64 {
        self.roll(now);
        let span = now.saturating_sub(self.cheap.starts[0]).max(1) as f64;
        let load = (self.cheap.time[0] + self.cheap.time[1]) / span;
        // Too few slots would starve them for as long as an expensive request lasts, so doubt is on their side.
        let doubt = 2.0 / f64::from(self.cheap.requests.iter().sum::<u32>().max(1)).sqrt();
        // Less than this is what rounding has left of a key that was disowned.
        (HEADROOM.max(1.0 + doubt) * load - 1e-6).ceil() as u64
    }

    #[inline]
    fn roll(&mut self, now: Nanos) {
        let (cheap, longest) = (&mut self.cheap, f64::from(WINDOW) * self.mean);
        let age = now.saturating_sub(cheap.starts[1]) as f64;
        if cheap.number == 0 || age > 2.0 * longest {
            // The request in hand began about this long ago.
            let start = now.saturating_sub(self.mean as Nanos);
            *cheap = CheapUse {
                number: cheap.number + 2,
                starts: [start; 2],
                ..CheapUse::default()
            };
        } else if cheap.requests[1] >= WINDOW || age > longest {
            *cheap = CheapUse {
                number: cheap.number + 1,
                starts: [cheap.starts[1], now],
                time: [cheap.time[1], 0.0],
                requests: [cheap.requests[1], 0],
                ..*cheap
            };
        }
    }
}

impl CheapUse {
    fn part_of(&self, own: &OwnCosts) -> [f64; 2] {
        match self.number - own.cheap.0 {
            0 => own.cheap.1,
            1 => [own.cheap.1[1], 0.0],
            _ => [0.0; 2],
        }
    }
}

impl OwnCosts {
    /// For a key that is thought to be like those of `self`, until a request of its own has ended.
    pub(super) fn as_guess(&self) -> Self {
        Self {
            mean: self.mean,
            ..Self::default()
        }
    }

    pub(super) fn is_known(&self) -> bool {
        self.samples > 0.0
    }

    #[inline]
    pub(super) fn note(&mut self, took: f64) {
        self.samples = OWN_MEMORY.min(self.samples + 1.0);
        average(&mut self.mean, self.samples, took);
    }

    fn quiet_for(&self, is_running: bool, now: Nanos) -> f64 {
        match is_running {
            true => now.saturating_sub(self.quiet_since) as f64,
            false => 0.0,
        }
    }
}
