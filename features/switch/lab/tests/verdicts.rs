//! Random rules and frames, given to our switch and to Open vSwitch.

use std::{
    fs,
    io::{Read, Write},
    os::unix::net::UnixStream,
};

use etherparse::PacketBuilder;
use fastrand::Rng;
use segue_lab::{Running, wait_until};
use segue_testkit::openflow::{self, number};

use super::{
    switches::{ofctl, one_switch},
    *,
};

const TABLES: u8 = 3;
/// Sent last, and given to every port and to the controller.
const LAST: &str = "priority=60000,dl_type=0x88b5,actions=all,in_port,controller";

fn pick<T: Copy>(random: &mut Rng, all: &[T]) -> T {
    all[random.usize(..all.len())]
}

/// A value that frames have, with a mask if that is asked for.
fn value(random: &mut Rng, field: &str, masked: bool) -> String {
    let n = random.u8(1..5);
    let (value, masks): (_, &[_]) = match field {
        "dl_src" | "dl_dst" | "arp_sha" | "arp_tha" | "nd_sll" => {
            (format!("02:00:00:00:00:0{n}"), &["/ff:00:00:00:00:01", "/00:00:00:00:00:06"])
        }
        "nw_src" | "nw_dst" | "arp_spa" | "arp_tpa" => {
            (format!("10.0.{n}.{n}"), &["/23", "/255.0.1.1", "/8"])
        }
        "ipv6_src" | "ipv6_dst" | "nd_target" => {
            (format!("2001:db8:{n}::{n}"), &["/47", "/::1", "/32"])
        }
        "vlan_vid" => (format!("{}", 0x1000 + u16::from(n)), &["/0x1001", "/0x1000"]),
        "ipv6_label" | "metadata" | "tcp_src" | "tcp_dst" | "udp_src" | "udp_dst" => {
            (n.to_string(), &["/1", "/6"])
        }
        // Open vSwitch changes no ARP packet whose operation is 0.
        "arp_op" => (n.to_string(), &[""]),
        _ => ((n % 4).to_string(), &[""]),
    };
    value + if masked && random.bool() { pick(random, masks) } else { "" }
}

fn actions(random: &mut Rng, fields: &[&str], mut is_tagged: bool, may_tag: bool) -> String {
    let mut action = || match random.u8(..12) {
        0..4 => format!("output:{}", random.u8(1..6)),
        4 => pick(random, &["flood", "all", "in_port", "controller"]).into(),
        5 if may_tag => match !std::mem::replace(&mut is_tagged, false) {
            true => {
                is_tagged = true;
                format!(
                    "push_vlan:0x8100,set_field:{}->vlan_vid,set_field:1->vlan_pcp",
                    value(random, "vlan_vid", false)
                )
            }
            false => "pop_vlan".into(),
        },
        _ => match pick(random, fields) {
            "vlan_vid" | "vlan_pcp" if !is_tagged => "output:1".into(),
            field => format!("set_field:{}->{field}", value(random, field, false)),
        },
    };
    [action(), action(), action(), action()].join(",")
}

