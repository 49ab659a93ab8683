//! Parses one action line of `_bulk` or one header line of `_msearch`.

use std::borrow::Cow;
use std::fmt;

use serde::Deserialize;
use serde::de::{Deserializer, Error, IgnoredAny, MapAccess, SeqAccess, Visitor};
use serde_json::error::Category;

use super::Cause;
use crate::search::Action;
use crate::search::indexes::{ANY, Indexes};

/// The action of a line, and its index if it names one.
pub(super) fn bulk_action(line: &[u8]) -> Result<(Action, Indexes<'_>), Cause> {
    parse(
        line,
        ActionLine,
        "expected one of index, create, update or delete, holding an object with at most one _index",
    )
}

/// The indexes that a header names, if any.
pub(super) fn search_indexes(line: &[u8]) -> Result<Indexes<'_>, Cause> {
    parse(
        line,
        SearchHeader,
        "expected a header object whose index is a name or a list of names",
    )
}

/// Drops serde's own message, which can quote the line.
fn parse<'a, V: Visitor<'a>>(
    line: &'a [u8],
    visitor: V,
    wrong_shape: Cause,
) -> Result<V::Value, Cause> {
    let mut json = serde_json::Deserializer::from_slice(line);
    json.deserialize_map(visitor)
        .and_then(|value| json.end().map(|()| value))
        .map_err(|error| match error.classify() {
            Category::Data => wrong_shape,
            _ => "expected one object in strict JSON on this line",
        })
}

#[derive(Deserialize)]
#[serde(field_identifier, rename_all = "lowercase")]
enum Key {
    Index,
    Indices,
    Create,
    Update,
    Delete,
    #[serde(rename = "_index")]
    TargetIndex,
    #[serde(other)]
    Other,
}

struct ActionLine;

impl<'a> Visitor<'a> for ActionLine {
    type Value = (Action, Indexes<'a>);

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an action")
    }

    fn visit_map<M: MapAccess<'a>>(self, mut map: M) -> Result<Self::Value, M::Error> {
        let action = match map.next_key()? {
            Some(Key::Index | Key::Create) => Action::Write,
            Some(Key::Update) => Action::Update,
            Some(Key::Delete) => Action::Delete,
            _ => return Err(Error::custom("unknown action")),
        };
        let Metadata(indexes) = map.next_value()?;
        match map.next_key::<IgnoredAny>()? {
            None => Ok((action, indexes)),
            Some(_) => Err(Error::custom("second action")),
        }
    }
}

/// The object inside an action.
#[derive(Default)]
struct Metadata<'a>(Indexes<'a>);

impl<'a> Deserialize<'a> for Metadata<'a> {
    fn deserialize<D: Deserializer<'a>>(json: D) -> Result<Self, D::Error> {
        json.deserialize_map(Self::default())
    }
}

impl<'a> Visitor<'a> for Metadata<'a> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<M: MapAccess<'a>>(mut self, mut map: M) -> Result<Self, M::Error> {
        let mut seen_index = false;
        while let Some(key) = map.next_key()? {
            match key {
                Key::TargetIndex if seen_index => return Err(Error::duplicate_field("_index")),
                Key::TargetIndex => {
                    seen_index = true;
                    self.0 = map.next_value::<Target<'a>>()?.0;
                }
                _ => drop(map.next_value::<IgnoredAny>()?),
            }
        }
        Ok(self)
    }
}

struct SearchHeader;

impl<'a> Visitor<'a> for SearchHeader {
    type Value = Indexes<'a>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a header")
    }

    fn visit_map<M: MapAccess<'a>>(self, mut map: M) -> Result<Self::Value, M::Error> {
        // The server keeps one of `index` and `indices`, and which one is not specified.
        let mut indexes = Indexes::default();
        while let Some(key) = map.next_key()? {
            match key {
                Key::Index | Key::Indices => map.next_value::<Target<'a>>()?.add_to(&mut indexes),
                _ => drop(map.next_value::<IgnoredAny>()?),
            }
        }
        Ok(indexes)
    }
}

/// An index expression as any scalar or a list. Only `null` leaves it empty.
#[derive(Default)]
struct Target<'a>(Indexes<'a>);

impl<'a> Target<'a> {
    fn expression<E>(mut self, text: Cow<'a, str>) -> Result<Self, E> {
        self.0.add_expression(text);
        Ok(Self(self.0.or_any()))
    }

    fn add_to(self, indexes: &mut Indexes<'a>) {
        self.0
            .into_names()
            .into_iter()
            .for_each(|name| indexes.add(name));
    }
}

impl<'a> Deserialize<'a> for Target<'a> {
    fn deserialize<D: Deserializer<'a>>(json: D) -> Result<Self, D::Error> {
        json.deserialize_any(Self::default())
    }
}

impl<'a> Visitor<'a> for Target<'a> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an index")
    }

    fn visit_unit<E>(self) -> Result<Self, E> {
        Ok(self)
    }

    fn visit_borrowed_str<E>(self, text: &'a str) -> Result<Self, E> {
        self.expression(text.into())
    }

    fn visit_str<E>(self, text: &str) -> Result<Self, E> {
        self.expression(text.to_owned().into())
    }

    fn visit_bool<E>(self, value: bool) -> Result<Self, E> {
        self.expression(value.to_string().into())
    }

    fn visit_u64<E>(self, value: u64) -> Result<Self, E> {
        self.expression(value.to_string().into())
    }

    fn visit_i64<E>(self, value: i64) -> Result<Self, E> {
        self.expression(value.to_string().into())
    }

    // The server uses the digits as written, which are lost by now.
    fn visit_f64<E>(self, _: f64) -> Result<Self, E> {
        self.expression(ANY.into())
    }

    fn visit_seq<S: SeqAccess<'a>>(mut self, mut list: S) -> Result<Self, S::Error> {
        while let Some(Entry(entry)) = list.next_element()? {
            self.0.add_expression(entry);
        }
        Ok(Self(self.0.or_any()))
    }
}

/// Not a [`Target`]: an exclusion in a list must not stand alone and so mean every index.
#[derive(Deserialize)]
struct Entry<'a>(#[serde(borrow)] Cow<'a, str>);
