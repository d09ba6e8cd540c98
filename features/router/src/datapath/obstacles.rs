//! What makes a router's guest forward otherwise than by its main table, which is all that FPM gives.
//! A data plane forwards a family only while the guest's agent says that it has none of these.

use std::{fs, io};

use etherparse::{NetSlice, SlicedPacket, TransportSlice};
use netlink_packet_route::{
    AddressFamily, RouteNetlinkMessage,
    rule::{RuleAction, RuleAttribute, RuleMessage},
};
use segue_forwarder::kernel::netlink::Netlink;
use serde::{Deserialize, Serialize};

use super::{links::PORT, netfilter, stream::GUEST_IPV4};

const UNKNOWN: u8 = 1;
const NOT_FORWARDING: u8 = 2;
const POLICY_RULES: u8 = 4;
const FIREWALL: u8 = 8;
const IPSEC: u8 = 16;
const SOURCE_CHECK: u8 = 32;
const MEANINGS: [(u8, &str); 6] = [
    (UNKNOWN, "`segue router agent` does not run there as root"),
    (NOT_FORWARDING, "forwarding is off"),
    (POLICY_RULES, "it has policy rules or a VRF"),
    (FIREWALL, "its firewall has rules for transit packets"),
    (IPSEC, "it has IPsec policies"),
    (SOURCE_CHECK, "rp_filter is strict"),
];

/// The bits above, for IPv4 and for IPv6. The agent's datagram is these two bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Obstacles(pub [u8; 2]);

impl Default for Obstacles {
    fn default() -> Self {
        Self([UNKNOWN; 2])
    }
}

impl Obstacles {
    /// Those of this machine.
    pub fn survey() -> Self {
        let survey = || -> io::Result<_> {
            let ipsec = netfilter::has_ipsec_policies()?;
            let (rules, firewall) = (policy_rules()?, netfilter::filters_transit()?);
            let is_off =
                [is_set("ipv4", "forwarding", "0"), setting("ipv6/conf/all/forwarding") != "1"];
            Ok([0, 1].map(|family| {
                let found = [
                    (NOT_FORWARDING, is_off[family]),
                    (POLICY_RULES, rules[family]),
                    (FIREWALL, firewall[family]),
                    (IPSEC, ipsec),
                    (SOURCE_CHECK, family == 0 && is_set("ipv4", "rp_filter", "1")),
                ];
                found.into_iter().filter(|(_, is_there)| *is_there).map(|(bit, _)| bit).sum()
            }))
        };
        survey().map(Self).unwrap_or_default()
    }

    /// None for a frame that is not the agent's.
    pub fn read(frame: &[u8]) -> Option<Self> {
        let sliced = SlicedPacket::from_ethernet(frame).ok()?;
        let (NetSlice::Ipv4(ip), TransportSlice::Udp(udp)) = (sliced.net?, sliced.transport?)
        else {
            return None;
        };
        let is_agents = ip.header().source() == GUEST_IPV4 && udp.destination_port() == PORT;
        udp.payload().first_chunk().copied().filter(|_| is_agents).map(Self)
    }

    /// For IPv4 and for IPv6.
    pub fn are_absent(self) -> [bool; 2] {
        self.0.map(|bits| bits == 0)
    }

    pub fn problems(self) -> impl Iterator<Item = String> {
        MEANINGS.into_iter().filter_map(move |(bit, meaning)| {
            let family = match self.0.map(|bits| bits & bit != 0) {
                [true, true] => "everything",
                [true, false] => "IPv4",
                [false, true] => "IPv6",
                [false, false] => return None,
            };
            Some(format!("{family} goes through its guest, since {meaning}"))
        })
    }
}

fn setting(path: &str) -> String {
    fs::read_to_string(format!("/proc/sys/net/{path}")).unwrap_or_default().trim().to_owned()
}

/// Whether a key has this value for all interfaces, or for one that may be a link.
fn is_set(family: &str, key: &str, value: &str) -> bool {
    let all = fs::read_dir(format!("/proc/sys/net/{family}/conf")).into_iter().flatten().flatten();
    let names = all.filter_map(|entry| entry.file_name().into_string().ok());
    let mut names = names.filter(|name| name != "default" && name != "lo");
    names.any(|name| setting(&format!("{family}/conf/{name}/{key}")) == value)
}

/// Whether each family has any but the kernel's own. A VRF brings one too.
fn policy_rules() -> io::Result<[bool; 2]> {
    const KERNELS: [(u32, u8); 3] = [(0, 255), (32_766, 254), (32_767, 253)];
    let rules = match Netlink::open(&[])?.dump(RouteNetlinkMessage::GetRule(RuleMessage::default()))
    {
        Err(error) if error.raw_os_error() == Some(libc::EOPNOTSUPP) => Vec::new(),
        rules => rules?,
    };
    let is_kernels = |RuleMessage { header, attributes, .. }: &RuleMessage| {
        let mut priority = 0;
        let has_no_selector = attributes.iter().all(|attribute| match attribute {
            RuleAttribute::Priority(given) => {
                priority = *given;
                true
            }
            RuleAttribute::Table(_) | RuleAttribute::Protocol(_) => true,
            other => *other == RuleAttribute::SuppressPrefixLen(u32::MAX),
        });
        has_no_selector
            && header.action == RuleAction::ToTable
            && KERNELS.contains(&(priority, header.table))
    };
    Ok([AddressFamily::Inet, AddressFamily::Inet6].map(|family| {
        rules.iter().any(|rule| {
            matches!(rule, RouteNetlinkMessage::NewRule(it) if it.header.family == family && !is_kernels(it))
        })
    }))
}