fn rule(random: &mut Rng, table: u8, priority: usize, writes: bool) -> String {
    const IPV4: [&str; 4] = ["nw_src", "nw_dst", "ip_dscp", "nw_ecn"];
    const IPV6: [&str; 5] = ["ipv6_src", "ipv6_dst", "ipv6_label", "ip_dscp", "nw_ecn"];
    let kinds: [(&str, &[&str], &[&str]); 11] = [
        ("", &[], &[]),
        ("arp", &["arp_spa", "arp_tpa", "arp_sha", "arp_tha", "arp_op"], &[]),
        ("ip", &IPV4, &[]),
        ("tcp", &IPV4, &["tcp_src", "tcp_dst"]),
        ("udp", &IPV4, &["udp_src", "udp_dst"]),
        ("icmp", &IPV4, &["icmp_type", "icmp_code"]),
        ("ipv6", &IPV6, &[]),
        ("tcp6", &IPV6, &["tcp_src", "tcp_dst"]),
        ("udp6", &IPV6, &["udp_src", "udp_dst"]),
        ("icmp6", &IPV6, &["icmpv6_type", "icmpv6_code"]),
        ("icmp6,icmpv6_type=135,icmpv6_code=0", &["nd_target", "nd_sll"], &[]),
    ];
    let (kind, network, transport) = if priority == 0 { kinds[0] } else { pick(random, &kinds) };
    let (mut fields, mut terms) =
        ([&["dl_src", "dl_dst"], network, transport].concat(), vec![kind.to_owned()]);
    let tagging = if priority == 0 { 9 } else { random.u8(..4) };
    match tagging {
        0 => terms.push("vlan_vid=0".into()),
        1 => {
            terms.push(format!("vlan_vid={}", value(random, "vlan_vid", true)));
            fields.push("vlan_pcp");
        }
        _ => {}
    }
    for field in fields.iter().chain(&["in_port", "metadata"]).filter(|_| priority > 0) {
        if random.u8(..5) == 0 {
            terms.push(
                format!("{field}={}", value(random, field, true)).replace("in_port=0", "in_port=4"),
            );
        }
    }
    let mut instructions = vec![actions(random, &fields, tagging == 1, tagging < 2 && !writes)];
    instructions.extend((random.u8(..5) == 0).then(|| "clear_actions".into()));
    // Where a frame has gone on to other rules, one field may be set under two names.
    let written =
        actions(random, &fields[..fields.len().min(4)], false, false).replace("controller", "all");
    instructions.extend((writes && random.bool()).then(|| format!("write_actions({written})")));
    instructions.extend(
        random.bool().then(|| format!("write_metadata:{}", value(random, "metadata", true))),
    );
    instructions.extend(
        (table + 1 < TABLES && random.bool())
            .then(|| format!("goto_table:{}", random.u8(table + 1..TABLES))),
    );
    let (terms, instructions) = (terms.join(","), instructions.join(","));
    format!(
        "cookie={},table={table},priority={priority},{terms},actions={instructions}",
        priority + 1
    )
}

fn frame(random: &mut Rng) -> Vec<u8> {
    let [a, b, c, d, e, f, g] = [(); 7].map(|()| random.u8(1..5));
    let (mac, ipv4) = (|n| [2, 0, 0, 0, 0, n], |n| [10, 0, n, n]);
    let ipv6 =
        |n: u8| std::net::Ipv6Addr::new(0x2001, 0xdb8, n.into(), 0, 0, 0, 0, n.into()).octets();
    let (mut packet, payload, kind) = (Vec::new(), [random.u8(..); 48], random.u8(..10));
    let (is_ipv4, class) = (kind < 4, (e % 4) << 2 | (f % 4));
    let network = if is_ipv4 {
        PacketBuilder::ipv4(ipv4(a), ipv4(b), 64)
    } else {
        PacketBuilder::ipv6(ipv6(a), ipv6(b), 255)
    };
    match kind {
        0 | 3 | 4 => network.tcp(c.into(), d.into(), 1, 1).write(&mut packet, &payload).unwrap(),
        1 | 5 => network.udp(c.into(), d.into()).write(&mut packet, &payload).unwrap(),
        2 => network.icmpv4_raw(c % 4, d % 4, [0; 4]).write(&mut packet, &payload).unwrap(),
        6 => network.icmpv6_raw(c % 4, d % 4, [0; 4]).write(&mut packet, &payload).unwrap(),
        7 => {
            let body = [&ipv6(c)[..], &[1, 1], &mac(d)].concat();
            network.icmpv6_raw(135, 0, [0; 4]).write(&mut packet, &body).unwrap()
        }
        _ => {
            packet = [&[0, 1, 8, 0, 6, 4, 0, c][..], &mac(a), &ipv4(b), &mac(d), &ipv4(e), &payload]
                .concat()
        }
    }
    let mut ethertype = if kind == 8 { [8, 6] } else { [0x90, 0] };
    if is_ipv4 {
        let (mut header, rest) = etherparse::Ipv4Header::from_slice(&packet).unwrap();
        (header.dscp, header.ecn) = ((e % 4).try_into().unwrap(), (f % 4).try_into().unwrap());
        // No later fragment is sent: Open vSwitch 3.1 sets fields and checksums in its payload.
        header.more_fragments = kind == 3;
        header.header_checksum = header.calc_header_checksum();
        (packet, ethertype) = ([&header.to_bytes(), rest].concat(), [8, 0]);
    } else if kind < 8 {
        (packet[1], packet[3], ethertype) = (class << 4, g, [0x86, 0xdd]);
        if kind == 5 && random.bool() {
            packet = segue_testkit::packets::with_extension(&packet, 60, &[0; 7]);
        }
    }
    let tag = [0x81, 0, (a % 4) << 5, g].into_iter().take(4 * random.usize(..2));
    mac(random.u8(1..5))
        .into_iter()
        .chain(mac(random.u8(1..5)))
        .chain(tag)
        .chain(ethertype)
        .chain(packet)
        .collect()
}

