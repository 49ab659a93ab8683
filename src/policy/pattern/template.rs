use percent_encoding::percent_decode_str;

/// A path with `{name}` for a segment and `*` for any text.
#[derive(Clone, Debug)]
pub(super) struct Template {
    /// The runs between stars. Never empty.
    runs: Vec<Run>,
    /// A final `/*` is kept out of `runs`, since it also matches nothing at all: `/a/` reaches
    /// us as `/a`, and must not get round `/a/*`.
    open_ended: bool,
    longest_segment: Option<Box<str>>,
}

type Run = Vec<Piece>;

#[derive(Clone, Debug)]
enum Piece {
    Text(String),
    Capture(Box<str>),
}

impl Template {
    pub(super) fn new(pattern: &str) -> Result<Self, String> {
        if pattern.contains('?') || pattern.contains("://") {
            return Err("a path alone, with no host or query".into());
        }
        let mut segments: Vec<_> = pattern
            .split('/')
            .filter(|segment| !segment.is_empty())
            .collect();
        let mut template = Self {
            runs: vec![Run::new()],
            open_ended: false,
            longest_segment: None,
        };
        if segments
            .pop_if(|last| last.bytes().all(|byte| byte == b'*'))
            .is_some()
        {
            template.open_ended = true;
        } else if segments.is_empty() {
            template.push_text("/");
        }
        for (position, segment) in segments.into_iter().enumerate() {
            // A leading star covers the first slash too, so `*/_search` matches `/_search`.
            if position > 0 || !pattern.starts_with('*') {
                template.push_text("/");
            }
            template.push_segment(segment)?;
        }
        Ok(template)
    }

    pub(super) fn matches(&self, path: &str) -> bool {
        self.walk(path, "", &mut None).is_some()
    }

    pub(super) fn capture<'p>(&self, path: &'p str, name: &str) -> Option<&'p str> {
        let mut captured = None;
        self.walk(path, name, &mut captured)?;
        captured
    }

    pub(super) fn has_capture(&self, name: &str) -> bool {
        self.runs
            .iter()
            .flatten()
            .any(|piece| matches!(piece, Piece::Capture(own) if **own == *name))
    }

    pub(super) fn literal_prefix(&self) -> &str {
        match self.runs.first().and_then(|run| run.first()) {
            Some(Piece::Text(text)) => text,
            _ => "",
        }
    }

    pub(super) fn literal_suffix(&self) -> &str {
        match self.runs.last().and_then(|run| run.last()) {
            Some(Piece::Text(text)) if !self.open_ended => text,
            _ => "",
        }
    }

    pub(super) fn required_segment(&self) -> Option<&str> {
        self.longest_segment.as_deref()
    }

    fn push_segment(&mut self, segment: &str) -> Result<(), String> {
        if segment.contains(['{', '}']) {
            let name = segment
                .strip_prefix('{')
                .and_then(|rest| rest.strip_suffix('}'))
                .map(str::trim)
                .filter(|name| is_capture_name(name))
                .ok_or("each {name} to be a whole segment, named in letters, digits, _ and -")?;
            if self.has_capture(name) {
                return Err("each {name} only once".into());
            }
            if let Some(run) = self.runs.last_mut() {
                run.push(Piece::Capture(name.into()));
            }
            return Ok(());
        }
        for (position, text) in segment.split('*').enumerate() {
            if position > 0 {
                self.runs.push(Run::new());
            }
            self.push_text(&canonical(text));
        }
        let text = canonical(segment);
        if !segment.contains('*') && text.len() >= self.required_segment().map_or(0, str::len) {
            self.longest_segment = Some(text.into());
        }
        Ok(())
    }

    fn push_text(&mut self, text: &str) {
        let Some(run) = self.runs.last_mut() else {
            return;
        };
        match run.last_mut() {
            Some(Piece::Text(before)) => before.push_str(text),
            _ if text.is_empty() => {}
            _ => run.push(Piece::Text(text.to_owned())),
        }
    }

    /// Places each run leftmost. That leaves the most room for the rest, so none is ever moved.
    fn walk<'p>(&self, path: &'p str, name: &str, captured: &mut Option<&'p str>) -> Option<()> {
        let mut rest = path;
        for (position, run) in self.runs.iter().enumerate() {
            let is_last = position + 1 == self.runs.len();
            let latest_start = if position == 0 { 0 } else { rest.len() };
            rest = (0..=latest_start).find_map(|start| {
                let after = strip_run(run, rest.get(start..)?, name, captured)?;
                let fits =
                    !is_last || after.is_empty() || (self.open_ended && after.starts_with('/'));
                fits.then_some(after)
            })?;
        }
        Some(())
    }
}

fn strip_run<'p>(
    run: &[Piece],
    text: &'p str,
    name: &str,
    captured: &mut Option<&'p str>,
) -> Option<&'p str> {
    run.iter().try_fold(text, |rest, piece| match piece {
        Piece::Text(text) => rest.strip_prefix(text.as_str()),
        Piece::Capture(own) => {
            let (segment, after) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
            if **own == *name {
                *captured = Some(segment);
            }
            (!segment.is_empty()).then_some(after)
        }
    })
}

fn is_capture_name(name: &str) -> bool {
    !name.is_empty()
        && name
            .chars()
            .all(|c| c.is_alphanumeric() || matches!(c, '_' | '-'))
}

fn canonical(text: &str) -> String {
    percent_decode_str(text)
        .decode_utf8_lossy()
        .replace('%', "%25")
        .replace('/', "%2F")
}
