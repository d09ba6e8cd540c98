//! Groups on real hosts, whose controller is the test.

use std::{net::Ipv6Addr, time::Duration};

use segue_agent::Update;
use segue_api::{
    Location, Locator, Mode, MoveId, NetworkId, Vm,
    channel::{FeatureMessage, Order, Placement, Revision, ToController},
    security_groups::SecurityGroup,
};
use segue_firewall::{
    SecurityGroups, Settings,
    messages::{Binding, Item, ToHost},
};
use segue_testkit::{
    FrontEnd, HostRig, Nic, eventually, ip, moving,
    packets::{CLIENT, steered, with_hop_limit},
    placement, running,
    scene::{bfw, fw, fwp},
    vm,
};
use tempfile::TempDir;

use super::*;

struct Host {
    rig: HostRig,
    id: u16,
    _tables: TempDir,
}

/// UDP to port 80 in, and to port 53 out.
fn strict() -> SecurityGroup {
    group(
        "strict",
        r#"[{"protocol": "udp", "ports": [80]}]"#,
        r#"[{"protocol": "udp", "ports": [53]}]"#,
    )
}

fn guest_at(id: u16, port: u16) -> SocketAddr {
    (ip(id), port).into()
}

fn client_at(port: u16) -> SocketAddr {
    (CLIENT, port).into()
}

fn guarded(id: u16, location: Location<Locator>) -> Placement {
    let vm = Vm { security_groups: vec!["strict".parse().unwrap()], ..vm(id) };
    Placement { vm, cause: Some(MoveId(7)), ..placement(id, location) }
}

impl Host {
    fn new(id: u16, workers: usize) -> Self {
        let (rig, tables) = (HostRig::with_workers(id, workers), tempfile::tempdir().unwrap());
        let directory = tables.path().into();
        rig.start_with::<SecurityGroups>(Settings {
            limit: 1000,
            transfer: true,
            address: Ipv6Addr::LOCALHOST,
            directory,
        });
        Self { rig, id, _tables: tables }
    }

    fn tell(&self, items: Vec<Item>) {
        for part in ToHost::parts(Revision(1), items, false) {
            self.rig
                .control(move |services, _| services.receive(&FeatureMessage::new(&part)).unwrap());
        }
    }

    fn bind(&self, id: u16, group: SecurityGroup) {
        let binding =
            Some(Binding { network: NetworkId::DEFAULT, groups: vec![group.name.clone()] });
        self.tell(vec![Item::Nic { name: vm(id).name, binding }, Item::Group(group)]);
    }

    fn place(&self, id: u16, location: Location<Locator>) {
        self.rig.switch(guarded(id, location));
        self.rig.forget_old_paths();
        self.rig.order(id, location, Order::Admit);
    }

    fn boot(&self, id: u16) -> FrontEnd {
        self.bind(id, strict());
        self.place(id, running(self.id));
        let mut guest = FrontEnd::connect(&self.rig.socket(id), vm(id).mac, Nic::default());
        guest.start();
        guest
    }

    /// From the fabric, and returns when the host has dealt with it.
    fn send(&self, packet: &[u8], sids: &[Ipv6Addr]) {
        self.rig.fabric.send(&steered(packet, sids));
        self.rig.settle();
    }

    fn drops(&self, reason: &str) -> u64 {
        self.rig.settle().drops(reason)
    }
}

