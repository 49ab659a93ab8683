//! Text as editors save it.

use crate::policy::spec::PolicyError;

const BYTE_ORDER_MARK: char = '\u{feff}';

/// How a file was saved, so that it can be saved the same way again.
pub(in crate::policy::spec) struct Encoding {
    charset: Charset,
    has_mark: bool,
    line_end: &'static str,
}

#[derive(Clone, Copy)]
enum Charset {
    Utf8,
    Utf16Le,
    Utf16Be,
}

/// The text has no byte-order mark, and its lines end in `\n`.
pub(in crate::policy::spec) fn decode(bytes: &[u8]) -> Result<(String, Encoding), PolicyError> {
    super::check_size(bytes.len())?;
    // Without a mark, a zero byte gives UTF-16 away: every policy starts with ASCII.
    let charset = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, ..] | [_, 0, 0, 0, ..] => return Err(undecodable("")),
        [0xff, 0xfe, ..] | [_, 0, ..] => Charset::Utf16Le,
        [0xfe, 0xff, ..] | [0, ..] => Charset::Utf16Be,
        _ => Charset::Utf8,
    };
    let text = match charset {
        Charset::Utf8 => match bytes.utf8_chunks().next() {
            Some(chunk) if !chunk.invalid().is_empty() => return Err(undecodable(chunk.valid())),
            chunk => chunk.map_or("", |chunk| chunk.valid()).to_owned(),
        },
        Charset::Utf16Le => decode_utf16(bytes, u16::from_le_bytes)?,
        Charset::Utf16Be => decode_utf16(bytes, u16::from_be_bytes)?,
    };
    let line_end = match text.find(['\r', '\n']).map(|end| &text.as_bytes()[end..]) {
        Some([b'\r', b'\n', ..]) => "\r\n",
        Some([b'\r', ..]) => "\r",
        _ => "\n",
    };
    let has_mark = text.starts_with(BYTE_ORDER_MARK);
    Ok((
        normalize(&text),
        Encoding {
            charset,
            has_mark,
            line_end,
        },
    ))
}

pub(super) fn normalize(text: &str) -> String {
    text.trim_start_matches(BYTE_ORDER_MARK)
        .replace("\r\n", "\n")
        .replace('\r', "\n")
}

impl Encoding {
    pub(in crate::policy::spec) fn encode(&self, text: &str) -> Vec<u8> {
        let mut text = text.replace('\n', self.line_end);
        if self.has_mark {
            text.insert(0, BYTE_ORDER_MARK);
        }
        match self.charset {
            Charset::Utf8 => text.into_bytes(),
            Charset::Utf16Le => text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            Charset::Utf16Be => text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        }
    }
}

fn decode_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, PolicyError> {
    let (pairs, odd_byte) = bytes.as_chunks();
    let mut text = String::with_capacity(pairs.len());
    for decoded in char::decode_utf16(pairs.iter().copied().map(unit)) {
        text.push(decoded.map_err(|_| undecodable(&text))?);
    }
    if odd_byte.is_empty() {
        Ok(text)
    } else {
        Err(undecodable(&text))
    }
}

fn undecodable(text_before: &str) -> PolicyError {
    PolicyError::new(
        "",
        "expected text in UTF-8 or UTF-16; save the file as UTF-8",
    )
    .on_line(Some(text_before.matches('\n').count() + 1))
}
