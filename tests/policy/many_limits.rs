//! The index over many limits finds what a plain scan of them finds.

use tower_weir::policy::RequestInfo;

use crate::harness::{App, Random};

/// Few and alike, so that patterns share their beginnings and their ends.
const WORDS: &[&str] = &["a", "b", "ab", "ba", "aab", "a-b"];

/// Each field's alternatives: path, path as a regular expression, index, host and tag.
type Fields = [Vec<String>; 5];

fn glob(random: &mut Random) -> String {
    let shape = random.pick(&["1", "1", "1*", "*1", "1*2", "*1*", "*"]);
    let shape = shape.replace('1', random.pick(WORDS));
    shape.replace('2', random.pick(WORDS))
}

fn path(random: &mut Random, segment: fn(&mut Random) -> String) -> String {
    let segments = 0..=random.below(3);
    segments.map(|_| format!("/{}", segment(random))).collect()
}

fn word(random: &mut Random) -> String {
    random.pick(WORDS).into()
}

fn fits(pattern: &str, text: &str) -> bool {
    match pattern.split_once('*') {
        None => pattern == text,
        Some((start, rest)) => text
            .strip_prefix(start)
            .is_some_and(|text| (0..=text.len()).any(|at| fits(rest, &text[at..]))),
    }
}

/// Whether some name fits both patterns.
fn overlap(a: &str, b: &str) -> bool {
    let rest = |text: &'_ str| text.get(1..).map(str::to_owned);
    match (a.chars().next(), b.chars().next()) {
        (Some('*'), _) => overlap(&a[1..], b) || rest(b).is_some_and(|b| overlap(a, &b)),
        (_, Some('*')) => overlap(b, a),
        (Some(x), Some(y)) => x == y && overlap(&a[1..], &b[1..]),
        (x, y) => x == y,
    }
}

/// A path pattern's last `/*` may also be nothing at all.
fn fits_path(pattern: &str, path: &str) -> bool {
    let parent = pattern.strip_suffix("/*");
    fits(pattern, path) || parent.is_some_and(|parent| fits_path(parent, path))
}

fn scan(fields: &Fields, [path, index, host, tag]: &[String; 4]) -> bool {
    let tests: [&dyn Fn(&String) -> bool; 5] = [
        &|pattern| fits_path(pattern, path),
        &|pattern| fits(pattern, path),
        &|pattern| index.split(',').any(|index| overlap(pattern, index)),
        &|pattern| fits(pattern, host),
        &|pattern| fits(pattern, tag),
    ];
    let mut fields = fields.iter().zip(tests);
    fields.all(|(patterns, test)| patterns.is_empty() || patterns.iter().any(test))
}

fn random_fields(random: &mut Random) -> Fields {
    std::array::from_fn(|field| {
        let count = random.pick(&[0, 0, 0, 0, 1, 1, 2]);
        let pattern = |_| match field {
            0 | 1 => path(random, glob),
            _ => glob(random),
        };
        (0..count).map(pattern).collect()
    })
}

fn toml(name: usize, fields: &Fields) -> String {
    let mut text = format!("[limits.l{name:03}]\nrate = '9999/s'\n");
    let keys = ["path", "path_regex", "index", "host", "tags.t"];
    for (key, patterns) in keys.iter().zip(fields).filter(|(_, p)| !p.is_empty()) {
        let line = format!("match.{key} = {patterns:?}\n");
        text += &match *key {
            "path_regex" => line.replace('*', ".*"),
            _ => line,
        };
    }
    text
}

#[tokio::test]
async fn the_limits_that_apply_are_those_that_a_scan_finds() {
    let mut found = 0;
    for seed in 0..6 {
        let random = &mut Random(seed);
        let limits: Vec<_> = (0..150).map(|_| random_fields(random)).collect();
        let text = limits
            .iter()
            .enumerate()
            .map(|(at, fields)| toml(at, fields));
        let app = App::of(App::new(&text.collect::<String>()).layer.describe(|head| {
            let info = RequestInfo::new().tag("t", head.header("tag").unwrap());
            info.indexes(head.header("index").unwrap().split(','))
        }));
        for _ in 0..150 {
            let index = match random.below(3) {
                0 => glob(random),
                1 => word(random),
                _ => word(random) + "," + &word(random),
            };
            let parts = [path(random, word), index, word(random), word(random)];
            let [path, index, host, tag] = &parts;
            let request = format!("GET {path} index={index} host={host} tag={tag}");

            let applied = app.applied(&*request).await;
            for (at, fields) in limits.iter().enumerate() {
                let applies = applied.contains(&format!("l{at:03}"));
                assert_eq!(applies, scan(fields, &parts), "{request}\n{fields:?}");
            }
            found += applied.len();
        }
    }
    assert!(found > 9_000, "too few matches to prove much: {found}");
}