#[test]
fn both_guests_rules_apply_between_two_guests_of_one_host_and_members_follow() {
    for workers in [1, 2] {
        let host = Host::new(1, workers);
        let [mut first, mut second] = [1, 2].map(|id| host.boot(id));
        host.bind(2, group("db", r#"[{"group": "strict"}]"#, "[]"));
        let [query, answer] = [
            udp(guest_at(1, 9), guest_at(2, 53), 1000),
            udp(guest_at(2, 53), guest_at(1, 9), 1000),
        ];
        first.send(&query);
        eventually(|| host.drops("no-rule") == 1);

        let (group, member) =
            (strict().name, vec![(NetworkId::DEFAULT, std::net::IpAddr::V6(ip(1)).into())]);
        host.tell(vec![Item::Members {
            group: group.clone(),
            added: member.clone(),
            removed: Vec::new(),
        }]);
        first.send(&udp(guest_at(1, 9), guest_at(2, 54), 0));
        first.send(&query);
        assert_eq!(second.receive(), with_hop_limit(&query, 63));
        second.send(&answer);
        assert_eq!(first.receive(), with_hop_limit(&answer, 63));
        assert_eq!(host.drops("no-rule"), 2);

        host.tell(vec![Item::Members { group, added: Vec::new(), removed: member }]);
        second.send(&answer);
        eventually(|| host.drops("connection-ended") == 1);
        assert!(first.try_receive().is_none() && second.try_receive().is_none());
    }
}

#[test]
fn a_nic_keeps_its_rules_until_its_placement_has_no_groups() {
    let host = Host::new(1, 1);
    let (mut guest, packet) = (host.boot(1), udp(client_at(9), guest_at(1, 81), 0));
    host.tell(vec![Item::Nic { name: vm(1).name, binding: None }]);
    host.send(&packet, &[fw(1)]);
    assert_eq!(host.drops("no-rule"), 1);
    host.rig.switch(placement(1, running(1)));
    host.send(&packet, &[fw(1)]);
    assert_eq!(guest.receive(), with_hop_limit(&packet, 63));
}

#[test]
fn denied_packets_stay_out_of_a_hold_and_held_ones_meet_the_rules_of_their_release() {
    let host = Host::new(1, 1);
    let mut guest = host.boot(1);
    guest.stop();
    let [first, denied, second] =
        [(1, 80), (2, 81), (3, 80)].map(|(from, to)| udp(client_at(from), guest_at(1, to), 0));
    let revoked = udp((ip(9), 1).into(), guest_at(1, 80), 0);
    [&first, &denied, &revoked, &second].into_iter().for_each(|it| host.send(it, &[fw(1)]));
    assert_eq!((host.rig.settle().totals.held, host.drops("no-rule")), (3, 1));

    host.bind(1, group("strict", &format!(r#"[{{"prefix": "{CLIENT}"}}]"#), "[]"));
    guest.start();
    assert_eq!(
        [guest.receive(), guest.receive()],
        [first, second].map(|it| with_hop_limit(&it, 63))
    );
    assert_eq!(host.drops("no-rule"), 2);
}

#[test]
fn a_packet_that_waits_for_the_guests_ring_is_judged_once() {
    let host = Host::new(1, 1);
    let mut guest = host.boot(1);
    host.bind(1, group("strict", "[]", "null"));
    // Each reset ends its connection, so it would not pass a second time.
    let ports = 2000..2600;
    for port in ports.clone() {
        guest.send(&segment(SYN, 0, 0).between(guest_at(1, port), client_at(80)));
        host.rig.fabric.receive();
    }
    let resets: Vec<_> = ports
        .map(|port| segment(RST | ACK, 0, 1).between(client_at(80), guest_at(1, port)))
        .collect();
    resets.iter().for_each(|it| host.rig.fabric.send(&steered(it, &[fw(1)])));
    assert!(host.rig.settle().totals.held > 0);
    resets.iter().for_each(|it| assert_eq!(guest.receive(), with_hop_limit(it, 63)));
}

#[test]
fn fragments_that_overtake_their_first_follow_it_and_lone_ones_are_dropped() {
    let host = Host::new(1, 1);
    let mut guest = host.boot(1);
    let cut = |port, id| fragments(&udp(client_at(9), guest_at(1, port), 100), id, 40);
    let denied = cut(81, 9);
    for is_paused in [false, true] {
        let allowed = cut(80, is_paused.into());
        if is_paused {
            guest.stop();
        }
        allowed.iter().rev().for_each(|it| host.send(it, &[fw(1)]));
        if is_paused {
            guest.start();
        }
        assert_eq!(
            [(); 3].map(|()| guest.receive()),
            [0, 2, 1].map(|index| with_hop_limit(&allowed[index], 63))
        );
    }
    denied.iter().rev().for_each(|it| host.send(it, &[fw(1)]));
    eventually(|| host.drops("lone-fragment") == 2);
    assert!(guest.try_receive().is_none());
}

#[test]
fn the_hosts_own_error_reaches_a_guest_whose_packet_has_opened_no_connection() {
    let host = Host::new(1, 1);
    let mut guest = host.boot(1);
    guest.send(&with_hop_limit(&udp(guest_at(1, 9), client_at(53), 0), 1));
    assert_eq!(guest.receive()[40], 3, "Time Exceeded");
}

/// VM 1 is about to move from the first host to the second. Its connection from port 1 is old.
struct Move {
    hosts: [Host; 2],
    guests: [FrontEnd; 2],
}

impl Move {
    fn new() -> Self {
        let (hosts, location) = ([1, 2].map(|id| Host::new(id, 2)), moving(1, 2, Mode::ZeroLoss));
        let source = hosts[0].boot(1);
        hosts[1].bind(1, strict());
        hosts.iter().rev().for_each(|host| host.place(1, location));
        let destination = FrontEnd::connect(&hosts[1].rig.socket(1), vm(1).mac, Nic::default());
        let mut it = Self { hosts, guests: [source, destination] };
        it.open(1);
        it
    }

    /// On the source.
    fn open(&mut self, port: u16) {
        self.guests[0].send(&udp(guest_at(1, port), client_at(53), 0));
        eventually(|| self.hosts[0].rig.queues.iter().any(|queue| !queue.take().is_empty()));
    }

    fn invite(&mut self) {
        let order = self.hosts[1].rig.await_report(|report| match report {
            ToController::Invite { nic, invitation, .. } => Some(Order::Invite { nic, invitation }),
            _ => None,
        });
        self.hosts[0].rig.follow(move |tell| {
            tell(Update::Order(&guarded(1, moving(1, 2, Mode::ZeroLoss)), &order))
        });
    }

    fn answer(port: u16) -> Vec<u8> {
        udp(client_at(53), guest_at(1, port), 0)
    }

    fn answer_at_destination(&self, port: u16) {
        self.hosts[1].send(&Self::answer(port), &[bfw(2)]);
    }
}

#[test]
fn the_guest_and_its_hold_wait_for_the_sources_last_connections() {
    let mut it = Move::new();
    it.guests[0].stop();
    [1, 2].into_iter().for_each(|port| it.answer_at_destination(port));
    it.guests[1].start();
    it.guests[1].send(&udp(guest_at(1, 3), client_at(53), 0));
    let totals = it.hosts[1].rig.settle().totals;
    assert_eq!((totals.held, totals.received), (2, 2), "nothing is released, dropped or read");
    it.invite();
    assert_eq!(it.guests[1].receive(), with_hop_limit(&Move::answer(1), 63));
    eventually(|| it.hosts[1].drops("no-rule") == 1 && it.guests[1].tx.outstanding() == 0);
}

#[test]
fn a_source_that_resumes_keeps_its_connections_and_sends_the_new_ones_too() {
    let mut it = Move::new();
    it.invite();
    it.guests[0].stop();
    // Once the table is complete, what it denies is no longer held.
    eventually(|| {
        it.answer_at_destination(9);
        it.hosts[1].drops("no-rule") > 0
    });
    it.guests[0].start();
    it.hosts[0].send(&Move::answer(1), &[fwp(1), bfw(2)]);
    assert_eq!(it.guests[0].receive(), with_hop_limit(&Move::answer(1), 63));
    it.open(2);
    let held = it.hosts[1].rig.settle().totals.held;
    eventually(|| {
        it.answer_at_destination(9);
        it.hosts[1].rig.settle().totals.held > held
    });
    it.guests[0].stop();
    it.guests[1].start();
    [2, 1].into_iter().for_each(|port| it.answer_at_destination(port));
    assert_eq!(
        [(); 2].map(|()| it.guests[1].receive()),
        [2, 1].map(|port| with_hop_limit(&Move::answer(port), 63))
    );
}

#[test]
fn the_source_relays_the_answers_to_connections_that_the_guest_has_opened_on_its_destination() {
    let mut it = Move::new();
    it.guests[0].stop();
    it.hosts[0].send(&Move::answer(9), &[fwp(1), bfw(2)]);
    assert_eq!((it.hosts[0].drops("no-rule"), it.hosts[0].rig.settle().totals.sent), (0, 2));
}

#[test]
fn without_the_sources_last_word_the_guest_goes_on_with_the_connections_that_have_come() {
    let mut it = Move::new();
    it.invite();
    // The source is then cut off, and never says that its guest has stopped.
    std::thread::sleep(Duration::from_millis(500));
    it.hosts[0].rig.control(|services, _| {
        segue_agent::Service::save(services.get_mut::<SecurityGroups>().unwrap()).unwrap()
    });
    it.open(2);
    it.guests[1].start();
    [2, 1].into_iter().for_each(|port| it.answer_at_destination(port));
    assert_eq!(it.guests[1].receive(), with_hop_limit(&Move::answer(1), 63));
    assert_eq!(it.hosts[1].drops("no-rule"), 1);
}
