//! Whether the kernel has a firewall or IPsec in the way of the packets that it forwards.

use std::{collections::BTreeMap, fs, io};

use netlink_packet_core::NlasIterator;
use netlink_sys::protocols::{NETLINK_NETFILTER, NETLINK_XFRM};
use segue_forwarder::kernel::netlink::Netlink;

const GET_CHAINS: u16 = 10 << 8 | 4;
const GET_RULES: u16 = 10 << 8 | 7;
const GET_POLICIES: u16 = 21;
/// `nfgenmsg`, which begins with the family.
const HEADER_LEN: usize = 4;

fn attribute(attributes: &[u8], kind: u16) -> Option<Vec<u8>> {
    let mut all = NlasIterator::new(attributes).map_while(Result::ok);
    all.find(|it| it.kind() == kind).map(|it| it.value().to_vec())
}

/// A kernel that lacks a table has nothing in it.
fn walk(
    protocol: isize,
    kind: u16,
    header_len: usize,
    mut take: impl FnMut(&[u8]),
) -> io::Result<()> {
    let walked = Netlink::of(protocol)
        .and_then(|netlink| netlink.walk(kind, header_len, |notice| take(notice.payload())));
    match walked.as_ref().map_err(io::Error::raw_os_error) {
        Err(Some(libc::EPROTONOSUPPORT | libc::EOPNOTSUPP | libc::EINVAL)) => Ok(()),
        _ => walked,
    }
}

/// For IPv4 and for IPv6. Chains for the machine's own input and output do not count, nor empty ones
/// that accept.
pub fn filters_transit() -> io::Result<[bool; 2]> {
    const DROP: [u8; 4] = [0; 4];
    let mut chains = BTreeMap::new();
    walk(NETLINK_NETFILTER, GET_CHAINS, HEADER_LEN, |message| {
        let Some((&[family, ..], rest)) = message.split_first_chunk::<HEADER_LEN>() else { return };
        let Some(hook) = attribute(rest, 4).and_then(|hook| attribute(&hook, 1)) else { return };
        let is_local = matches!(hook[..], [0, 0, 0, 1 | 3]) && family != libc::NFPROTO_NETDEV as u8;
        if !is_local {
            let drops = attribute(rest, 5).is_some_and(|policy| policy == DROP);
            chains.insert((family, attribute(rest, 1), attribute(rest, 3)), drops);
        }
    })?;
    if chains.values().any(|drops| !drops) {
        walk(NETLINK_NETFILTER, GET_RULES, HEADER_LEN, |message| {
            if let Some((&[family, ..], rest)) = message.split_first_chunk::<HEADER_LEN>() {
                let chain = (family, attribute(rest, 1), attribute(rest, 2));
                chains.entry(chain).and_modify(|filters| *filters = true);
            }
        })?;
    }
    Ok([(libc::NFPROTO_IPV4, "ip"), (libc::NFPROTO_IPV6, "ip6")].map(|(own, legacy)| {
        let families = [own, libc::NFPROTO_INET, libc::NFPROTO_NETDEV];
        let legacy = fs::read(format!("/proc/thread-self/net/{legacy}_tables_names"));
        legacy.is_ok_and(|names| !names.is_empty())
            || chains
                .iter()
                .any(|(&(family, ..), &filters)| filters && families.contains(&family.into()))
    }))
}

/// A socket's own, as a key daemon has, do not count.
pub fn has_ipsec_policies() -> io::Result<bool> {
    /// In `xfrm_userpolicy_info`: in, out and forward are 0 to 2.
    const DIRECTION_AT: usize = 160;
    let mut has_any = false;
    walk(NETLINK_XFRM, GET_POLICIES, 0, |policy| {
        has_any |= matches!(policy.get(DIRECTION_AT), Some(0..=2))
    })?;
    Ok(has_any)
}
