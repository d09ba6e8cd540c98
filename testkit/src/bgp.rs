//! BGP messages, byte by byte from the RFCs, and made-up routing tables. The lab feeds routers with them too.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;

pub const IPV4: [u8; 6] = [1, 4, 0, 1, 0, 1];
pub const IPV6: [u8; 6] = [1, 4, 0, 2, 0, 1];
pub const REFRESH: [u8; 2] = [2, 0];

pub fn message(kind: u8, body: &[u8]) -> Vec<u8> {
    [&[0xff; 16][..], &(19 + body.len() as u16).to_be_bytes(), &[kind], body].concat()
}

pub fn keepalive() -> Vec<u8> {
    message(4, &[])
}

/// For both families and route refresh, with four-byte numbers.
pub fn capabilities(asn: u32) -> Vec<u8> {
    [&IPV4[..], &IPV6, &REFRESH, &[65, 4], &asn.to_be_bytes()].concat()
}

pub fn open(asn: u32, hold_time: u16, id: Ipv4Addr, capabilities: &[u8]) -> Vec<u8> {
    let (asn, len) = (u16::try_from(asn).unwrap_or(23456), capabilities.len() as u8);
    let head = [&[4][..], &asn.to_be_bytes(), &hold_time.to_be_bytes(), &id.octets()].concat();
    message(1, &[&head, &[len + 2, 2, len][..], capabilities].concat())
}

pub fn attribute(flags: u8, code: u8, value: &[u8]) -> Vec<u8> {
    match u8::try_from(value.len()) {
        Ok(len) => [&[flags, code, len], value].concat(),
        Err(_) => [&[flags | 0x10, code][..], &(value.len() as u16).to_be_bytes(), value].concat(),
    }
}

/// ORIGIN and AS_PATH.
pub fn path(numbers: &[u32]) -> Vec<u8> {
    let head = [2, numbers.len() as u8].into_iter().filter(|_| !numbers.is_empty());
    let segment: Vec<_> = head.chain(numbers.iter().flat_map(|asn| asn.to_be_bytes())).collect();
    [attribute(0x40, 1, &[0]), attribute(0x40, 2, &segment)].concat()
}

fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().into(),
        IpAddr::V6(address) => address.octets().into(),
    }
}

pub fn packed(prefixes: &[IpNet]) -> Vec<u8> {
    let pack = |net: &IpNet| {
        [&[net.prefix_len()], &octets(net.addr())[..net.prefix_len().div_ceil(8).into()]].concat()
    };
    prefixes.iter().flat_map(pack).collect()
}

pub fn update(withdrawn: &[u8], attributes: &[u8], announced: &[u8]) -> Vec<u8> {
    let [first, second] = [withdrawn, attributes].map(|field| (field.len() as u16).to_be_bytes());
    message(2, &[&first, withdrawn, &second, attributes, announced].concat())
}

/// The prefixes are of the next hop's family.
pub fn announce(prefixes: &[IpNet], next_hop: IpAddr, attributes: &[u8]) -> Vec<u8> {
    let (packed, hop) = (packed(prefixes), octets(next_hop));
    if next_hop.is_ipv4() {
        return update(&[], &[&attribute(0x40, 3, &hop), attributes].concat(), &packed);
    }
    let reach = attribute(0x80, 14, &[&[0, 2, 1, 16][..], &hop, &[0], &packed].concat());
    update(&[], &[&reach, attributes].concat(), &[])
}

/// The prefixes are of one family.
pub fn withdraw(prefixes: &[IpNet]) -> Vec<u8> {
    match (prefixes[0], packed(prefixes)) {
        (IpNet::V4(_), packed) => update(&packed, &[], &[]),
        (_, packed) => update(&[], &attribute(0x80, 15, &[&[0, 2, 1][..], &packed].concat()), &[]),
    }
}

/// Much like the Internet's: a fifth of the prefixes are IPv6, and five share a path of three to
/// six numbers with up to three communities. Tables of different `number` have no prefix in common.
#[derive(Clone, Copy)]
pub struct Table {
    pub number: u8,
    pub asn: u32,
    /// IPv6 first.
    pub next_hops: [IpAddr; 2],
}

impl Table {
    pub const GROUP: u32 = 5;

    pub fn prefixes(&self, group: u32) -> Vec<IpNet> {
        let number = u32::from(self.number);
        let prefix = |index: u32| match group % 5 {
            0 => IpNet::new(
                Ipv6Addr::from(u128::from(0x3f00 + number) << 112 | u128::from(index) << 80).into(),
                48,
            ),
            _ => IpNet::new(Ipv4Addr::from(((11 + 20 * number) << 24) + (index << 8)).into(), 24),
        };
        (Self::GROUP * group..).take(Self::GROUP as usize).map(|it| prefix(it).unwrap()).collect()
    }

    /// Announces a group with a new path.
    pub fn announce(&self, group: u32, random: &mut fastrand::Rng) -> Vec<u8> {
        let hops = (0..random.usize(2..6))
            .map(|_| [random.u32(1..23_000), random.u32(131_072..400_000)][random.usize(..2)]);
        let mut attributes = path(&[self.asn].into_iter().chain(hops).collect::<Vec<_>>());
        let communities: Vec<_> = (0..random.usize(..4))
            .flat_map(|_| random.u32(1 << 16..1 << 30).to_be_bytes())
            .collect();
        if !communities.is_empty() {
            attributes.extend(attribute(0xc0, 8, &communities));
        }
        announce(
            &self.prefixes(group),
            self.next_hops[usize::from(!group.is_multiple_of(5))],
            &attributes,
        )
    }

    /// Withdraws one of so many groups, or more often announces it.
    pub fn churn(&self, groups: u32, random: &mut fastrand::Rng) -> Vec<u8> {
        match (random.u32(..groups), random.u8(..4)) {
            (group, 0) => withdraw(&self.prefixes(group)),
            (group, _) => self.announce(group, random),
        }
    }
}
