//! Tunnelled packets from the outside into a gateway, in the form of the target `packets`.

use std::net::{Ipv4Addr, Ipv6Addr};

use segue_testkit::{
    Call, Rig, ip, ip4,
    packets::{CLIENT, CLIENT_IPV4, udp, udp4},
};

use crate::{
    Target,
    packets::{self, FROM_OUTSIDE},
};

pub const TARGET: Target = Target { name: "tunnels", seeds, start: || packets::start_with(speak) };

const RLOC: Ipv6Addr = Ipv6Addr::new(0x2001, 0xdb8, 0xc, 0, 0, 0, 0, 1);
const RLOC_IPV4: Ipv4Addr = Ipv4Addr::new(203, 0, 113, 1);

/// `outer` has room for LISP's header after UDP's.
fn in_lisp(mut outer: Vec<u8>, inner: &[u8]) -> Vec<u8> {
    let headers = [0xc000, 4341, 16 + inner.len() as u16, 0, 0, 0, 0, 0].map(u16::to_be_bytes);
    outer.truncate(outer.len() - 16);
    [&outer, headers.as_flattened(), inner].concat()
}

fn seeds() -> Vec<Vec<u8>> {
    let tunnelled = [
        in_lisp(udp(CLIENT, RLOC, 0, 56), &udp4(CLIENT_IPV4, ip4(1), 0, 60)),
        in_lisp(udp4(CLIENT_IPV4, RLOC_IPV4, 0, 36), &udp(CLIENT, ip(1), 0, 80)),
    ];
    tunnelled.map(|packet| [&[FROM_OUTSIDE][..], &[0; 10], &packet].concat()).into()
}

fn speak(gateway: &Rig) {
    gateway
        .worker()
        .call(|it| it.state.settings.tunnel_ends = vec![RLOC, RLOC_IPV4.to_ipv6_mapped()]);
    gateway.worker().call(segue_testkit::lisp::speak);
}

#[test]
fn a_damaged_tunnel_is_ended_or_counted() {
    crate::tests::damage(TARGET, 2000);
}
