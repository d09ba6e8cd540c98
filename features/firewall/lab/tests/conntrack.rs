//! The tracker's verdicts against those of Linux's nftables with conntrack, which forwards between two TUN devices.
//!
//! docs/security-groups.md lists where they differ on purpose. No packet here is of those kinds: time does not
//! pass, checksums are right, and the guest has the higher port.

#![allow(unsafe_code)]

use std::{
    io::{Read, Write},
    net::{IpAddr, SocketAddr},
    os::{fd::AsRawFd, unix::fs::OpenOptionsExt},
};

use fastrand::Rng;
use segue_api::security_groups::{Direction, PortRange, Protocol, Rule, SecurityGroup};
use segue_testkit::firewall::*;

use super::*;

/// By direction: where such a packet enters Linux.
const DEVICES: [&str; 2] = ["world", "guest"];
const GUESTS: [&str; 2] = ["10.1.0.1", "fd00:1::1"];
const PEERS: [[&str; 3]; 2] =
    [["10.2.0.1", "10.2.0.200", "10.2.9.9"], ["fd00:2::1", "fd00:2::ff:1", "fd00:2:9::9"]];
const PREFIXES: [&str; 8] = [
    "0.0.0.0/0",
    "10.2.0.0/24",
    "10.2.0.128/25",
    "10.2.9.9",
    "::/0",
    "fd00:2::/64",
    "fd00:2::/112",
    "fd00:2:9::9",
];
const ICMP_TYPES: [[u8; 5]; 2] = [[8, 0, 13, 14, 3], [128, 129, 139, 140, 1]];

struct Linux([File; 2]);

fn shell(script: &str) {
    output(Command::new("sh").args(["-ec", script])).unwrap();
}

impl Linux {
    /// The calling thread gets a network of its own.
    fn new(group: &SecurityGroup) -> Self {
        unsafe extern "C" {
            fn ioctl(descriptor: i32, request: std::ffi::c_ulong, ...) -> i32;
        }
        const TUNSETIFF: std::ffi::c_ulong = 0x4004_54ca;
        const TUN_WITHOUT_HEADER: u16 = 0x1001;
        // SAFETY: The descriptors stay shared.
        unsafe { rustix::thread::unshare_unsafe(rustix::thread::UnshareFlags::NEWNET) }
            .expect("this test needs root");
        let devices = DEVICES.map(|name| {
            let nonblocking = rustix::fs::OFlags::NONBLOCK.bits() as i32;
            let device = File::options()
                .read(true)
                .write(true)
                .custom_flags(nonblocking)
                .open("/dev/net/tun")
                .unwrap();
            let mut request = [0u8; 40];
            request[..name.len()].copy_from_slice(name.as_bytes());
            request[16..18].copy_from_slice(&TUN_WITHOUT_HEADER.to_ne_bytes());
            // SAFETY: The request reads and writes one ifreq.
            assert_eq!(unsafe { ioctl(device.as_raw_fd(), TUNSETIFF, request.as_mut_ptr()) }, 0);
            device
        });
        let rules = Direction::BOTH
            .into_iter()
            .flat_map(|it| group.rules(it).iter().map(move |rule| translate(it, rule)));
        shell(&format!(
            "echo 1 >/proc/sys/net/ipv4/ip_forward; echo 1 >/proc/sys/net/ipv6/conf/all/forwarding
             for name in world guest; do ip link set $name addrgenmode none; tc qdisc add dev $name root noqueue; ip link set $name up; done
             ip route add 10.1.0.0/16 dev guest; ip route add fd00:1::/32 dev guest
             ip route add 10.2.0.0/16 dev world; ip route add fd00:2::/32 dev world
             echo 'table inet t {{ chain c {{ type filter hook forward priority 0; policy drop
                 ct state established,related accept
                 meta l4proto tcp ct state invalid drop
                 {}
             }}
             }}' | nft --file -",
            rules.collect::<Vec<_>>().join("\n")
        ));
        Self(devices)
    }

    /// A packet has been forwarded by the time its write returns.
    fn passes(&mut self, direction: Direction, packet: &[u8]) -> bool {
        self.0[direction as usize].write_all(packet).unwrap();
        let (mut bytes, mut has_come) = ([0; 2048], false);
        while let Ok(len) = self.0[direction.opposite() as usize].read(&mut bytes) {
            has_come |= segue_forwarder::ip::addresses(&bytes[..len])
                == segue_forwarder::ip::addresses(packet);
        }
        has_come
    }
}