fn read(stream: &mut impl Read, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    stream.read_exact(&mut bytes).unwrap();
    bytes
}

/// The table, cookie and frame of the next packet-in.
fn packet_in(stream: &mut (impl Read + Write)) -> Vec<u8> {
    loop {
        let header = read(stream, 8);
        let body = read(stream, number(&header[2..4]) as usize - 8);
        if header[1] == 2 {
            stream.write_all(&openflow::message(3, &body)).unwrap();
        } else if header[1] == 10 {
            return [&body[7..16], &body[body.len() - number(&body[4..6]) as usize..]].concat();
        }
    }
}

fn until_last(last: &[u8], next: impl FnMut() -> Vec<u8>) -> Vec<Vec<u8>> {
    let mut all: Vec<_> =
        std::iter::repeat_with(next).take_while(|it| !it.ends_with(last)).collect();
    all.sort();
    all
}

/// Without the time that each rule has been there.
fn table(dump: &str) -> Vec<String> {
    let rules = dump.lines().filter(|line| line.contains("actions="));
    let timeless = |line: &str| {
        line.split(' ').filter(|it| !it.starts_with("duration=")).collect::<Vec<_>>().join(" ")
    };
    let mut rules: Vec<_> = rules.map(timeless).collect();
    rules.sort();
    rules
}

