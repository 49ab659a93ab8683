//! A measured figure beside its target.

use std::fmt;

#[derive(Clone, Debug)]
pub struct Figure {
    pub name: String,
    value: f64,
    unit: &'static str,
    target: f64,
    more_is_better: bool,
}

/// A figure that has no target yet.
pub struct Measured(Figure);

impl Figure {
    pub fn of(name: String, value: f64, unit: &'static str) -> Measured {
        Measured(Self {
            name,
            value,
            unit,
            target: 0.0,
            more_is_better: false,
        })
    }

    pub fn percent(name: String, share: f64) -> Measured {
        Self::of(name, 100.0 * share, "%")
    }

    /// By how much the target is met. Below zero it is missed, as it is if nothing was measured.
    pub fn margin(&self) -> f64 {
        match self.value - self.target {
            over if over.is_nan() => f64::NEG_INFINITY,
            over if self.more_is_better => over,
            over => -over,
        }
    }

    /// For a figure of `Limits::automatic()`: the one of the same name by hand, and this one with
    /// its own target, if it has one. It may lose five points of goodput, and no polite client.
    pub fn beside<'a>(&self, by_hand: &'a [Self]) -> (&'a Self, Option<Self>) {
        let by_hand = by_hand.iter().find(|it| it.name == self.name).unwrap();
        let target = match self.unit {
            "%" if self.name.contains("goodput") => Some(by_hand.value - 5.0),
            "%" if self.name.ends_with("served") => Some(self.target),
            _ => None,
        };
        (
            by_hand,
            target.map(|target| Self {
                target,
                ..self.clone()
            }),
        )
    }

    pub fn measured(&self) -> String {
        format!("{:.2}{}", self.value, self.unit)
    }

    pub fn target(&self) -> String {
        let sign = if self.more_is_better { '≥' } else { '≤' };
        format!(
            "{sign} {}{}",
            (self.target * 100.0).round() / 100.0,
            self.unit
        )
    }
}

impl Measured {
    pub fn at_least(self, target: f64) -> Figure {
        Figure {
            more_is_better: true,
            ..self.at_most(target)
        }
    }

    pub fn at_most(self, target: f64) -> Figure {
        Figure { target, ..self.0 }
    }
}

impl fmt::Display for Figure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{}: {} (target: {})",
            self.name,
            self.measured(),
            self.target()
        )
    }
}
