//! The figures in Prometheus's text format.

use std::fmt::{self, Display, Formatter, Write};

use crate::stats::{Family, Kind, Snapshot};

pub(super) const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

pub(super) struct Exposition<'a>(pub &'a Snapshot);

impl Display for Exposition<'_> {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        self.0
            .families()
            .try_for_each(|family| write_family(out, &family))
    }
}

fn write_family(out: &mut Formatter<'_>, family: &Family<'_>) -> fmt::Result {
    let Family { metric, help, .. } = family;
    let kind = match family.kind {
        Kind::Counter => "counter",
        Kind::Gauge => "gauge",
        Kind::Histogram => "histogram",
    };
    writeln!(out, "# HELP {metric} {help}\n# TYPE {metric} {kind}")?;
    for (suffix, labels, number) in &family.samples {
        write!(out, "{metric}{suffix}")?;
        for (position, (name, value)) in labels.iter().enumerate() {
            write!(out, "{}{name}=\"", if position == 0 { '{' } else { ',' })?;
            write_escaped(out, value)?;
            out.write_char('"')?;
        }
        writeln!(out, "{} {number}", if labels.is_empty() { "" } else { "}" })?;
    }
    Ok(())
}

fn write_escaped(out: &mut Formatter<'_>, value: &str) -> fmt::Result {
    value.chars().try_for_each(|character| match character {
        '\\' => out.write_str(r"\\"),
        '"' => out.write_str(r#"\""#),
        '\n' => out.write_str(r"\n"),
        other => out.write_char(other),
    })
}
