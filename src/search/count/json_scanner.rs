//! A JSON tokenizer that is fed chunks. serde_json can only pull its input, and keeps whole strings.
//!
//! It is strict about structure. It does not check the spelling of numbers and literals, or
//! strings that nobody asked for: those cannot change a count.

use std::borrow::Cow;

use memchr::memchr2;

use super::{Cause, CountError};

const MAX_DEPTH: usize = 256;
/// Room for an API key that holds filters, and for the longest index name with every byte escaped.
const MAX_KEPT_BYTES: usize = 8 << 10;
const NOT_JSON: Cause = "expected strict JSON";

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Container {
    Object,
    Array,
}

/// The start of a value, or a whole scalar.
pub(super) enum Value<'a> {
    Open(Container),
    /// `None` if too long to keep, or not wanted.
    String(Option<&'a str>),
    Null,
    OtherScalar,
}

pub(super) trait Listener {
    /// Whether to keep the text of a key or string that starts now.
    fn wants_text(&self) -> bool;
    fn key(&mut self, key: Option<&str>);
    fn value(&mut self, value: Value<'_>) -> Result<(), Cause>;
    /// `offset` is that of the byte after the closing bracket.
    fn close(&mut self, offset: u64) -> Result<(), Cause>;
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Value,
    ValueOrClose,
    Key,
    KeyOrClose,
    Colon,
    CommaOrClose,
    InString { is_key: bool, escaped: bool },
    InLiteral,
}

/// Accepts any number of top-level values, as in NDJSON.
#[derive(Clone)]
pub(super) struct Scanner {
    state: State,
    open: Vec<Container>,
    /// The current string as written, while `keeping`.
    kept: Vec<u8>,
    keeping: bool,
    line: u64,
    offset: u64,
}

impl Scanner {
    pub(super) fn new() -> Self {
        Self {
            state: State::Value,
            open: Vec::new(),
            kept: Vec::new(),
            keeping: false,
            line: 1,
            offset: 0,
        }
    }

    pub(super) fn push(
        &mut self,
        mut text: &[u8],
        listener: &mut impl Listener,
    ) -> Result<(), CountError> {
        while let Some(&byte) = text.first() {
            let used = match self.state {
                State::InString { is_key, escaped } => self.string(text, is_key, escaped, listener),
                State::InLiteral => Ok(self.literal(text)),
                _ => self.punctuation(byte, listener).map(|()| 1),
            }
            .map_err(|cause| CountError::on_line(self.line, cause))?;
            self.offset += used as u64;
            text = &text[used..];
        }
        Ok(())
    }

    /// Returns the length of the text.
    pub(super) fn finish(&self) -> Result<u64, CountError> {
        if self.open.is_empty() && matches!(self.state, State::Value | State::InLiteral) {
            Ok(self.offset)
        } else {
            Err(CountError::on_line(self.line, "the JSON is cut short"))
        }
    }

    fn punctuation(&mut self, byte: u8, listener: &mut impl Listener) -> Result<(), Cause> {
        use State::{Colon, CommaOrClose, Key, KeyOrClose, ValueOrClose};
        let in_object = self.open.last() == Some(&Container::Object);
        match (self.state, byte) {
            (_, b'\n') => self.line += 1,
            (_, b' ' | b'\t' | b'\r') => {}
            (Colon, b':') => self.state = State::Value,
            (CommaOrClose, b',') => self.state = if in_object { Key } else { State::Value },
            (CommaOrClose | KeyOrClose, b'}') if in_object => self.close(listener)?,
            (CommaOrClose | ValueOrClose, b']') if !in_object => self.close(listener)?,
            (Key | KeyOrClose, b'"') => self.start_string(true, listener),
            (State::Value | ValueOrClose, b'"') => self.start_string(false, listener),
            (State::Value | ValueOrClose, b'{') => self.open(Container::Object, listener)?,
            (State::Value | ValueOrClose, b'[') => self.open(Container::Array, listener)?,
            (State::Value | ValueOrClose, b'-' | b'0'..=b'9' | b't' | b'f' | b'n') => {
                self.state = State::InLiteral;
                listener.value(if byte == b'n' {
                    Value::Null
                } else {
                    Value::OtherScalar
                })?;
            }
            _ => return Err(NOT_JSON),
        }
        Ok(())
    }

    fn open(&mut self, container: Container, listener: &mut impl Listener) -> Result<(), Cause> {
        if self.open.len() == MAX_DEPTH {
            return Err("the JSON is nested more than 256 deep");
        }
        self.open.push(container);
        self.state = match container {
            Container::Object => State::KeyOrClose,
            Container::Array => State::ValueOrClose,
        };
        listener.value(Value::Open(container))
    }

    fn close(&mut self, listener: &mut impl Listener) -> Result<(), Cause> {
        self.open.pop();
        self.end_value();
        listener.close(self.offset + 1)
    }

    fn end_value(&mut self) {
        self.state = if self.open.is_empty() {
            State::Value
        } else {
            State::CommaOrClose
        };
    }

    fn literal(&mut self, text: &[u8]) -> usize {
        let end = text
            .iter()
            .position(|byte| !(byte.is_ascii_alphanumeric() || matches!(byte, b'.' | b'+' | b'-')));
        if end.is_some() {
            self.end_value();
        }
        end.unwrap_or(text.len())
    }

    fn start_string(&mut self, is_key: bool, listener: &impl Listener) {
        self.state = State::InString {
            is_key,
            escaped: false,
        };
        self.keeping = listener.wants_text();
        self.kept.clear();
        self.keep(b"\"");
    }

    /// Reads up to the next quote or backslash, and returns the number of bytes used.
    fn string(
        &mut self,
        text: &[u8],
        is_key: bool,
        escaped: bool,
        listener: &mut impl Listener,
    ) -> Result<usize, Cause> {
        let stop = if escaped {
            Some(0)
        } else {
            memchr2(b'"', b'\\', text)
        };
        let Some(stop) = stop else {
            self.keep(text);
            return Ok(text.len());
        };
        self.keep(&text[..=stop]);
        if escaped || text[stop] == b'\\' {
            self.state = State::InString {
                is_key,
                escaped: !escaped,
            };
        } else if is_key {
            self.state = State::Colon;
            listener.key(self.kept_text()?.as_deref());
        } else {
            self.end_value();
            listener.value(Value::String(self.kept_text()?.as_deref()))?;
        }
        Ok(stop + 1)
    }

    fn keep(&mut self, text: &[u8]) {
        self.keeping &= self.kept.len() + text.len() <= MAX_KEPT_BYTES;
        if self.keeping {
            self.kept.extend_from_slice(text);
        }
    }

    fn kept_text(&self) -> Result<Option<Cow<'_, str>>, Cause> {
        if !self.keeping {
            return Ok(None);
        }
        let text = if self.kept.contains(&b'\\') {
            serde_json::from_slice(&self.kept).map(Cow::Owned)
        } else {
            serde_json::from_slice(&self.kept).map(Cow::Borrowed)
        };
        text.map(Some).map_err(|_| NOT_JSON)
    }
}
