//! Lists of addresses and CIDR blocks, and what they say of one client.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;
use std::sync::Arc;

use ipnet::IpNet;

/// IP addresses and CIDR blocks. A look-up is a binary search.
///
/// An IPv4 address and its IPv4-mapped IPv6 form are the same address.
///
/// ```
/// use tower_weir::AddressList;
///
/// let list: AddressList = "10.0.0.0/8, 2001:db8::1".parse()?;
/// assert!(list.contains("::ffff:10.1.2.3".parse()?));
///
/// let error = AddressList::parse(["10.0.0.0/33"]).unwrap_err();
/// assert!(error.to_string().contains("10.0.0.0/33"));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct AddressList {
    entries: Arc<[IpNet]>,
    /// Sorted, and none overlaps another.
    merged: Arc<[IpNet]>,
}

/// An entry of an [`AddressList`] that is neither an address nor a CIDR block.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct AddressError {
    entry: String,
}

impl AddressList {
    /// Reads a list. An item may hold several entries, separated by commas.
    pub fn parse(items: impl IntoIterator<Item = impl AsRef<str>>) -> Result<Self, AddressError> {
        let mut entries = Vec::new();
        for item in items {
            let listed = item.as_ref().split(',').map(str::trim);
            for entry in listed.filter(|entry| !entry.is_empty()) {
                entries.push(parse_block(entry).ok_or_else(|| AddressError {
                    entry: entry.to_owned(),
                })?);
            }
        }
        let mut merged: Vec<IpNet> = entries.iter().map(IpNet::trunc).collect();
        merged.sort_unstable();
        merged.dedup_by(|inner, outer| outer.contains(&*inner));
        Ok(Self {
            entries: entries.into(),
            merged: merged.into(),
        })
    }

    /// Whether any entry covers `address`.
    pub fn contains(&self, address: IpAddr) -> bool {
        let address = address.to_canonical();
        let after = self.merged.partition_point(|block| block.addr() <= address);
        self.merged[..after]
            .last()
            .is_some_and(|block| block.contains(&address))
    }

    /// Whether the list has no entries.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.merged.is_empty()
    }

    /// No two overlap.
    #[cfg(feature = "policy")]
    pub(crate) fn blocks(&self) -> &[IpNet] {
        &self.merged
    }

    /// The entries as text, in the order given.
    pub fn entries(&self) -> impl Iterator<Item = String> {
        self.entries.iter().map(|block| {
            if block.prefix_len() == block.max_prefix_len() {
                block.addr().to_string()
            } else {
                block.to_string()
            }
        })
    }
}

fn parse_block(entry: &str) -> Option<IpNet> {
    let (address, prefix) = match entry.split_once('/') {
        Some((address, prefix)) => (address.trim(), Some(prefix.trim().parse::<u8>().ok()?)),
        None => (entry, None),
    };
    let bare = address.strip_prefix('[').and_then(|a| a.strip_suffix(']'));
    let written: IpAddr = bare.unwrap_or(address).parse().ok()?;
    let address = written.to_canonical();
    match prefix {
        None => Some(address.into()),
        Some(prefix) if address != written => IpNet::new(address, prefix.checked_sub(96)?).ok(),
        Some(prefix) => IpNet::new(address, prefix).ok(),
    }
}

impl FromStr for AddressList {
    type Err = AddressError;

    fn from_str(text: &str) -> Result<Self, AddressError> {
        Self::parse([text])
    }
}

/// The entries, separated by commas, as [`FromStr`] reads them.
impl fmt::Display for AddressList {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&Vec::from_iter(self.entries()).join(", "))
    }
}

impl fmt::Display for AddressError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{:?} is not an IP address or a CIDR block such as 10.0.0.0/8 or 2001:db8::/32",
            self.entry
        )
    }
}

impl std::error::Error for AddressError {}

/// The three lists, for the filter layer, a policy and the listener alike.
#[derive(Clone, Debug, Default)]
pub(crate) struct AddressRules {
    pub exempt: AddressList,
    /// If present, no one else gets in.
    pub allow: Option<AddressList>,
    pub deny: AddressList,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Standing {
    Exempt,
    Allowed,
    Denied,
}

impl AddressRules {
    /// `address` is called only if there is a list. An unknown address is on none.
    pub(crate) fn standing(&self, address: impl FnOnce() -> Option<IpAddr>) -> Standing {
        if self.exempt.is_empty() && self.allow.is_none() && self.deny.is_empty() {
            return Standing::Allowed;
        }
        let address = address();
        let on = |list: &AddressList| address.is_some_and(|address| list.contains(address));
        if on(&self.exempt) {
            Standing::Exempt
        } else if on(&self.deny) || !self.allow.as_ref().is_none_or(on) {
            Standing::Denied
        } else {
            Standing::Allowed
        }
    }
}
