//! What the controller and a host say about security groups.
//!
//! A host has the groups of its own NICs, and the members of the groups that those name. It forgets
//! others by itself. An update comes ahead of the placements that belong to the same change.

use segue_api::{
    Name, NetworkId, Prefix,
    channel::{Message, Revision},
    security_groups::SecurityGroup,
};
use serde::{Deserialize, Serialize};

/// An address or a prefix of a NIC that is in a group.
pub type Member = (NetworkId, Prefix);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Binding {
    pub network: NetworkId,
    pub groups: Vec<Name>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "is", rename_all = "kebab-case")]
pub enum Item {
    Group(SecurityGroup),
    Members {
        group: Name,
        added: Vec<Member>,
        removed: Vec<Member>,
    },
    /// Without a binding, the NIC keeps its rules until its placement shows that it has left, or is open.
    Nic {
        name: Name,
        binding: Option<Binding>,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "kebab-case")]
pub enum ToHost {
    /// A part of an update. All of it comes into force with the last part.
    SecurityGroups {
        revision: Revision,
        items: Vec<Item>,
        /// The update replaces all that the host knows.
        is_whole: bool,
        first: bool,
        last: bool,
    },
}

impl ToHost {
    /// About 3 MB of JSON at most.
    const PART_WEIGHT: usize = 32_768;

    pub fn parts(
        revision: Revision,
        items: Vec<Item>,
        is_whole: bool,
    ) -> impl Iterator<Item = Self> {
        let (mut parts, mut weight) = (vec![Vec::new()], 0);
        for item in items {
            let own = match &item {
                Item::Group(group) => {
                    1 + 8 * (group.ingress.len() + group.egress.as_ref().map_or(0, Vec::len))
                }
                Item::Members { added, removed, .. } => 1 + added.len() + removed.len(),
                Item::Nic { .. } => 16,
            };
            if weight > 0 && weight + own > Self::PART_WEIGHT {
                parts.push(Vec::new());
                weight = 0;
            }
            weight += own;
            parts.last_mut().expect("there is always a part").push(item);
        }
        let count = parts.len();
        (1..).zip(parts).map(move |(number, items)| Self::SecurityGroups {
            revision,
            items,
            is_whole,
            first: number == 1,
            last: number == count,
        })
    }
}

impl Message for ToHost {
    const TYPES: &[&str] = &["security-groups"];
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "kebab-case")]
pub enum FromHost {
    /// The answer to each update.
    SecurityGroupsInForce { revision: Revision },
}

impl Message for FromHost {
    const TYPES: &[&str] = &["security-groups-in-force"];
}
