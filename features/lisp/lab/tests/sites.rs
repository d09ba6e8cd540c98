use std::net::IpAddr;

use segue_api::{
    Mode,
    sites::{Key, Rloc},
};
use segue_lab::{
    Plan,
    guest::light::LightGuest,
    scenarios::sites::await_answer,
    sites::{MAPPER, PEER_KEY, rloc},
    traffic::Family,
    wait_until,
};
use segue_lisp::{
    api::CONTROL_PORT,
    wire::{Change, ChangeKind, Mapping},
};
use segue_transport::client::Client;

use super::{
    captures::{Capture, decode},
    gateways::until,
    *,
};

/// A datagram for the third site's gateway that claims to be from the first's.
fn forge(lab: &Lab, payload: &[u8]) {
    let [IpAddr::V4(from), IpAddr::V4(to)] = ["gw1", "gw3"].map(|it| rloc(it, V4)) else {
        unreachable!()
    };
    let mut packet = Vec::new();
    let builder = etherparse::PacketBuilder::ipv4(from.octets(), to.octets(), 64);
    builder.udp(CONTROL_PORT, CONTROL_PORT).write(&mut packet, payload).unwrap();
    lab.inject(MAPPER, &packet, 1).unwrap();
}

#[test]
fn only_a_configured_sites_certificate_pairs_and_each_mistake_is_named() {
    let lab = up(Options { vms: 0, ..Options::sites() });
    let url = format!("https://[{}]:7001", Plan::controller_address(0, 2));
    let complaint = |identity: &str, path: &str| {
        let identity = lab.identity(identity);
        let identity = identity.display();
        lab.sh(
            "fabric",
            &format!("curl -sk --cert {identity} -H 'Upgrade: segue-pair/1' -X POST {url}{path}"),
        )
    };
    assert!(complaint("admin", "/v1/pair").contains("needs an identity from `segue certs --site`"));
    assert!(complaint("branch", "/v1/pair").contains("no site called branch"));
    assert!(complaint("east", "/v1/moves").contains("may only pair"));
    lab.sh(
        "controller",
        "segue vm add vm1 --ipv4 10.0.0.1 --mac 52:54:00:00:00:01 --host host1 --force",
    );
    for (arguments, expected) in [
        ("north/host2", "no site called north is paired (found: east)"),
        ("east/host2", "the addresses of vm1 in its vm_prefixes"),
        ("east/host2 --prepare-only", "must drive QEMU"),
        ("east/", "not a valid name"),
    ] {
        let said = lab.sh("controller", &format!("! segue migrate vm1 {arguments} 2>&1"));
        assert!(said.contains(expected), "{said}");
    }

    let file = lab.directory.join("gw1.toml");
    let good = std::fs::read_to_string(&file).unwrap();
    for (old, new, expected) in [
        ("mtu = 1500", "mtu = 1500\n[lisp.x]", "unknown field"),
        ("\"203.0.113.1\", priority = 1", "\"198.51.100.9\"", "is in 198.51.100.0/24"),
        (
            "\"203.0.113.1\", priority = 1",
            "\"203.0.113.77\"",
            "no RLOC of the family of 203.0.113.4",
        ),
        ("priority = 1", "priority = 255", "from 0 to 254"),
        ("priority = 1", "priority = 3", "only a restart changes rlocs"),
        ("address = \"203.0.113.4\"", "address = \"224.0.0.1\"", "not a global or private unicast"),
        ("hmac-sha1", "md5", "expected `hmac-sha1` or `hmac-sha256`"),
        ("key = \"lab\"", "key = \"\"", "1 to 256 bytes"),
        (PEER_KEY, "lab", "a key of its own"),
    ] {
        std::fs::write(&file, good.replace(old, new)).unwrap();
        let error = segue_lab::block_on(Client::local(file.with_extension("sock")).reload())
            .unwrap_err()
            .to_string();
        assert!(error.contains("gw1.toml:") && error.contains(expected), "{error}");
    }
    std::fs::write(&file, good).unwrap();
    let said =
        lab.sh("gw1", &format!("ip link set eth1 mtu 1500; ! segue check {} 2>&1", file.display()));
    assert!(said.contains("LISP needs 1556: raise it, or lower mtu to 1444"), "{said}");
}

mod ci {
    use super::*;

    #[test]
    fn a_guest_moves_between_sites_without_loss_and_the_papers_modes_lose_packets() {
        let (has_held, outcome) = run("sites");
        assert!(has_held, "{outcome}");
        assert!(outcome["sent"] != 0 && outcome["lost"] == 0 && outcome["duplicated"] == 0);
        let all = outcome["redirections"].as_array().unwrap();
        let kinds: std::collections::BTreeSet<_> = all
            .iter()
            .map(|it| ["mode", "signal", "round_trip_ms"].map(|key| it[key].to_string()))
            .collect();
        assert_eq!(kinds.len(), 8, "each mode with each signal at each distance");
        assert!(
            all.iter().all(|it| (it["outage_ms"] == 0) == (it["mode"] == "zero-loss")),
            "{all:?}"
        );
        let moves = outcome["moves"].as_array().unwrap();
        assert!(
            moves[..2].iter().all(|it| it["packets"]["held"] != 0
                && it["packets"]["held"] == it["packets"]["released"]),
            "{moves:?}"
        );
    }

