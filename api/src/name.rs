//! Names of VMs, hosts and gateways. They appear in file names and URLs, so they are kept plain.

use std::{fmt, str::FromStr, sync::Arc};

use crate::Invalid;

/// 1 to 48 letters, digits, `.`, `_` or `-`, starting with a letter or digit.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Name(Arc<str>);

impl Name {
    pub const MAX_LEN: usize = 48;

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for Name {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let valid = text.len() <= Self::MAX_LEN
            && text.starts_with(|c: char| c.is_ascii_alphanumeric())
            && text.chars().all(|c| c.is_ascii_alphanumeric() || "._-".contains(c));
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
        for text in ["", "..", "a/b", "-rf", "a b", "a,b", "é", &"x".repeat(49)] {
            assert!(text.parse::<Name>().is_err(), "{text:?}");
        }
        assert_eq!("web-01.eu_a".parse::<Name>().unwrap().as_str(), "web-01.eu_a");
    }
}
