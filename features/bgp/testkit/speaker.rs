//! The settings of the speaker that tests run.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use segue_api::Mac;
use segue_bgp::{
    api::{End, Session},
    speaker::Local,
};

pub const ASN: u32 = 65000;

/// The gateway that has this number on the outside.
pub fn local(number: u8) -> Local {
    let prefixes = |texts: &[&str]| texts.iter().map(|text| text.parse().unwrap()).collect();
    Local {
        asn: ASN,
        router_id: Ipv4Addr::new(203, 0, 113, number),
        locator: crate::locator(0x100 + u16::from(number)).into(),
        addresses: outside(number).map(segue_api::mapped).into(),
        subnets: prefixes(&["2001:db8:c::/64", "203.0.113.0/24"]),
        vm_prefixes: prefixes(&["2001:db8:1::/48", "198.51.100.0/24"]),
        fabric: prefixes(&["fc00::/16"]),
    }
}

/// With the peer of this number. Its own number is 100 more.
pub fn session(number: u8, peer_asn: u32) -> Session {
    let rules = |texts: &[String]| {
        (peer_asn != ASN).then(|| texts.iter().map(|text| text.parse().unwrap()).collect())
    };
    Session {
        name: format!("peer{number}").parse().unwrap(),
        asn: ASN,
        peer: outside(number)[1],
        peer_asn,
        end: End::Own {
            addresses: outside(100 + number).into(),
            mac: Mac([2, 0, 0, 0, 0, number]),
        },
        password: None,
        hold_time: 9,
        passive: false,
        max_prefixes: 100_000,
        local_pref: 100,
        med: None,
        prepend: 0,
        import: rules(&["permit 0.0.0.0/0 le 32".into(), "permit ::/0 le 128".into()]),
        export: rules(&Vec::from_iter(
            local(1).vm_prefixes.iter().map(|it| format!("permit {it}")),
        )),
        max_hops: None,
        graceful_shutdown: false,
    }
}

fn outside(number: u8) -> [IpAddr; 2] {
    [
        Ipv6Addr::new(0x2001, 0xdb8, 0xc, 0, 0, 0, 0, number.into()).into(),
        [203, 0, 113, number].into(),
    ]
}