    #[test]
    fn a_dead_or_drained_gateways_rloc_is_registered_as_unreachable() {
        let lab = two_gateways();
        let [one, two, mapper] = [1, 3, 2].map(|number| Plan::outside_address(number, V4));
        for gateway in ["gw1", "gw2"] {
            let table = format!(
                "\n[lisp]\nrlocs = [{{ address = \"{one}\" }}, {{ address = \"{two}\" }}]
                 [[lisp.map_servers]]\naddress = \"{mapper}\"\nkey = \"lab\"\n"
            );
            lab.sh(gateway, "ip link set eth1 mtu 1536");
            std::fs::write(lab.bgp_file(gateway), table).unwrap();
            lab.start_node(gateway).unwrap();
        }
        let _guest = LightGuest::boot(&lab, "host1").unwrap();
        let usable = |gateway| {
            let rlocs =
                lab.lisp(gateway).unwrap().database.into_iter().take(1).flat_map(|it| it.rlocs);
            Vec::from_iter(rlocs.filter(|it| it.priority != Rloc::UNUSABLE).map(|it| it.address))
        };
        let both_say = |rlocs: &[_]| usable("gw1") == rlocs && usable("gw2") == rlocs;
        until("both are usable", 5, || both_say(&[one, two]));
        lab.sh("controller", "segue drain gw1");
        until("the drained one is not", 1, || both_say(&[two]));
        lab.sh("controller", "segue node release gw1");
        until("it is again", 5, || both_say(&[one, two]));
        lab.kill("gw2").unwrap();
        until("the dead one is not", 1, || usable("gw1") == [one]);
    }
}

mod soak {
    use super::*;

    #[test]
    fn a_cut_at_each_step_of_a_move_ends_with_the_guest_in_exactly_one_site() {
        let (has_held, outcome) = run("site-cuts");
        let phases: Vec<_> =
            outcome["moves"].as_array().unwrap().iter().map(|it| &it["phase"]).collect();
        assert!(has_held, "{outcome}");
        assert_eq!(phases, ["failed", "failed", "failed", "failed", "completed"]);
    }

    #[test]
    fn a_move_that_fails_in_the_pause_loses_nothing_and_a_paused_guest_stays_paused() {
        let lab = up(Options { vms: 1, ..Options::sites() });
        let source = |command, arguments| lab.qmp("vm1", "host1", command, arguments).unwrap();
        let pauses = |state: bool| {
            let capabilities = serde_json::json!({"capabilities": [{"capability": "pause-before-switchover", "state": state}]});
            source("migrate-set-capabilities", capabilities)
        };
        let none = || serde_json::json!({});
        await_answer(&lab, "client", V6).unwrap();
        let ping = lab.ping("client", "vm1", 500).unwrap();
        pauses(true);
        let await_pause = || {
            let is_so = || {
                Ok((source("query-migrate", none())["status"] == "pre-switchover").then_some(()))
            };
            wait_until("the guest is paused", 60, is_so).unwrap()
        };
        let await_departure = || {
            let is_so = || Ok(lab.pid("vm1@host2")?.is_none().then_some(()));
            wait_until("the destination has gone", 30, is_so).unwrap()
        };
        let fail = |is_cancelled| {
            let id = lab.start_crossing("vm1", 0, Mode::ZeroLoss).unwrap().id;
            await_pause();
            let_traffic_flow();
            match is_cancelled {
                true => drop(segue_lab::block_on(lab.controller().cancel_move(id)).unwrap()),
                false => lab.kill("vm1@host2").unwrap(),
            }
            let record = segue_lab::block_on(lab.controller().follow_move(id, |_| {})).unwrap();
            let expected = if is_cancelled {
                "the move was cancelled"
            } else {
                "east: the QEMU on host2 went away"
            };
            assert_eq!(record.error.as_deref(), Some(expected));
            await_departure();
            record.packets.held
        };
        assert!(fail(true) > 0 && fail(false) > 0);
        // A cut takes with it what the source relays, and the other site's word.
        let id = lab.start_crossing("vm1", 0, Mode::ZeroLoss).unwrap().id;
        await_pause();
        lab.cut_site(1, true).unwrap();
        let record = segue_lab::block_on(lab.controller().follow_move(id, |_| {})).unwrap();
        assert!(record.error.is_some() && record.packets.released > 1000, "{record:?}");
        lab.cut_site(1, false).unwrap();
        await_departure();
        lab.await_sites().unwrap();
        assert_in_order(ping);

        source("stop", none());
        fail(true);
        assert_eq!(source("query-status", none())["status"], "paused");
        pauses(false);
        lab.start_qemu("vm1", "host2", true).unwrap();
        lab.cross("vm1", 0, Mode::ZeroLoss).unwrap();
        assert_eq!(lab.qmp("vm1", "host2", "query-status", none()).unwrap()["status"], "paused");
        lab.qmp("vm1", "host2", "cont", none()).unwrap();
        await_answer(&lab, "client", V6).unwrap();
    }

