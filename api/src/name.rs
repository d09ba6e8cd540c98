//! Names of VMs, hosts and gateways. They appear in file names and URLs, so they are kept plain.

use std::{fmt, str::FromStr, sync::Arc};

use crate::Invalid;

/// 1 to 48 letters, digits, `.`, `_` or `-`, starting with a letter or digit. A VM's first NIC has the
/// VM's name, and a further one is called `VM@NIC`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Name(Arc<str>);

impl Name {
    pub const MAX_LEN: usize = 48;

    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The name of this VM's further NIC.
    pub fn with_nic(&self, nic: &Self) -> Self {
        Self(format!("{self}@{nic}").into())
    }

    /// The VM that has the NIC of this name.
    pub fn vm(&self) -> Self {
        self.0.split_once('@').map_or_else(|| self.clone(), |(vm, _)| Self(vm.into()))
    }

    /// What its VM calls it, if this is the name of a further NIC.
    pub fn nic(&self) -> Option<Self> {
        self.0.split_once('@').map(|(_, nic)| Self(nic.into()))
    }

    pub fn is_further_nic(&self) -> bool {
        self.0.contains('@')
    }

    pub fn is_nic_of(&self, vm: &Self) -> bool {
        self.0
            .strip_prefix(vm.as_str())
            .is_some_and(|rest| rest.is_empty() || rest.starts_with('@'))
    }
}

impl FromStr for Name {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let is_plain = |part: &str| {
            part.starts_with(|c: char| c.is_ascii_alphanumeric())
                && part.chars().all(|c| c.is_ascii_alphanumeric() || "._-".contains(c))
        };
        let valid = text.len() <= Self::MAX_LEN && text.splitn(2, '@').all(is_plain);
        valid.then(|| Self(text.into())).ok_or_else(|| Invalid {
            kind: "name",
            value: text.to_owned(),
            advice: "use 1 to 48 letters, digits, '.', '_' or '-', starting with a letter or digit",
        })
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

crate::serde_as_text!(Name);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_that_could_escape_a_path_or_command_are_refused() {
        for text in [
            "",
            "..",
            "a/b",
            "-rf",
            "a b",
            "a,b",
            "é",
            "a@",
            "@a",
            "a@b@c",
            "a@..",
            &"x".repeat(49),
        ] {
            assert!(text.parse::<Name>().is_err(), "{text:?}");
        }
        assert_eq!("web-01.eu_a".parse::<Name>().unwrap().as_str(), "web-01.eu_a");
    }
}
