//! The headers of a packet at any node, read as far as they make sense.

use std::{fmt, net::Ipv6Addr};

use arrayvec::ArrayVec;
use segue_forwarder::{
    arp::Arp,
    ethernet, ip, ipv4,
    ipv6::{self, Link},
};

/// One IP header, and what it leads to.
pub struct Layer<'a> {
    pub source: Ipv6Addr,
    pub destination: Ipv6Addr,
    /// Segments Left, and the SRH's list.
    pub srh: Option<(u8, &'a [[u8; 16]])>,
    pub protocol: Option<u8>,
    pub ports: Option<[u16; 2]>,
    payload: &'a [u8],
}

pub struct Headers<'a> {
    /// The outer one first.
    pub layers: ArrayVec<Layer<'a>, 2>,
    /// The sender's and the target's address.
    pub arp: Option<[Ipv6Addr; 2]>,
    len: usize,
}

impl<'a> Headers<'a> {
    pub fn of(packet: &'a [u8], framed: bool) -> Self {
        let mut rest = if framed { beyond_ethernet(packet) } else { packet };
        let mut layers = ArrayVec::new();
        while !layers.is_full()
            && let Some(layer) = Layer::of(rest)
        {
            rest = match layer.protocol {
                Some(ip::IPV4 | ip::IPV6) => layer.payload,
                Some(ip::ETHERNET) => beyond_ethernet(layer.payload),
                _ => &[],
            };
            layers.push(layer);
        }
        let arp =
            Arp::read(rest).map(|it| [it.sender, it.target].map(|(_, ip)| ip.to_ipv6_mapped()));
        Self { layers, arp, len: packet.len() }
    }
}

fn beyond_ethernet(frame: &[u8]) -> &[u8] {
    match frame.split_first_chunk::<{ ethernet::HEADER_LEN }>() {
        Some((header @ ([.., 0x81, 0] | [.., 0x88, 0xa8]), rest)) => {
            ethernet::ip_packet(header, rest)
        }
        found => found.map_or(&[], |(_, rest)| rest),
    }
}

impl<'a> Layer<'a> {
    fn of(packet: &'a [u8]) -> Option<Self> {
        packet
            .first()
            .filter(|&byte| matches!(byte >> 4, 4 | 6) && !ip::addresses(packet).is_empty())?;
        let upper = ip::upper_layer(packet);
        let payload = upper.and_then(|(_, offset)| packet.get(offset..)).unwrap_or_default();
        let protocol = upper.map(|(protocol, _)| protocol);
        let ports = match (protocol, payload) {
            (Some(ip::TCP | ip::UDP), &[a, b, c, d, ..]) => {
                Some([[a, b], [c, d]].map(u16::from_be_bytes))
            }
            _ => None,
        };
        let (source, destination) = (ip::source(packet), ip::destination(packet));
        let srh = if ip::is_ipv4(packet) { None } else { srh(packet) };
        Some(Self { source, destination, srh, protocol, ports, payload })
    }
}

fn srh(packet: &[u8]) -> Option<(u8, &[[u8; 16]])> {
    let link = Link::first(packet).ok()?.seek(packet, |kind| kind == ipv6::ROUTING).ok()??;
    let (&[_, _, kind, left, last, ..], list) =
        packet.get(link.offset..)?.split_first_chunk::<8>()?;
    let segments = list.as_chunks().0.get(..=usize::from(last))?;
    (link.kind == ipv6::ROUTING && kind == 4).then_some((left, segments))
}

impl fmt::Display for Headers<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for Layer { source, destination, srh, protocol, ports, payload } in &self.layers {
            write!(f, "{} > {}", source.to_canonical(), destination.to_canonical())?;
            if let Some((left, list)) = srh {
                let way = list.iter().rev().map(|&sid| Ipv6Addr::from(sid).to_string());
                write!(f, " srh ({}) left {left}", way.collect::<Vec<_>>().join(" "))?;
            }
            match (*protocol, ports, payload.first()) {
                (Some(ip::TCP), Some([from, to]), _) => write!(f, " tcp {from} > {to}, "),
                (_, Some([from, to]), _) => write!(f, " udp {from} > {to}, "),
                (Some(ipv4::ICMP | ipv6::ICMP), _, Some(kind)) => write!(f, " icmp type {kind}, "),
                (Some(ip::IPV4 | ip::IPV6 | ip::ETHERNET), ..) => write!(f, " | "),
                (Some(other), ..) => write!(f, " protocol {other}, "),
                (None, ..) => write!(f, " fragment, "),
            }?;
        }
        if let Some([sender, target]) = self.arp.map(|ends| ends.map(|ip| ip.to_canonical())) {
            write!(f, "arp {sender} > {target}, ")?;
        }
        write!(f, "{} bytes", self.len)
    }
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*, sample::select, test_runner::RngSeed};

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { cases: 20_000, rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn any_bytes_are_described(
            bytes in vec(select(&[0, 1, 4, 6, 8, 41, 43, 0x45, 0x4f, 0x60][..]), 0..160),
            framed: bool,
        ) {
            let ending = format!("{} bytes", bytes.len());
            prop_assert!(Headers::of(&bytes, framed).to_string().ends_with(&ending));
        }
    }
}
