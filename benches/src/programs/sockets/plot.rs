//! Draws the fairness run as SVG: the latency of each search that was served.

use std::fmt::Write;

use crate::fairness::{END, FLOOD, Sample};

const POLITE: &str = "#1769aa";
const FLOODING: &str = "#d9822b";

pub fn draw(samples: &[Sample]) -> String {
    let x = |seconds: f64| 70.0 + 680.0 * seconds / END;
    // From 3 ms to 10 s.
    let y = |latency: f64| 310.0 - 250.0 * (latency.clamp(0.003, 10.0).log10() + 2.523) / 3.523;
    let mut svg = String::from(
        "<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 780 360' font-family='sans-serif' \
         font-size='13'><rect width='780' height='360' fill='#fff'/>\n",
    );
    let mut add = |element: String| writeln!(svg, "{element}").unwrap();
    let text = |x: f64, y: f64, anchor: &str, fill: &str, text: &str| {
        format!("<text x='{x:.0}' y='{y:.0}' text-anchor='{anchor}' fill='{fill}'>{text}</text>")
    };

    let (left, width) = (x(FLOOD.start), x(FLOOD.end) - x(FLOOD.start));
    add(format!(
        "<rect x='{left:.0}' y='60' width='{width:.0}' height='250' fill='#f6f1ea'/>"
    ));
    add(text(
        left + width / 2.0,
        303.0,
        "middle",
        "#666",
        "one key sends ten times the capacity",
    ));
    for (latency, label) in [
        (0.01, "10 ms"),
        (0.1, "100 ms"),
        (1.0, "1 s"),
        (10.0, "10 s"),
    ] {
        add(format!(
            "<path d='M70 {:.0}H750' stroke='#ddd'/>",
            y(latency)
        ));
        add(text(62.0, y(latency) + 4.0, "end", "#333", label));
    }
    for second in (0..=END as u32).step_by(5) {
        add(text(
            x(second.into()),
            330.0,
            "middle",
            "#333",
            &format!("{second} s"),
        ));
    }
    add(text(
        410.0,
        350.0,
        "middle",
        "#333",
        "time sent; each dot is the latency of a served search",
    ));

    for (polite, name, colour, row) in [
        (false, "flooding key", FLOODING, 42.0),
        (true, "polite keys", POLITE, 22.0),
    ] {
        let own = samples.iter().filter(|sample| sample.polite == polite);
        let served = own.clone().filter(|sample| sample.served);
        let legend = format!(
            "● {name}: {} of {} served",
            served.clone().count(),
            own.count()
        );
        add(text(70.0, row, "start", colour, &legend));
        let dots =
            served.map(|sample| format!("M{:.0} {:.0}h0", x(sample.sent), y(sample.latency)));
        let dots: String = dots.collect();
        add(format!(
            "<path d='{dots}' stroke='{colour}' stroke-width='3' stroke-linecap='round'/>"
        ));
    }
    svg + "</svg>\n"
}
