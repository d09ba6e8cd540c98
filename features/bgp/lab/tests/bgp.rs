//! A gateway's BGP sessions, with FRR and with a peer that is scripted byte by byte.

use std::{
    collections::BTreeSet,
    fs,
    io::{Read, Write},
    net::{Ipv4Addr, TcpListener, TcpStream},
};

use segue_api::{Mode, Phase};
use segue_lab::{
    Plan,
    bgp::{Router, SESSION},
    guest::light::LightGuest,
    wait_until,
};
use segue_testkit::{bgp as raw, eventually};

use super::*;

fn until(what: &str, mut holds: impl FnMut() -> bool) {
    wait_until(what, 20, || Ok(holds().then_some(()))).unwrap();
}

/// Both gateways speak iBGP, and gw1 has a session that can be grafted with the returned peer.
fn scripted_peer(lab: &TestLab) -> TcpStream {
    let listener = lab.within("client", || TcpListener::bind("203.0.113.2:179")).unwrap().unwrap();
    listener.set_ttl(255).unwrap();
    rustix::net::sockopt::set_socket_recv_buffer_size(&listener, 4096).unwrap();
    let upstream =
        "[[bgp.sessions]]\nname = \"upstream\"\npeer = \"203.0.113.2\"\npeer_asn = 2\nhold_time = 0
        addresses = [\"203.0.113.10\", \"2001:db8:c::a\"]
        import = ['permit 0.0.0.0/0 le 32', 'permit ::/0 le 128']
        export = ['permit 198.51.100.0/24', 'permit 2001:db8:1::/48']\n";
    for (gateway, other, more) in [("gw1", "gw2", upstream), ("gw2", "gw1", "")] {
        let peer = lab.node(other).unwrap().link_address(2);
        let text = format!(
            "[bgp]\nasn = 1\n[[bgp.sessions]]\nname = \"gateways\"\npeer = \"{peer}\"\npeer_asn = 1\n{more}"
        );
        fs::write(lab.bgp_file(gateway), text).unwrap();
        lab.reconfigure(gateway, "").unwrap();
    }
    let (mut peer, _) = listener.accept().unwrap();
    peer.set_read_timeout(Some(Duration::from_secs(20))).unwrap();
    let open = raw::open(2, 0, Ipv4Addr::new(2, 2, 2, 2), &raw::capabilities(2));
    peer.write_all(&[open, raw::keepalive()].concat()).unwrap();
    until("both are up", || {
        lab.bgp("gw1").unwrap().sessions.iter().all(|it| it.since_us.is_some())
    });
    peer
}

#[test]
fn a_distant_peer_is_not_heard_and_a_route_that_is_shutting_down_comes_last() {
    let lab = two_gateways();
    let mut peer = scripted_peer(&lab);
    let announce = |prefix: &str, more: &[u8]| {
        let attributes = [&raw::path(&[2])[..], more].concat();
        raw::announce(&[prefix.parse().unwrap()], [203, 0, 113, 2].into(), &attributes)
    };
    let preferences = |gateway| -> Vec<_> {
        lab.routes(gateway).unwrap().into_iter().map(|it| it.local_pref).collect()
    };
    peer.write_all(&announce("8.0.0.0/8", &[])).unwrap();
    peer.write_all(&announce("9.0.0.0/8", &raw::attribute(0xc0, 8, &[255, 255, 0, 0]))).unwrap();
    until("both gateways have both", || ["gw1", "gw2"].map(preferences) == [[100, 0]; 2]);

    // As if through a router.
    let refused = || lab.sh("gw1", "nstat -asz TcpExtTCPMinTTLDrop | tail -1");
    let before = refused();
    peer.set_ttl(254).unwrap();
    peer.write_all(&announce("10.0.0.0/8", &[])).unwrap();
    until("Linux has refused it", || refused() != before);
    assert_eq!(preferences("gw1").len(), 2);
    peer.set_ttl(255).unwrap();
    until("it has been sent again", || preferences("gw1").len() == 3);

    let text = fs::read_to_string(lab.bgp_file("gw1")).unwrap();
    fs::write(lab.bgp_file("gw1"), text + "graceful_shutdown = true\n").unwrap();
    lab.reconfigure("gw1", "").unwrap();
    let community = raw::attribute(0xc0, 8, &[255, 255, 0, 0]);
    while !next_message(&mut peer).windows(community.len()).any(|it| it == community) {}
    until("the peer's routes come last", || preferences("gw2") == [0; 3]);
}

fn next_message(peer: &mut TcpStream) -> Vec<u8> {
    let mut message = vec![0; 19];
    peer.read_exact(&mut message).unwrap();
    assert_eq!(message[..16], [0xff; 16]);
    message.resize(u16::from_be_bytes([message[16], message[17]]).into(), 0);
    peer.read_exact(&mut message[19..]).unwrap();
    message
}

#[test]
fn bytes_in_every_queue_and_half_a_message_move_with_the_connection() {
    let lab = two_gateways();
    let mut peer = scripted_peer(&lab);
    let sent = |gateway| lab.bgp_session(gateway, SESSION).unwrap().counts.updates_sent;
    until("the prefixes are announced", || sent("gw1") == 2);
    let first: Vec<_> = (0..4).map(|_| next_message(&mut peer)).collect();
    let answer = first.iter().find(|it| it.ends_with(&[24, 198, 51, 100])).unwrap();

    let queued = |gateway, state: &str| -> u64 {
        let shown = lab.sh(gateway, "ss -Htni dst 203.0.113.2");
        let number = |word: &str| word.strip_prefix(state)?.parse().ok();
        shown.split_whitespace().find_map(number).unwrap_or(0)
    };

    for (from, to, number, state) in [("gw1", "gw2", 8, "notsent:"), ("gw2", "gw1", 9, "unacked:")]
    {
        // The peer reads nothing, so the answers back up behind its window. The second time, none of
        // them reaches its socket.
        let deafness =
            "tc filter replace dev eth0 ingress pref 1 handle 1 bpf da bytecode '1,6 0 0 2'";
        let (before, mut asked) = (sent(from), 0);
        if state == "unacked:" {
            lab.sh("client", &format!("tc qdisc add dev eth0 clsact; {deafness}"));
        }
        while queued(from, state) == 0 {
            for _ in 0..if state == "unacked:" { 1 } else { 100 } {
                peer.write_all(&raw::message(5, &[0, 1, 0, 1])).unwrap();
                asked += 1;
                eventually(|| sent(from) == before + asked);
            }
        }
        let prefix = format!("{number}.0.0.0/8").parse().unwrap();
        let update = raw::announce(&[prefix], [203, 0, 113, 2].into(), &raw::path(&[2]));
        peer.write_all(&update[..30]).unwrap();
        let_traffic_flow();

        assert_eq!(lab.graft(to, Mode::ZeroLoss).unwrap().error, None);
        assert!(queued(to, state) > 0);
        lab.sh("client", "tc qdisc delete dev eth0 clsact || true");
        peer.write_all(&update[30..]).unwrap();
        (0..asked).for_each(|_| assert_eq!(next_message(&mut peer), *answer));
        until("the route has come", || lab.bgp(from).unwrap().installed == number - 7);
        assert_eq!(sent(to), 0);
    }
    peer.set_nonblocking(true).unwrap();
    assert_eq!(peer.read(&mut [0]).unwrap_err().kind(), std::io::ErrorKind::WouldBlock);
}

#[test]
fn each_mistake_in_a_bgp_table_is_named_with_its_line() {
    let lab = without_guests();
    assert!(lab.sh("gw1", "! segue show bgp 2>&1").contains("no [bgp] table"));
    let head = "[bgp]\nasn = 1\n[[bgp.sessions]]\nname = \"a\"\npeer = \"203.0.113.2\"\n";
    let cases = [
        ("peer_asn = 23456", "AS 23456 is reserved"),
        ("peer_asn = 1\naddresses = [\"203.0.113.9\"]", "for sessions with another AS"),
        ("peer_asn = 2\naddresses = [\"2001:db8:c::9\"]", "one of the peer's family"),
        ("peer_asn = 2\naddresses = [\"203.0.113.9/24\"]", "leave the length out"),
        ("peer_asn = 2\naddresses = [\"203.0.113.1\"]", "is the gateway's own"),
        ("peer_asn = 2\naddresses = [\"192.0.2.1\"]", "in no subnet"),
        ("peer_asn = 2\nmac = \"02:00:00:00:00:09\"", "only a session with addresses"),
        ("peer_asn = 2\nhold_time = 2", "at least 3"),
        ("peer_asn = 2\npassword = \"\"", "1 to 80 bytes"),
        ("peer_asn = 2\npassword = 123456", "bytes in quotes"),
        ("peer_asn = 2\nimport = [\"allow ::/0\"]", "not a valid rule"),
        (
            "peer_asn = 2\n[[bgp.sessions]]\npeer = \"203.0.113.2\"\npeer_asn = 2\nname = \"b\"",
            "the same peer",
        ),
    ];
    for (rest, example) in
        [("", "import = ["), ("import = []", "export = [\"permit 2001:db8:1::/48")]
    {
        let error = lab.reconfigure("gw1", &format!("{head}peer_asn = 2\n{rest}")).unwrap_err();
        assert_says(&error.to_string(), &["needs rules for both ways", example]);
    }
    for (rest, complaint) in cases {
        let error = lab.reconfigure("gw1", &format!("{head}{rest}")).unwrap_err().to_string();
        let lines = fs::read_to_string(lab.directory.join("gw1.toml")).unwrap().lines().count();
        assert!(
            error.contains(complaint) && error.contains(&format!("gw1.toml:{lines}:")),
            "{error}"
        );
    }
}

#[test]
fn frr_beside_a_gateway_has_port_179_to_itself_and_its_routes_steer_traffic() {
    let lab = up(Options { hosts: 1, vms: 0, ..Options::default() });
    let guest = LightGuest::boot(&lab, "host1").unwrap();
    // The client prefers an address that the gateway has no route to.
    lab.sh("gw1", "ip -6 route delete default");
    lab.sh("client", "ip address add 2001:db8:f::1 dev lo; ip -6 route delete default");
    lab.sh("client", "ip address change 2001:db8:c::2/64 dev eth0 preferred_lft 0");
    for (place, asn, peer, own) in
        [("gw1", 1, 2, "2001:db8:1::/48"), ("client", 2, 1, "2001:db8:f::/64")]
    {
        let neighbour = format!("neighbor 2001:db8:c::{peer}");
        let text = format!(
            "router bgp {asn}\nbgp router-id 1.1.1.{asn}\nno bgp ebgp-requires-policy\nno bgp network import-check
             {neighbour} remote-as {peer}\n{neighbour} timers connect 1
             {neighbour} update-source 2001:db8:c::{asn}
             address-family ipv6 unicast\n{neighbour} activate\nnetwork {own}\n"
        );
        lab.start_frr(place, &text).unwrap();
    }
    for place in ["gw1", "client"] {
        until("FRR has installed a route", || {
            !lab.sh(place, "ip -6 route show proto bgp").is_empty()
        });
    }
    assert!(lab.sh("client", "ip route get 2001:db8:1::1").contains("src 2001:db8:f::1"));
    assert_whole([guest.probe(500, Duration::from_secs(1)).unwrap()]);
}

mod ci {
    use super::*;

    #[test]
    fn frr_gets_the_vm_prefixes_while_they_can_be_served_and_bgpdump_reads_the_routes() {
        let lab = two_gateways();
        let routers = lab.start_routers(Router::Frr, 1000).unwrap();
        let upstream = routers.peerings[0];
        let own = || {
            routers
                .table(upstream)
                .unwrap()
                .into_iter()
                .filter(|it| it.1.split(' ').count() == 2)
                .collect::<Vec<_>>()
        };
        let expected =
            [("198.51.100.0/24", "65000 203.0.113.10"), ("2001:db8:1::/48", "65000 2001:db8:c::a")];
        assert_eq!(own(), expected.map(|(prefix, route)| (prefix.into(), route.into())));

        let file = lab.directory.join("dump.mrt");
        lab.sh("gw1", &format!("segue show routes --session {SESSION} --mrt {}", file.display()));
        let dump = output(Command::new("bgpdump").arg("-m").arg(&file)).unwrap();
        let read = |kind: &str| -> BTreeSet<_> {
            let rows = dump
                .lines()
                .map(|line| line.split('|').collect::<Vec<_>>())
                .filter(|row| row[0] == kind);
            rows.map(|row| (row[5].to_owned(), format!("{} {}", row[6], row[8]))).collect()
        };
        let learned =
            lab.routes("gw1").unwrap().into_iter().filter(|it| it.session.as_str() == SESSION);
        let learned: BTreeSet<_> = learned
            .map(|it| (it.prefix.to_string(), format!("{} {}", it.as_path, it.next_hop)))
            .collect();
        assert!(learned.len() == 1002 && read("BGP4MP") == learned);
        assert!(read("BGP4MP_LOCAL") == routers.table(upstream).unwrap().into_iter().collect());

        let shown = lab.sh(
            "gw1",
            "segue show bgp; segue show routes --prefix 192.0.2.1; curl -s 'http://[::1]:9464/metrics'",
        );
        for part in [
            "established",
            "192.0.2.0/25",
            "4200000001 64999",
            "segue_bgp_accepted_routes{session=\"upstream\"} 1002",
        ] {
            assert!(shown.contains(part), "{part} is not in {shown}");
        }
        let before = routers.account(upstream).unwrap().updates;
        routers.refresh(upstream).unwrap();
        until("FRR has its routes again", || {
            routers.account(upstream).unwrap().updates > before + 100
        });

        std::thread::scope(|scope| {
            scope.spawn(|| lab.flap("gw1", false, Duration::from_secs(2)).unwrap());
            until("the prefixes are withdrawn", || own().is_empty());
        });
        until("they are back", || own().len() == 2);
        assert_eq!(routers.account(upstream).unwrap().times_established, 1);

        let (path, failures) =
            (lab.bgp_file("gw1"), || lab.sh("client", "nstat -asz TcpExtTCPMD5Failure | tail -1"));
        let (good, before) = (fs::read_to_string(&path).unwrap(), failures());
        fs::write(&path, good.replace("lab-password", "wrong")).unwrap();
        lab.reconfigure("gw1", "").unwrap();
        until("Linux refuses the signature", || failures() != before);
        until("the gateway says why", || {
            lab.bgp_session("gw1", SESSION)
                .unwrap()
                .last_error
                .is_some_and(|it| it.contains("password"))
        });
        assert!(!routers.account(upstream).unwrap().is_up);

        signal(lab.pid("gw2").unwrap().unwrap(), Signal::TERM);
        until("FRR is told of the shutdown", || {
            lab.sh("client2", "vtysh -c 'show bgp neighbors'").contains("Administrative Shutdown")
        });
    }

    #[test]
    fn a_gateway_on_another_segment_takes_no_session_and_relays_by_the_routes_of_one() {
        let lab = two_gateways();
        let (guest, mut peer) = (LightGuest::boot(&lab, "host1").unwrap(), scripted_peer(&lab));
        let refusal = || {
            let record = lab.graft("gw2", Mode::ZeroLoss).unwrap();
            assert_eq!(record.phase, Phase::Failed);
            record.error.unwrap()
        };
        lab.sh("outside", "ip link set dev gw2 nomaster");
        assert!(refusal().contains("not on one segment"));
        lab.sh("gw2", "ip address flush dev eth1; ip -6 route flush dev eth1; ip address add 192.0.2.9/24 dev eth1");
        fs::write(
            lab.bgp_file("gw2"),
            fs::read_to_string(lab.bgp_file("gw2"))
                .unwrap()
                .replace("asn = 1\n[[", "asn = 1\nrouter_id = \"203.0.113.3\"\n[["),
        )
        .unwrap();
        lab.reconfigure("gw2", "").unwrap();
        assert!(refusal().contains("203.0.113.10 is in no subnet"));

        let everywhere = raw::announce(
            &["::/0".parse().unwrap()],
            Plan::outside_address(2, V6),
            &raw::path(&[2]),
        );
        peer.write_all(&everywhere).unwrap();
        until("gw2 has the route", || lab.bgp("gw2").unwrap().installed == 1);
        // The host spreads the answers over both gateways by their ports.
        let flows: Vec<_> =
            (0..24).map(|_| guest.probe(20, Duration::from_secs(1)).unwrap()).collect();
        assert_whole(flows);
        let report = lab.report("gw2").unwrap();
        assert!(report.uplinks[0].sent > 0 && report.uplinks[1].sent == 0, "{report:?}");
        assert_eq!(lab.bgp_session("gw1", SESSION).unwrap().counts.drops, 0);
    }
}