fn compare(seeds: std::ops::Range<u64>) {
    let (lab, network, mut guests) = one_switch::<4>(1);
    let directory = lab.directory.join("ovs");
    fs::create_dir(&directory).unwrap();
    let settings = ["RUNDIR", "DBDIR", "LOGDIR", "SYSCONFDIR"]
        .map(|it| format!("OVS_{it}={}", directory.display()));
    let script = |script: &str| format!("export {}; cd $OVS_RUNDIR; {script}", settings.join(" "));
    let ovs = |command: &str| lab.sh("console", &script(command));
    ovs("ovsdb-tool create");
    let _daemons = [
        "ovsdb-server --remote=punix:db.sock",
        "ovs-vswitchd --enable-dummy=override --disable-system",
    ]
    .map(|daemon| {
        let line = script(&format!("exec {daemon} --pidfile -vconsole:off"));
        let running =
            Running::spawn(lab.command("console").unwrap().args(["sh", "-ec", &line])).unwrap();
        wait_until("OVS has its database", 30, || {
            Ok(directory.join("db.sock").exists().then_some(()))
        })
        .unwrap();
        running
    });
    let ports = (1..=4).map(|n| format!(" -- add-port br p{n} -- set interface p{n} type=dummy ofport_request={n} options:pstream=punix:p{n}"));
    ovs(&format!(
        "ovs-vsctl --timeout=30 add-br br -- set bridge br fail-mode=secure{}",
        ports.collect::<String>()
    ));
    let connect = |name: &str| {
        let stream = UnixStream::connect(directory.join(name)).unwrap();
        stream.set_read_timeout(Some(Duration::from_secs(20))).map(|()| stream).unwrap()
    };
    let mut wires = ["p1", "p2", "p3", "p4"].map(connect);
    let (mut our_events, mut their_events) =
        (lab.openflow(&network, 1).unwrap(), connect("br.mgmt"));
    let subscribe = [openflow::message(9, &[0, 0, 0xff, 0xff])];
    openflow::converse(&mut our_events, &subscribe)
        .and(openflow::converse(&mut their_events, &subscribe))
        .unwrap();

    let (last, file, mut outputs) =
        ([&[2; 12][..], &[0x88, 0xb5], &[0; 50]].concat(), directory.join("rules"), 0);
    for seed in seeds {
        // Open vSwitch carries out the action set even after a miss, so those rounds have none.
        let (random, writes) = (&mut Rng::with_seed(seed), seed.is_multiple_of(2));
        let places = (0..TABLES)
            .flat_map(|table| (usize::from(!writes)..30).map(move |priority| (table, priority)));
        let rules: Vec<_> =
            places.map(|(table, priority)| rule(random, table, priority, writes)).collect();
        fs::write(&file, format!("{LAST}\n{}\n", rules.join("\n"))).unwrap();
        assert_eq!(
            ofctl(&lab, "del-flows", "") + &ofctl(&lab, "add-flows", file.to_str().unwrap()),
            ""
        );
        ovs(
            "for what in 'del-flows br' 'add-flows br rules'; do ovs-ofctl -O OpenFlow13 $what; done; ovs-appctl revalidator/purge",
        );
        for from in (0..8).map(|batch| batch % 4) {
            let frames: Vec<_> = (0..40).map(|_| frame(random)).chain([last.clone()]).collect();
            for frame in &frames {
                guests[from].send_frame(frame);
                wires[from]
                    .write_all(&[&(frame.len() as u16).to_be_bytes(), &frame[..]].concat())
                    .unwrap();
            }
            let ours = guests.iter_mut().map(|guest| until_last(&last, || guest.receive_frame()));
            let ours: Vec<_> =
                ours.chain([until_last(&last, || packet_in(&mut our_events))]).collect();
            let next = |wire: &mut UnixStream| {
                let len = number(&read(wire, 2));
                read(wire, len as usize)
            };
            let theirs = wires.iter_mut().map(|wire| until_last(&last, || next(wire)));
            let theirs: Vec<_> =
                theirs.chain([until_last(&last, || packet_in(&mut their_events))]).collect();
            for (port, (ours, theirs)) in (1..).zip(ours.iter().zip(&theirs)) {
                let only = |one: &[Vec<u8>], other: &[Vec<u8>]| {
                    one.iter().find(|it| !other.contains(it)).cloned()
                };
                let (only_ours, only_theirs) = (only(ours, theirs), only(theirs, ours));
                assert!(
                    ours == theirs,
                    "seed {seed}, port {} to {port}:\n{only_ours:02x?}\n{only_theirs:02x?}\n{}",
                    from + 1,
                    rules.join("\n")
                );
                outputs += ours.len();
            }
        }
        let theirs =
            table(&ovs("ovs-appctl revalidator/purge; ovs-ofctl -O OpenFlow13 dump-flows br"));
        let ours = table(&ofctl(&lab, "dump-flows", ""));
        assert_eq!([ours.len(), theirs.len()], [rules.len() + 1; 2]);
        ours.iter().zip(&theirs).for_each(|(ours, theirs)| assert_eq!(ours, theirs, "seed {seed}"));
    }
    assert!(outputs > 1000, "only {outputs} frames came out");
}

mod ci {
    use super::*;

    #[test]
    fn frames_packet_ins_and_counters_are_those_of_open_vswitch() {
        compare(0..8);
    }
}

mod soak {
    #[test]
    fn frames_packet_ins_and_counters_are_those_of_open_vswitch_for_many_rule_sets() {
        super::compare(8..300);
    }
}