fn translate(direction: Direction, Rule { protocol, ports, types, prefix, .. }: &Rule) -> String {
    let set = |items: Vec<String>| format!("{{ {} }}", items.join(", "));
    let mut words = vec![format!("iifname {}", DEVICES[direction as usize])];
    words.extend(prefix.map(|it| {
        format!(
            "{} {} {it}",
            if it.is_ipv4() { "ip" } else { "ip6" },
            ["saddr", "daddr"][direction as usize]
        )
    }));
    words.extend(protocol.map(|it| format!("meta l4proto {}", it.0)));
    words.extend(
        ports
            .iter()
            .map(|all| format!("th dport {}", set(all.iter().map(PortRange::to_string).collect()))),
    );
    words.extend(
        types.iter().map(|all| format!("@th,0,8 {}", set(all.iter().map(u8::to_string).collect()))),
    );
    words.join(" ") + " accept"
}

fn pick<T: Copy>(random: &mut Rng, all: &[T]) -> T {
    all[random.usize(..all.len())]
}

/// The guest's ports are from 2000, and its peers' from 1000.
fn random_rule(random: &mut Rng, direction: Direction) -> Rule {
    loop {
        let protocol = pick(
            random,
            &[Some(6), Some(6), Some(6), Some(17), Some(17), Some(1), Some(58), Some(253), None],
        )
        .map(Protocol);
        let base = [2000, 1000][direction as usize];
        let range = |random: &mut Rng, from: u16| {
            let first = base + from + random.u16(..10);
            PortRange { first, last: first + pick(random, &[0, 3, 10]) }
        };
        let ports = (protocol.is_some_and(Protocol::has_ports) && random.u8(..3) > 0)
            .then(|| vec![range(random, 0), range(random, 20)]);
        let types = protocol
            .filter(|it| it.is_icmp() && random.bool())
            .map(|it| vec![pick(random, &ICMP_TYPES[usize::from(it.0 == 58)])]);
        let prefix =
            (random.bool() || protocol.is_none()).then(|| pick(random, &PREFIXES).parse().unwrap());
        let rule = Rule { protocol, ports, types, prefix, group: None };
        if rule.check().is_ok() {
            return rule;
        }
    }
}

/// Two ends that mostly behave.
struct Conversation {
    /// By the direction in which each sends.
    ends: [SocketAddr; 2],
    opener: Direction,
    next: [u32; 2],
    sent: usize,
    last: Vec<u8>,
}

impl Conversation {
    fn new(random: &mut Rng) -> Self {
        let family = random.usize(..2);
        let [peer, guest] =
            [pick(random, &PEERS[family]), GUESTS[family]].map(|it| it.parse::<IpAddr>().unwrap());
        let ends = [(peer, random.u16(1000..1040)).into(), (guest, random.u16(2000..2040)).into()];
        let next = [(); 2]
            .map(|()| if random.bool() { random.u32(..) } else { u32::MAX - random.u32(..2000) });
        Self { ends, opener: pick(random, &Direction::BOTH), next, sent: 0, last: Vec::new() }
    }

    fn segment(&mut self, random: &mut Rng, direction: &mut Direction) -> Segment {
        let is_odd = random.u8(..6) == 0;
        let flags = match self.sent {
            _ if is_odd && random.bool() => pick(
                random,
                &[
                    SYN,
                    SYN,
                    SYN | ACK,
                    ACK,
                    FIN | ACK,
                    RST,
                    RST | ACK,
                    FIN,
                    SYN | FIN,
                    0,
                    ACK | 32,
                    RST | 32,
                ],
            ),
            step @ 0..3 => {
                *direction = if step == 1 { self.opener.opposite() } else { self.opener };
                [SYN, SYN | ACK, ACK][step]
            }
            _ => pick(random, &[ACK, ACK, ACK, ACK, ACK | 8, ACK | 8, ACK | 8, ACK | 8, FIN | ACK]),
        };
        let (own, other) = (*direction as usize, direction.opposite() as usize);
        let stray = |random: &mut Rng, number: u32| match is_odd && random.bool() {
            true if random.u8(..8) == 0 => 0,
            true => number.wrapping_add_signed(
                pick(random, &[1, 2, 100, 1000, 5000, 70_000, 300_000, 1 << 28])
                    * pick(random, &[1, -1]),
            ),
            false => number,
        };
        let (seq, ack) = (stray(random, self.next[own]), stray(random, self.next[other]));
        let options = match random.u8(..6) {
            0..3 if flags & SYN != 0 => vec![3, 3, random.u8(..9), 1, 4, 2, 1, 1],
            3 if flags & SYN != 0 => vec![1, 3, 3, random.u8(..16)],
            0 => [[1, 1, 5, 10], ack.to_be_bytes(), stray(random, self.next[other]).to_be_bytes()]
                .concat(),
            _ => Vec::new(),
        };
        let len = if flags & 8 != 0 { random.usize(1..1200) } else { 0 };
        if seq == self.next[own] {
            self.next[own] = seq.wrapping_add(len as u32 + u32::from(flags & (SYN | FIN) != 0));
        }
        // The ends now and then begin again.
        self.sent = if random.u8(..30) == 0 { 0 } else { self.sent + usize::from(!is_odd) };
        Segment {
            flags,
            seq,
            ack,
            window: pick(random, &[0, 500, 4000, 4000, 30_000, 65_535]),
            options,
            len,
        }
    }

