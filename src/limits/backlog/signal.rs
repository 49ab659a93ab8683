use std::fmt;
use std::sync::Arc;

/// A named figure that rises as the application falls behind, with its thresholds.
///
/// ```
/// use std::sync::atomic::{AtomicU64, Ordering};
/// use tower_weir::{JobTracker, Signal};
///
/// static DISK_PERCENT: AtomicU64 = AtomicU64::new(0);
///
/// let pending = JobTracker::new()
///     .pending()
///     .delay_above(10_000)
///     .refuse_above(100_000)
///     .class("whole-index", 100, 5_000);
/// let disk = Signal::new("disk use in percent", || DISK_PERCENT.load(Ordering::Relaxed))
///     .refuse_above(95)
///     .spare("delete");
/// assert_eq!((pending.name(), disk.value()), ("jobs pending", 0));
/// ```
#[derive(Clone)]
pub struct Signal {
    name: String,
    read: Arc<dyn Fn() -> u64 + Send + Sync>,
    usual: Thresholds,
    /// `None` for a class that is spared.
    classes: Vec<(&'static str, Option<Thresholds>)>,
}

#[derive(Clone, Copy, Debug)]
struct Thresholds {
    delay: u64,
    refuse: u64,
}

/// How a write's sender and its criticality move the thresholds.
#[derive(Clone, Copy)]
pub(super) enum Treatment {
    Strict,
    Usual,
    Lenient,
}

impl Thresholds {
    /// Refusals move by the room between the two thresholds, so a lone `refuse_above` holds for all.
    fn under(self, treatment: Treatment) -> Self {
        let Self { delay, refuse } = self;
        let room = refuse.saturating_sub(delay);
        match treatment {
            Treatment::Strict if refuse != u64::MAX => Self {
                delay,
                refuse: refuse - room / 2,
            },
            Treatment::Lenient => Self {
                delay: u64::MAX,
                refuse: refuse.saturating_add(room),
            },
            Treatment::Strict | Treatment::Usual => self,
        }
    }
}

pub(super) enum Pressure {
    /// The share of the longest delay, from 0 to 1.
    Share(f64),
    Over {
        value: u64,
        threshold: u64,
    },
}

impl Signal {
    /// A signal with no thresholds yet. `read` is called for each write, so it should only load a
    /// figure that is kept up to date elsewhere.
    #[must_use]
    pub fn new(name: impl Into<String>, read: impl Fn() -> u64 + Send + Sync + 'static) -> Self {
        Self {
            name: name.into(),
            read: Arc::new(read),
            usual: Thresholds {
                delay: u64::MAX,
                refuse: u64::MAX,
            },
            classes: Vec::new(),
        }
    }

    /// Delays writes above this value. With no second threshold, the delay is longest at twice it.
    #[must_use]
    pub fn delay_above(mut self, value: u64) -> Self {
        self.usual.delay = value;
        self
    }

    /// Refuses writes above this value.
    #[must_use]
    pub fn refuse_above(mut self, value: u64) -> Self {
        self.usual.refuse = value;
        self
    }

    /// Gives a [class](crate::BacklogLayer::classify) of request thresholds of its own.
    #[must_use]
    pub fn class(mut self, class: &'static str, delay_above: u64, refuse_above: u64) -> Self {
        let (delay, refuse) = (delay_above, refuse_above);
        self.classes
            .push((class, Some(Thresholds { delay, refuse })));
        self
    }

    /// Lets a class of request pass whatever this signal reads.
    #[must_use]
    pub fn spare(mut self, class: &'static str) -> Self {
        self.classes.push((class, None));
        self
    }

    /// The name that refusals give.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// What the signal reads now.
    pub fn value(&self) -> u64 {
        (self.read)()
    }

    pub(super) fn pressure(&self, class: &str, treatment: Treatment) -> Pressure {
        let own = self.classes.iter().rfind(|(name, _)| *name == class);
        let Some(thresholds) = own.map_or(Some(self.usual), |own| own.1) else {
            return Pressure::Share(0.0);
        };
        let Thresholds { delay, refuse } = thresholds.under(treatment);
        let value = self.value();
        if value > refuse {
            let threshold = refuse;
            return Pressure::Over { value, threshold };
        }
        let span = match refuse {
            u64::MAX => delay,
            refuse => refuse.saturating_sub(delay),
        };
        Pressure::Share((value.saturating_sub(delay) as f64 / span.max(1) as f64).min(1.0))
    }
}

impl fmt::Debug for Signal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Signal")
            .field("name", &self.name)
            .field("thresholds", &self.usual)
            .field("classes", &self.classes)
            .finish()
    }
}
