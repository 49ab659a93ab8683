//! Limit values, as people type them.

use std::borrow::Cow;
use std::fmt::Display;
use std::ops::RangeInclusive;
use std::time::Duration;

use super::field::{Field, Result, Section, may_hold_password};
use crate::policy::pattern::PathPattern;
use crate::policy::spec::Amount;
use crate::policy::spec::node::Value;
use crate::policy::spec::quantity::{self, Unit};
use crate::settings::{Named, choice};
use crate::{AddressList, Quota};

impl<'a> Field<'a> {
    /// Any single value as text, so that quotes make no difference.
    pub(super) fn text(&self) -> Result<Cow<'a, str>> {
        match &self.node.value {
            Value::Text(text) => Ok(text.into()),
            Value::Integer(number) => Ok(number.to_string().into()),
            Value::Float(number) => Ok(number.to_string().into()),
            Value::Bool(flag) => Ok(flag.to_string().into()),
            _ => Err(self.expected("text")),
        }
    }

    pub(in crate::policy::spec) fn parsed<T>(
        &self,
        what: &str,
        parse: impl FnOnce(&str) -> Option<T>,
    ) -> Result<T> {
        self.text()
            .ok()
            .and_then(|text| parse(text.trim()))
            .ok_or_else(|| self.expected(what))
    }

    pub(in crate::policy::spec) fn flag(&self) -> Result<bool> {
        self.parsed("true or false", |text| {
            match text.to_ascii_lowercase().as_str() {
                "true" | "yes" | "on" | "1" => Some(true),
                "false" | "no" | "off" | "0" => Some(false),
                _ => None,
            }
        })
    }

    pub(super) fn integer<T: TryFrom<i128> + PartialOrd + Display>(
        &self,
        range: RangeInclusive<T>,
    ) -> Result<T> {
        self.parsed(
            &format!("a whole number from {} to {}", range.start(), range.end()),
            |text| {
                T::try_from(quantity::parse_integer(text)?)
                    .ok()
                    .filter(|number| range.contains(number))
            },
        )
    }

    pub(in crate::policy::spec) fn count<T: TryFrom<i128>>(&self) -> Result<T> {
        self.parsed("a whole number, 0 or more, such as 1000", |text| {
            quantity::parse_integer(text)?.try_into().ok()
        })
    }

    pub(in crate::policy::spec) fn size(&self) -> Result<u64> {
        self.parsed(r#"a size such as "64KiB" or "1.5MB""#, quantity::parse_size)
    }

    pub(in crate::policy::spec) fn duration(&self) -> Result<Duration> {
        self.parsed(
            r#"a duration with its unit, such as "750ms" or "2s", up to 3650 days"#,
            quantity::parse_duration,
        )
    }

    pub(super) fn timeout(&self) -> Result<Duration> {
        Some(self.duration()?)
            .filter(|time| !time.is_zero())
            .ok_or_else(|| self.expected("a duration above zero"))
    }

    pub(in crate::policy::spec) fn memory_amount(&self) -> Result<Amount> {
        self.parsed(
            r#"a percentage up to 100, such as "80%", or a size with its unit, such as "2GiB""#,
            |text| {
                if let Some(percent) = quantity::parse_percent(text) {
                    return Some(Amount::Percent(percent));
                }
                // A bare 80 is far likelier to mean a percentage than 80 bytes.
                let is_unclear =
                    quantity::parse_integer(text).is_some_and(|number| (1..=100).contains(&number));
                quantity::parse_size(text)
                    .filter(|_| !is_unclear)
                    .map(Amount::Bytes)
            },
        )
    }

    pub(super) fn choice<T: Named>(&self) -> Result<T> {
        choice(&self.text().unwrap_or_default()).map_err(|what| self.expected(what))
    }

    pub(super) fn header_name(&self) -> Result<http::HeaderName> {
        self.parsed("the name of a header", |name| name.parse().ok())
    }

    pub(super) fn path(&self) -> Result<PathPattern> {
        PathPattern::new(self.text()?.trim()).map_err(|what| self.expected(what))
    }

    /// An empty list could mean everyone or no one, and either guess would hurt.
    pub(super) fn some_addresses(&self) -> Result<AddressList> {
        let message = "expected at least one address; leave the key out to allow all";
        Some(self.addresses()?)
            .filter(|list| !list.is_empty())
            .ok_or_else(|| self.error(message))
    }

    pub(super) fn addresses(&self) -> Result<AddressList> {
        let items = self.items();
        let texts = items.iter().map(Field::text).collect::<Result<Vec<_>>>()?;
        AddressList::parse(&texts).map_err(|error| {
            const WHAT: &str = "addresses or ranges such as 10.0.0.0/8";
            // A long list spans lines, so find the item at fault.
            match items
                .iter()
                .zip(&texts)
                .find(|(_, text)| AddressList::parse([text]).is_err())
            {
                Some((item, text)) if may_hold_password(text) => item.expected(WHAT),
                found => found
                    .map_or(self, |(item, _)| item)
                    .error(format!("expected {WHAT}: {error}")),
            }
        })
    }
}

impl Section<'_> {
    pub(in crate::policy::spec) fn quota(
        &self,
        rate_key: &str,
        burst_key: &str,
        unit: Unit,
    ) -> Result<Option<Quota>> {
        self.needs(burst_key, rate_key)?;
        let (what, burst) = match unit {
            Unit::Count => (
                r#"a whole number per period, such as "20/s", "6000/min" or "1/50ms""#,
                self.get(burst_key, Field::count)?,
            ),
            Unit::Bytes => (
                r#"a size per period, such as "32MiB/s""#,
                self.get(burst_key, Field::size)?,
            ),
        };
        let quota = self.get(rate_key, |field| {
            field.parsed(what, |text| quantity::parse_rate(text, unit))
        })?;
        Ok(quota.map(|quota| burst.map_or(quota, |burst| quota.burst(burst))))
    }
}