    /// The next packet, in its fragments, with what to say of it.
    fn next(&mut self, random: &mut Rng, id: u16) -> (Direction, Vec<Vec<u8>>, String) {
        let mut direction = pick(random, &Direction::BOTH);
        let kind = random.u8(..20);
        let segment = (kind < 14).then(|| self.segment(random, &mut direction));
        let [from, to] = [direction, direction.opposite()].map(|it| self.ends[it as usize]);
        let packet = match (kind, &segment) {
            (_, Some(segment)) => segment.between(from, to),
            (14 | 15, _) => udp(from, to, 100),
            (16, _) => raw(from.ip(), to.ip(), 253, &[0; 16]),
            (17, _) if segue_forwarder::ip::source(&self.last).to_canonical() == to.ip() => {
                error_about(&self.last, from.ip())
            }
            _ => icmp(
                from.ip(),
                to.ip(),
                pick(random, &ICMP_TYPES[usize::from(from.is_ipv6())]),
                random.u16(..2),
                &[0; 64],
            ),
        };
        self.last = packet.clone();
        let pieces = if kind == 15 { fragments(&packet, id, 48) } else { vec![packet] };
        (
            direction,
            pieces,
            format!(
                "{direction} {}",
                segment.map_or(
                    format!("kind {kind}: {:x?}", &self.last[..self.last.len().min(56)]),
                    |it| format!("{it:?}")
                )
            ),
        )
    }
}

fn compare(seeds: std::ops::Range<u64>) {
    let mut counts = std::collections::BTreeMap::<_, u64>::new();
    let mut disputes = Vec::<String>::new();
    for seed in seeds {
        let mut random = Rng::with_seed(seed);
        let [ingress, egress] = Direction::BOTH
            .map(|it| (0..random.usize(..8)).map(|_| random_rule(&mut random, it)).collect());
        let group = SecurityGroup {
            name: "random".parse().unwrap(),
            ingress,
            egress: Some(egress).filter(|_| seed % 4 != 0),
        };
        let run = || {
            let (mut linux, mut nic) = (Linux::new(&group), GuardedNic::new(group.clone()));
            let mut histories = std::collections::HashMap::<_, Vec<_>>::new();
            for number in 0..150 {
                let mut conversation = Conversation::new(&mut random);
                let history = histories.entry(conversation.ends).or_default();
                for step in 0..40 {
                    let (direction, pieces, text) =
                        conversation.next(&mut random, number * 40 + step);
                    let ours: Vec<_> = pieces.iter().map(|it| nic.judge(direction, it)).collect();
                    let theirs = pieces
                        .iter()
                        .fold(false, |has_come, it| linux.passes(direction, it) | has_come);
                    history.push(format!("{text}: {ours:?}"));
                    let agree = ours.iter().all(|it| (*it == "passes") == theirs);
                    if !agree {
                        disputes.push(format!(
                            "seed {seed}, {:?}:\n{}",
                            conversation.ends,
                            history.join("\n")
                        ));
                        break;
                    }
                    *counts.entry(ours[0]).or_default() += 1;
                }
            }
        };
        std::thread::scope(|scope| scope.spawn(run).join().unwrap());
    }
    println!("{counts:?}");
    disputes.sort_by_key(String::len);
    assert!(
        disputes.is_empty(),
        "{} disputes, such as:\n{}",
        disputes.len(),
        disputes[..disputes.len().min(8)].join("\n\n")
    );
    let total: u64 = counts.values().sum();
    assert!(
        ["passes", "no-rule", "connection-invalid"].iter().all(|it| counts[it] > total / 20),
        "{counts:?}"
    );
}

mod soak {
    #[test]
    fn a_million_random_packets_get_the_verdicts_of_nftables() {
        let _turn = super::take_turn();
        super::compare(0..180);
    }
}
