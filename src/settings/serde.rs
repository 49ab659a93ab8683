//! Each setting goes through serde as the text that it parses from.

use std::fmt;

use serde::de::{self, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::{AddressList, Quota};

macro_rules! as_text {
    ($setting:ty) => {
        impl ::serde::Serialize for $setting {
            fn serialize<S: ::serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        impl<'de> ::serde::Deserialize<'de> for $setting {
            fn deserialize<D: ::serde::Deserializer<'de>>(
                deserializer: D,
            ) -> Result<Self, D::Error> {
                let text = <String as ::serde::Deserialize>::deserialize(deserializer)?;
                text.parse().map_err(::serde::de::Error::custom)
            }
        }
    };
}
pub(super) use as_text;

as_text!(Quota);

/// As a list of entries.
impl Serialize for AddressList {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.entries())
    }
}

/// From a list of entries, or from one text with commas, as an environment variable has it.
impl<'de> Deserialize<'de> for AddressList {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match deserializer.is_human_readable() {
            true => deserializer.deserialize_any(Entries),
            false => deserializer.deserialize_seq(Entries),
        }
    }
}

struct Entries;

impl<'de> Visitor<'de> for Entries {
    type Value = AddressList;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("addresses or ranges such as 10.0.0.0/8")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<AddressList, E> {
        text.parse().map_err(E::custom)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<AddressList, A::Error> {
        let entries = std::iter::from_fn(|| items.next_element::<String>().transpose());
        AddressList::parse(entries.collect::<Result<Vec<_>, _>>()?).map_err(de::Error::custom)
    }
}
