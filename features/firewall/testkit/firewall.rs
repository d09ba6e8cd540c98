//! Packets of either family, and a NIC's rules and connections without a worker.

use std::{
    net::{IpAddr, SocketAddr},
    path::PathBuf,
    sync::Arc,
};

use etherparse::{IpHeaders, IpNumber, Ipv4Header, Ipv6Header, PacketBuilder, PacketBuilderStep};
use segue_api::{
    NetworkId,
    security_groups::{Direction, SecurityGroup},
};
use segue_firewall::{
    rules::{Group, Policy},
    tracker::{Headers, Table, Tracker, Verdict},
};
use segue_forwarder::{ip, ipv4};
use tempfile::TempDir;

pub const FIN: u8 = 1;
pub const SYN: u8 = 2;
pub const RST: u8 = 4;
pub const ACK: u8 = 16;

fn header(from: IpAddr, to: IpAddr) -> PacketBuilderStep<IpHeaders> {
    PacketBuilder::ip(match (from, to) {
        (IpAddr::V4(from), IpAddr::V4(to)) => {
            let header = Ipv4Header {
                source: from.octets(),
                destination: to.octets(),
                time_to_live: 64,
                dont_fragment: false,
                ..Default::default()
            };
            IpHeaders::Ipv4(header, Default::default())
        }
        _ => {
            let [source, destination] = [from, to].map(|it| segue_api::mapped(it).octets());
            IpHeaders::Ipv6(
                Ipv6Header { source, destination, hop_limit: 64, ..Default::default() },
                Default::default(),
            )
        }
    })
}

pub fn raw(from: IpAddr, to: IpAddr, protocol: u8, payload: &[u8]) -> Vec<u8> {
    let mut packet = Vec::new();
    header(from, to).write(&mut packet, IpNumber(protocol), payload).unwrap();
    packet
}

/// Fills in the checksum at `field` of the payload.
fn sealed(from: IpAddr, to: IpAddr, protocol: u8, mut payload: Vec<u8>, field: usize) -> Vec<u8> {
    let bare = raw(from, to, protocol, &[]);
    let pseudo =
        [ip::addresses(&bare), &[0, protocol], &(payload.len() as u16).to_be_bytes()].concat();
    let covered = [if protocol == ipv4::ICMP { &[] } else { &pseudo[..] }, &payload].concat();
    let sum = etherparse::checksum::Sum16BitWords::new()
        .add_slice(&covered)
        .to_ones_complement_with_no_zero();
    payload[field..][..2].copy_from_slice(&sum.to_ne_bytes());
    raw(from, to, protocol, &payload)
}

pub fn udp(from: SocketAddr, to: SocketAddr, len: usize) -> Vec<u8> {
    let header = [from.port(), to.port(), 8 + len as u16, 0].map(u16::to_be_bytes);
    sealed(from.ip(), to.ip(), ip::UDP, [header.as_flattened(), &vec![7; len]].concat(), 6)
}

/// ICMP or ICMPv6, by the addresses.
pub fn icmp(from: IpAddr, to: IpAddr, kind: u8, id: u16, body: &[u8]) -> Vec<u8> {
    let message = [&[kind, 0, 0, 0][..], &id.to_be_bytes(), &[0; 2], body].concat();
    sealed(from, to, if from.is_ipv4() { 1 } else { 58 }, message, 2)
}

/// Destination Unreachable from `from` to the sender of `packet`.
pub fn error_about(packet: &[u8], from: IpAddr) -> Vec<u8> {
    icmp(
        from,
        ip::source(packet).to_canonical(),
        if from.is_ipv4() { 3 } else { 1 },
        0,
        &packet[..packet.len().min(96)],
    )
}

#[derive(Clone, Debug)]
pub struct Segment {
    pub flags: u8,
    pub seq: u32,
    pub ack: u32,
    pub window: u16,
    /// A multiple of four bytes.
    pub options: Vec<u8>,
    pub len: usize,
}

