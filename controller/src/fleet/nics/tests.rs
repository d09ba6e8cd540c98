use segue_api::{
    Network, NetworkId, NewVm, Nic, Phase,
    channel::{Hello, PortState::*, ToController},
};

use super::{super::testing::*, *};

/// `web` runs on `h1`, with the further NICs `a` and `b`.
fn fleet() -> Fleet {
    let mut fleet = Store::default().load(&[], 1);
    for (id, text) in (1..).zip(["h1", "h2", "gw"]) {
        fleet.admit(node(text, id)).unwrap();
        fleet
            .receive(&name(text), ToController::Hello(Hello { has_0_2: true, ..Hello::default() }));
    }
    let red = Network { name: name("red"), id: NetworkId(1), ..Network::default() };
    fleet
        .apply(Declaration { networks: vec![red], vms: vec![web()], ..Declaration::default() })
        .unwrap();
    ["web@b", "web", "web@a"].into_iter().for_each(|nic| report(&mut fleet, "h1", nic, Running));
    fleet
}

fn web() -> Vm {
    let in_red = Nic { network: name("red"), ..vm("a", "2001:db8::1").into() };
    Vm {
        nics: [(name("a"), in_red), (name("b"), vm("b", "2001:db8::2").into())].into(),
        ..vm("web", "2001:db8::1")
    }
}

fn report(fleet: &mut Fleet, host: &str, nic: &str, state: PortState) {
    fleet.now_us += 10_000;
    let report =
        PortReport { vm: name(nic), state, since_us: fleet.now_us, memory_mib: 0, keeps_vm: false };
    fleet.receive(&name(host), ToController::Port(report));
}

/// Answers as the nodes do, until nothing more is sent. Returns what `gw` has been told.
fn answer(fleet: &mut Fleet) -> Vec<String> {
    let mut told = Vec::new();
    while let messages = std::mem::take(&mut fleet.output.messages)
        && !messages.is_empty()
    {
        for (node, message) in messages {
            let (text, reply) = match message {
                ToForwarder::Place(it) => (
                    format!("{} in {}", it.vm.name, it.network.0),
                    Some(ToController::Placed {
                        vm: it.vm.name,
                        revision: it.revision,
                        error: None,
                    }),
                ),
                ToForwarder::Remove { vm, .. } => (format!("no {vm}"), None),
                ToForwarder::Order { vm, order: Order::Count { id }, .. } => (
                    String::new(),
                    Some(ToController::Counted { vm, id, packets: Default::default() }),
                ),
                ToForwarder::Order { vm, order: Order::Probe { nonce }, .. } => {
                    (String::new(), Some(ToController::Probed { vm, nonce }))
                }
                _ => continue,
            };
            told.extend(Some(text).filter(|_| node.as_str() == "gw"));
            reply.into_iter().for_each(|reply| fleet.receive(&node, reply));
        }
    }
    told
}

#[test]
fn a_move_is_one_move_in_whatever_order_the_nics_connect_stop_and_start() {
    for seed in 0..200 {
        let (mut fleet, mut random) = (fleet(), fastrand::Rng::with_seed(seed));
        assert_eq!(answer(&mut fleet), ["web@a in 1", "web@b in 0", "web in 0"]);
        // The guest may have no driver for some, and one may have been unplugged.
        let mut nics = ["web", "web@a", "web@b"];
        random.shuffle(&mut nics);
        let (plugged, used) = (random.usize(2..=3), random.usize(1..=2));
        for (index, nic) in nics.iter().enumerate().skip(used) {
            report(&mut fleet, "h1", nic, if index < plugged { Stopped } else { Absent });
        }
        let steps = [
            ("h2", Waiting, plugged),
            ("h2", Ready, plugged),
            ("h1", Stopped, used),
            ("h2", Running, used),
            ("h1", Absent, plugged),
        ];
        for (host, state, count) in steps {
            let mut order = nics[..count].to_vec();
            random.shuffle(&mut order);
            for nic in order {
                report(&mut fleet, host, nic, state);
                answer(&mut fleet);
            }
        }
        let moves: Vec<_> = fleet.moves().iter().map(|it| (it.phase, it.pause_ms)).collect();
        assert_eq!(moves, [(Phase::Completed, Some(10))], "seed {seed}");
    }
}

#[test]
fn a_nic_is_added_and_removed_while_its_vm_runs_but_not_while_it_is_plugged_in() {
    let mut fleet = fleet();
    answer(&mut fleet);
    fleet.add(NewVm { vm: vm("web@c", "2001:db8::3"), host: None, force: false }).unwrap();
    assert_eq!(answer(&mut fleet), ["web@a in 1", "web@b in 0", "web@c in 0", "web in 0"]);
    assert!(
        fleet
            .remove_vm(&name("web@a"), false)
            .unwrap_err()
            .to_string()
            .starts_with("VM web@a: it may be running")
    );
    report(&mut fleet, "h1", "web@a", Absent);
    fleet.remove_vm(&name("web@a"), false).unwrap();
    assert_eq!(answer(&mut fleet), ["no web@a", "web@b in 0", "web@c in 0", "web in 0"]);
    fleet.remove_network(&name("red")).unwrap();
    fleet.remove_vm(&name("web"), true).unwrap();
    assert_eq!(answer(&mut fleet), ["no web@b", "no web@c", "no web"]);
    fleet.add_vm(vm("other", "2001:db8::2"), None).unwrap();
}

#[test]
fn what_a_further_nic_has_is_taken_and_its_limits_are_kept() {
    let mut fleet = fleet();
    let mut complaint = |vm| {
        fleet
            .apply(Declaration { vms: vec![vm], force: true, ..Declaration::default() })
            .unwrap_err()
            .to_string()
    };
    assert_eq!(
        complaint(vm("other", "2001:db8::2")),
        "VM other: 2001:db8::2 already belongs to web@b"
    );
    assert!(
        complaint(Vm { name: name("other"), ..vm("b", "2001:db8::9") })
            .ends_with("already belongs to web@b")
    );
    assert!(
        complaint(vm("web@c", "2001:db8::9")).contains("only the name of a further NIC has an @")
    );
    let nics = (0..16)
        .map(|it| {
            (name(&format!("n{it}")), vm(&format!("n{it}"), &format!("2001:db8:1::{it}")).into())
        })
        .collect();
    assert_eq!(complaint(Vm { nics, ..web() }), "VM web: the limit is 16 NICs");
    assert!(complaint(Vm { name: name(&"x".repeat(47)), ..web() }).contains("is not a valid name"));
    let lesser = Vm { nics: Default::default(), ..web() };
    let both = Declaration {
        vms: vec![vm("app", "2001:db8::2"), lesser],
        force: true,
        ..Declaration::default()
    };
    assert_eq!(
        fleet.apply(both).unwrap_err().to_string(),
        "VM app: 2001:db8::2 already belongs to web@b"
    );
    assert_eq!(
        fleet.remove_network(&name("red")).unwrap_err().to_string(),
        "network red: web@a is in it"
    );
}
