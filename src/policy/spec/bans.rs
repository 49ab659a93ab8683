//! `[bans]`: the clients that an operator has shut out for a time.

use std::collections::BTreeMap;
use std::time::SystemTime;

use ipnet::IpNet;

use super::bounds::{MAX_BANS, MAX_NAME_BYTES};
use super::read::Field;
use super::table::Table;
use super::{Policy, PolicyError};
use crate::AddressList;

pub(super) const KEYS: &[&str] = &["ip", "name", "until"];

/// By id, which for a key is the key's own.
#[derive(Clone, Default, PartialEq)]
pub(crate) struct Bans(pub BTreeMap<u64, Ban>);

#[derive(Clone, PartialEq)]
pub(crate) struct Ban {
    /// `None` for a key.
    pub ip: Option<IpNet>,
    /// A user's name or a claim, only to be shown.
    pub name: Option<String>,
    pub until: SystemTime,
}

impl Bans {
    pub(super) fn read(field: &Field<'_>) -> Result<Self, PolicyError> {
        let mut bans = BTreeMap::new();
        // A key that someone has written in place of its id must not get into an error.
        for (id, entry) in field.secret().entries()? {
            let mistake = || {
                entry.error(
                    "expected the ids of bans, of 16 hex digits each, as the admin API gives them",
                )
            };
            bans.insert(Self::parse_id(id).ok_or_else(mistake)?, Ban::read(&entry)?);
        }
        match bans.len() {
            ..=MAX_BANS => Ok(Self(bans)),
            _ => Err(field.error(format!("expected at most {MAX_BANS} bans"))),
        }
    }

    pub(super) fn write(&self) -> Table {
        self.0.iter().fold(Table::default(), |table, (id, ban)| {
            let entry = Table::default()
                .optional("ip", ban.ip_text())
                .optional("name", ban.name.as_deref())
                .optional("until", Some(ban.until_text()));
            table.optional(&format!("{id:016x}"), Some(entry))
        })
    }

    pub(crate) fn parse_id(text: &str) -> Option<u64> {
        let is_id = text.len() == 16 && text.bytes().all(|it| it.is_ascii_hexdigit());
        u64::from_str_radix(text, 16).ok().filter(|_| is_id)
    }

    /// Adds a ban or lifts one, and drops those that have ended. Gives the one that was there.
    #[cfg(feature = "admin")]
    pub(crate) fn set(
        &mut self,
        id: u64,
        ban: Option<Ban>,
        now: SystemTime,
    ) -> Result<Option<Ban>, PolicyError> {
        self.0.retain(|_, ban| ban.until > now);
        let before = self.0.remove(&id);
        if ban.is_some() && self.0.len() >= MAX_BANS {
            return Err(PolicyError::new(
                "bans",
                format!("there are {MAX_BANS} bans already; ban a range, or lift some"),
            ));
        }
        self.0.extend(ban.map(|ban| (id, ban)));
        Ok(before)
    }
}

impl Ban {
    fn read(field: &Field<'_>) -> Result<Self, PolicyError> {
        let section = field.section(KEYS)?;
        let ip = |field: &Field<'_>| field.parsed("one address or range as `ip`", Self::parse_ip);
        let name = |field: &Field<'_>| {
            let is_short = |text: &str| (text.len() <= MAX_NAME_BYTES).then(|| text.to_owned());
            field.parsed("a short text as `name`", is_short)
        };
        const UNTIL: &str = r#"a time in UTC as `until`, such as "2027-01-31T12:00:00Z""#;
        let time = |field: &Field<'_>| {
            field.parsed(UNTIL, |text| humantime::parse_rfc3339_weak(text).ok())
        };
        let until = section.get("until", time)?;
        Ok(Self {
            ip: section.get("ip", ip)?,
            name: section.get("name", name)?,
            until: until.ok_or_else(|| field.error(format!("expected {UNTIL}")))?,
        })
    }

    pub(crate) fn parse_ip(text: &str) -> Option<IpNet> {
        match AddressList::parse([text]).ok()?.blocks() {
            [range] => Some(*range),
            _ => None,
        }
    }

    pub(crate) fn ip_text(&self) -> Option<String> {
        self.ip
            .map(|ip| match ip.prefix_len() == ip.max_prefix_len() {
                true => ip.addr().to_string(),
                false => ip.to_string(),
            })
    }

    pub(crate) fn until_text(&self) -> String {
        humantime::format_rfc3339_millis(self.until).to_string()
    }
}

impl Policy {
    /// Whoever sends a whole policy has seldom thought of the bans, so without any it lifts none.
    /// Gives the policy that was there.
    pub(crate) fn replace(&mut self, mut new: Self) -> Self {
        if new.bans.0.is_empty() {
            new.bans = self.bans.clone();
        }
        std::mem::replace(self, new)
    }
}