impl Default for Segment {
    fn default() -> Self {
        Self { flags: SYN, seq: 0, ack: 0, window: 1000, options: Vec::new(), len: 0 }
    }
}

impl Segment {
    pub fn between(&self, from: SocketAddr, to: SocketAddr) -> Vec<u8> {
        let Self { flags, seq, ack, window, options, len } = self;
        let ports = [from.port(), to.port()].map(u16::to_be_bytes);
        let control = [(5 + options.len() as u8 / 4) << 4, *flags];
        let parts = [
            ports.as_flattened(),
            &seq.to_be_bytes(),
            &ack.to_be_bytes(),
            &control,
            &window.to_be_bytes(),
            &[0; 4],
            options,
            &vec![7; *len],
        ];
        sealed(from.ip(), to.ip(), ip::TCP, parts.concat(), 16)
    }
}

/// Cuts a packet without options or extensions into pieces of `len` bytes, a multiple of 8.
pub fn fragments(packet: &[u8], id: u16, len: usize) -> Vec<Vec<u8>> {
    let (from, to) = (ip::source(packet).to_canonical(), ip::destination(packet).to_canonical());
    let (protocol, start) = ip::upper_layer(packet).unwrap();
    let piece = |(index, bytes): (usize, &[u8])| {
        let (offset, has_more) = ((index * len) as u16, start + (index + 1) * len < packet.len());
        if from.is_ipv6() {
            let fields = [u16::from(protocol) << 8, offset | u16::from(has_more), 0, id]
                .map(u16::to_be_bytes);
            return raw(from, to, 44, &[fields.as_flattened(), bytes].concat());
        }
        let mut piece = raw(from, to, protocol, bytes);
        piece[4..8].copy_from_slice(
            [id, (offset / 8) | (u16::from(has_more) << 13)].map(u16::to_be_bytes).as_flattened(),
        );
        ipv4::set_checksum(&mut piece);
        piece
    };
    packet[start..].chunks(len).enumerate().map(piece).collect()
}

/// The lists of rules are JSON.
pub fn group(name: &str, ingress: &str, egress: &str) -> SecurityGroup {
    serde_json::from_str(&format!(
        r#"{{"name": "{name}", "ingress": {ingress}, "egress": {egress}}}"#
    ))
    .unwrap()
}

pub struct GuardedNic {
    pub table: Table,
    pub policy: Policy,
    pub limit: usize,
    pub now: u32,
    directory: TempDir,
}

impl GuardedNic {
    pub fn new(group: SecurityGroup) -> Self {
        let directory = tempfile::tempdir_in("/dev/shm").unwrap();
        let table = Table::open(&directory.path().join("nic")).unwrap();
        let mut nic =
            Self { table, policy: Policy::default(), limit: Table::MAX_LEN, now: 1000, directory };
        nic.change(group);
        nic
    }

    pub fn path(&self) -> PathBuf {
        self.directory.path().join("nic")
    }

    pub fn change(&mut self, group: SecurityGroup) {
        let groups = [Arc::new(Group::new(group, None))];
        self.policy =
            Policy::new(NetworkId::DEFAULT, groups, |_| Arc::default(), self.policy.generation + 1);
    }

    pub fn tracker(&mut self) -> Tracker<'_, '_> {
        Tracker { table: &mut self.table, policy: &self.policy, limit: self.limit, now: self.now }
    }

    /// "passes", "early", or the reason for its drop.
    pub fn judge(&mut self, direction: Direction, packet: &[u8]) -> &'static str {
        let Some(headers) = Headers::read(packet, packet.len(), direction) else {
            return "connection-invalid";
        };
        let is_foreseen = self.tracker().foresee(&headers).is_err();
        match self.tracker().judge(&headers) {
            Err(reason) => reason.name(),
            Ok(_) if is_foreseen => {
                panic!("a packet passes that would not have been held: {packet:x?}")
            }
            Ok(Verdict::Early) => "early",
            Ok(_) => "passes",
        }
    }
}