    #[test]
    fn tshark_decodes_a_move_that_upgrades_and_forgeries_do_not_disturb_and_that_needs_no_lisp_client()
     {
        let lab = up(Options { workers: 2, ..Options::sites() });
        lab.place_clients("gw3").unwrap();
        let file = lab.directory.join("lisp.pcapng");
        let command = format!(
            "tshark -q -i any -f 'udp portrange 4341-4342 and inbound' -a duration:120 -w - >{}",
            file.display()
        );
        let capture = Capture::start(&lab, "outside", &command, "Capture started");
        await_answer(&lab, "client", V4).unwrap();
        // The mapper stands in for a client without LISP, to which the prefix is routed by way of west.
        let vm = lab.address("vm1", V4).unwrap();
        lab.sh(MAPPER, &format!("ip route add {vm} via {}", rloc("gw1", V4)));
        let mut flows = vec![lab.probe(MAPPER, segue_lab::traffic::Probe::ping(vm, 50)).unwrap()];
        flows.extend(Family::BOTH.map(|family| lab.udp("vm2", "vm1", family, 50).unwrap()));
        wait_until("both mappings are cached", 20, || {
            Ok((lab.lisp("gw3")?.cache.len() == 2).then_some(()))
        })
        .unwrap();

        let change = |to: &str| {
            let rlocs = vec![Rloc { address: rloc(to, V4), priority: 1, weight: 1 }];
            let (nonce, mapping) = (segue_api::unix_micros(), Mapping::new(vm.into(), 5, rlocs));
            Change { kind: ChangeKind::Cache, is_acknowledgement: false, nonce, mapping }
        };
        let (key, older) = (Key(PEER_KEY.into()), change(MAPPER));
        let genuine = change("gw1").write(&key);
        let forged = change(MAPPER).write(&Key("guessed".into()));
        [&genuine, &genuine, &older.write(&key), &forged, &genuine[..50]]
            .iter()
            .for_each(|it| forge(&lab, it));
        let counts = ["bad-hmac\"} 1", "malformed\"} 1", "replayed\"} 2"];
        wait_until("all are counted", 10, || {
            let metrics = lab.sh("gw3", "curl -s http://[::1]:9464/metrics");
            Ok(counts
                .iter()
                .all(|it| metrics.contains(&format!("segue_lisp_ignored_total{{reason=\"{it}")))
                .then_some(()))
        })
        .unwrap();

        ["gw1", "gw3"].iter().for_each(|gateway| drop(lab.upgrade_if_possible(gateway).unwrap()));
        lab.await_sites().unwrap();
        let said =
            lab.sh("controller", "segue migrate vm1 east/host2 2>&1; segue vm list; segue sites");
        assert!(
            said.contains("vm1 moved from host1 to east/host2: paused") && said.contains("in east"),
            "{said}"
        );
        assert_whole(flows);
        assert!(lab.sh("gw1", "segue show lisp").contains("in another site"));
        assert!(
            !lab.lisp("gw3").unwrap().sent.contains_key("map-request"),
            "it has kept its cache"
        );
        capture.finish();

        let ours = ["gw1", "gw2", "gw3"]
            .map(|it| format!("ip.src#1 == {} || ipv6.src#1 == {}", rloc(it, V4), rloc(it, V6)));
        let ours = format!("({}) && !(lisp.type == 15)", ours.join(" || "));
        let kinds = decode(
            &file,
            &format!("{ours} && udp.port == 4342"),
            &["lisp.type", "lisp.mreq.flags.smr"],
        );
        assert_eq!(kinds, ["1 0", "1 1", "2 ", "3 ", "8,1 0"].map(String::from).into());
        let layers = decode(&file, &format!("{ours} && lisp-data"), &["frame.protocols"]);
        for stack in [
            ":ip:udp:lisp-data:ip:",
            ":ip:udp:lisp-data:ipv6:",
            ":ipv6:udp:lisp-data:ip:",
            ":ipv6:udp:lisp-data:ipv6:",
        ] {
            assert!(layers.iter().any(|it| it.contains(stack)), "{stack}: {layers:?}");
        }
        let complaints = format!(
            "{ours} && (_ws.malformed || (_ws.expert && !icmp.no_resp && !udp.possible_traceroute))"
        );
        assert_eq!(decode(&file, &complaints, &["_ws.expert.message"]), Default::default());
    }
}
