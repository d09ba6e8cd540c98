//! Virtual switches on real workers, with an ensemble that gives the hosts their orders.

use segue_agent::Update;
use segue_api::{
    Location, Locator, Mode, Network, NetworkId, Vm,
    channel::{Order, Placement, ToController},
};
use segue_switch::{
    Clones,
    messages::{CloneOrder, CloneReport, FromHost, Jack},
    openflow::{Ensemble, ensemble::ConnectionId},
};
use segue_testkit::{
    Call, FrontEnd, HostRig, Nic,
    clones::{host, layout},
    eventually, ip4, moving, offloads,
    openflow::*,
    packets::{frame, udp4, unlabelled, with_ipv4},
    placement, running,
};

use super::*;

const NETWORK: NetworkId = NetworkId(7);

fn plugged(id: u16, location: Location<Locator>) -> Placement {
    let port = Some(Box::new(format!("s1:{id}").parse().unwrap()));
    let vm = Vm { port, ipv6: None, ipv4: None, ..vm(id) };
    Placement { vm, network: NETWORK, ..placement(id, location) }
}

fn boot(host: &mut HostRig, id: u16, location: Location<Locator>, nic: Nic) -> FrontEnd {
    host.switch(plugged(id, location));
    host.forget_old_paths();
    host.follow(move |tell| tell(Update::Order(&plugged(id, location), &Order::Admit)));
    let mut guest = FrontEnd::connect(&host.socket(id), vm(id).mac, nic);
    guest.start();
    guest
}

/// Frame `number`, which is short enough for the rig's uplink.
fn between(from: u16, to: u16, number: u32) -> Vec<u8> {
    frame(vm(to).mac, vm(from).mac, &udp(ip(from), ip(to), number, len(number).min(1470)))
}

/// One host with a clone. VMs 1 and 2 are on switch 1, and VM 3 is on switch 2.
struct Tenant {
    host: HostRig,
    ensemble: Ensemble,
}

impl Tenant {
    fn new(workers: usize, links: &[u32]) -> Self {
        let (host, mut ensemble) = (HostRig::with_workers(1, workers), Ensemble::default());
        host.start::<Clones>();
        host.follow(|tell| {
            tell(Update::Networks(&[Network { id: NETWORK, ..Network::default() }]))
        });
        let links: Vec<_> = links.iter().map(|&port| [Jack(1, port), Jack(2, port)]).collect();
        ensemble.set_layout(layout(2, &[1, 1, 2], &links));
        ensemble.set_hosts([(self::host(0), true)]);
        for switch in [1, 2] {
            ensemble.connect(ConnectionId(switch), switch, true);
            ensemble.receive_from_tenant(ConnectionId(switch), hello());
        }
        Self { host, ensemble }
    }

    fn boot(&mut self, id: u16) -> FrontEnd {
        boot(&mut self.host, id, running(1), Nic::default())
    }

    /// Carries out the orders that are due. False if there were none.
    fn step(&mut self) -> bool {
        let orders = self.ensemble.take_output().orders;
        for (_, serial, order) in orders.iter().cloned() {
            self.obey(serial, order)
                .into_iter()
                .for_each(|it| self.ensemble.receive_from_host(&host(0), it));
        }
        !orders.is_empty()
    }

    fn obey(&self, serial: u64, order: CloneOrder) -> Option<CloneReport> {
        self.host.control(move |services, _| {
            services.get_mut::<Clones>()?.obey(NETWORK, serial, order).unwrap()
        })
    }

    fn ask(&mut self, switch: u64, message: Vec<u8>) {
        self.ensemble.receive_from_tenant(ConnectionId(switch), message);
        while self.step() {}
    }

    fn flood(&mut self) {
        [1, 2]
            .into_iter()
            .for_each(|switch| self.ask(switch, Flow::new(0, &[], &[output(FLOOD)]).add()));
    }
}

#[test]
fn floods_and_single_frames_keep_their_order_and_a_switch_changes_only_its_own_copy() {
    for workers in [1, 3] {
        let mut tenant = Tenant::new(workers, &[9]);
        let [mut one, mut two, mut three] = [1, 2, 3].map(|id| tenant.boot(id));
        tenant.ask(1, Flow::new(0, &[], &[output(9), output(2)]).add());
        tenant.ask(1, Flow::new(1, &[to_mac(vm(2).mac)], &[output(2)]).add());
        tenant.ask(2, Flow::new(0, &[], &[set(4, &vm(8).mac.0), output(FLOOD)]).add());
        let frame = |number: u32| between(1, if number.is_multiple_of(3) { 3 } else { 2 }, number);
        (0..3000).for_each(|number| one.send_frame(&frame(number)));
        (0..3000).for_each(|number| assert_eq!(two.receive_frame(), frame(number)));
        for sent in (0..3000).step_by(3).map(frame) {
            assert_eq!(three.receive_frame(), [&sent[..6], &vm(8).mac.0, &sent[12..]].concat());
        }
        let totals = tenant.host.settle().totals;
        assert_eq!((totals.generated, totals.sent, totals.dropped), (1000, 4000, 0));
    }
}

#[test]
fn frames_wait_for_a_clone_and_for_the_second_phase_and_a_full_hold_loses_none() {
    let mut tenant = Tenant::new(1, &[]);
    let [mut one, mut two] = [1, 2].map(|id| tenant.boot(id));
    one.send_frame(&between(1, 2, 0));
    eventually(|| tenant.host.settle().totals.held == 1);
    while tenant.step() {}
    assert_eq!(tenant.host.settle().drops("table-miss"), 1);

    tenant.ensemble.receive_from_tenant(ConnectionId(1), Flow::new(0, &[], &[output(2)]).add());
    assert!(tenant.step());
    let limits = segue_forwarder::state::HoldLimits { packets: 20_000, ..Default::default() };
    tenant.host.worker().call(move |forwarder| forwarder.state.ports.set_limits(limits));
    let mut sent = 0;
    while one.can_send() || tenant.host.settle().totals.held < 16_384 {
        if one.can_send() {
            one.send_frame(&between(1, 2, sent));
            sent += 1;
        }
    }
    assert!(tenant.host.settle().totals.held < sent.into(), "the rest waits in the guest's ring");
    assert!(two.try_receive_frame().is_none() && tenant.step());
    (0..sent).for_each(|number| assert_eq!(two.receive_frame(), between(1, 2, number)));
}

#[test]
fn a_frame_crosses_the_fabric_through_fwp_and_bfw_and_is_held_for_a_paused_guest() {
    let (mut tenant, location) = (Tenant::new(1, &[]), moving(2, 3, Mode::ZeroLoss));
    let mut one = tenant.boot(1);
    tenant.host.switch(plugged(2, location));
    tenant.host.forget_old_paths();
    tenant.flood();
    let [source, mut destination] = [2, 3].map(HostRig::new);
    source.switch(plugged(2, location));
    let mut two = boot(&mut destination, 2, location, Nic::default());
    two.stop();

    let sids = [fwp(2), bfw(3)].map(|sid| Ipv6Addr::from_bits(sid.to_bits() | 7));
    for frame in (0..100).map(|number| between(1, 2, number)) {
        one.send_frame(&frame);
        let header =
            [&[0x60, 0, 0, 0][..], &(frame.len() as u16).to_be_bytes(), &[143, 64]].concat();
        let ends = [Rig::ADDRESS, "100::5254:0:2".parse().unwrap()].map(|it| it.octets()).concat();
        let crossing = tenant.host.fabric.receive();
        assert!(crossing.len() <= 1580 && crossing[1..4] != [0; 3]);
        assert_eq!(unlabelled(&crossing), steered(&[header, ends, frame].concat(), &sids));
        source.fabric.send(&crossing);
        destination.fabric.send(&source.fabric.receive());
    }
    eventually(|| destination.settle().totals.held == 100);
    two.start();
    (0..100).for_each(|number| assert_eq!(two.receive_frame(), between(1, 2, number)));

    one.send_frame(&[between(1, 2, 0), vec![0]].concat());
    eventually(|| tenant.host.settle().drops("too-big") == 1);
}

#[test]
fn large_tcp_is_cut_before_the_rules_and_later_frames_stay_behind_it() {
    let mut tenant = Tenant::new(1, &[]);
    let mut one = boot(&mut tenant.host, 1, running(1), offloads::offloading());
    let mut two = tenant.boot(2);
    tenant.flood();
    for ipv4 in [true, false] {
        offloads::send_whole(&mut one, ipv4, offloads::MSS);
        one.send_frame(&between(1, 2, 0));
        for segment in offloads::segments(ipv4) {
            assert_eq!(two.receive_frame()[14..], with_hop_limit(&segment, 64));
        }
        assert_eq!(two.receive_frame(), between(1, 2, 0));
    }
    let Some(CloneReport::Done { counts, .. }) =
        tenant.obey(0, CloneOrder::Count { traffic: false })
    else {
        panic!()
    };
    assert_eq!((counts.rules[0].1.0, tenant.host.settle().totals.dropped), (10, 0));
}

#[test]
fn a_loop_of_links_ends_and_packet_ins_are_limited() {
    let mut tenant = Tenant::new(1, &[8, 9]);
    let mut one = tenant.boot(1);
    tenant.flood();
    one.send_frame(&between(1, 2, 0));
    eventually(|| tenant.host.settle().drops("switch-loop") == 1);

    tenant.ask(1, Flow::new(1, &[], &[output(CONTROLLER)]).add());
    let (before, start) = (tenant.host.settle().totals, std::time::Instant::now());
    (0..20_000).for_each(|_| one.send_frame(&between(1, 2, 0)[..60]));
    eventually(|| tenant.host.settle().totals.received == before.received + 20_000);
    let (report, allowed) = (tenant.host.settle(), 1001 + start.elapsed().as_millis() as u64);
    let passed = 20_000 - report.drops("packet-in-limit");
    assert!((1000..=allowed).contains(&passed) && report.totals.sent == before.sent + passed);
    let event = tenant.host.await_report(|message| match message {
        ToController::Feature(message)
            if let Some(Ok(FromHost::Clone { report: CloneReport::PacketIn(event), .. })) =
                message.read() =>
        {
            Some(event)
        }
        _ => None,
    });
    assert_eq!((event.from, event.frame.0), (Jack(1, 1), between(1, 2, 0)[..60].into()));
}

#[test]
fn a_routed_guest_cannot_reach_a_switched_one() {
    let mut tenant = Tenant::new(1, &[]);
    let (mut two, mut routed) = (tenant.boot(2), tenant.host.boot(5, running(1), Nic::default()));
    tenant.flood();
    let mut forged = udp(ip(5), vm(2).mac.port_address(), 0, 100);
    forged[6] = 143;
    routed.send(&forged);
    assert_eq!(tenant.host.fabric.receive()[24..40], fw(Rig::GATEWAY).octets());
    assert!(two.try_receive_frame().is_none());
}

#[test]
fn the_payload_of_a_later_fragment_is_never_taken_for_a_header() {
    let mut tenant = Tenant::new(1, &[]);
    let [mut one, mut two] = [1, 2].map(|id| tenant.boot(id));
    let fields = [field(5, &[8, 0]), field(10, &[17]), field(16, &[0, 0])];
    tenant.ask(1, Flow::new(0, &fields, &[set(11, &[9; 4]), set(16, &[9; 2]), output(2)]).add());
    let fragment =
        with_ipv4(&udp4(ip4(1), ip4(2), 0, 100), |it| it.fragment_offset = 8.try_into().unwrap());
    one.send_frame(&frame(vm(2).mac, vm(1).mac, &fragment));
    assert_eq!(two.receive_frame()[14..], with_ipv4(&fragment, |header| header.source = [9; 4]));
}

#[test]
fn without_the_controller_timeouts_run_on_and_frames_held_for_an_update_leave_by_the_old_rules() {
    let mut tenant = Tenant::new(1, &[]);
    let [mut one, mut two] = [1, 2].map(|id| tenant.boot(id));
    tenant.ensemble.set_time(segue_api::unix_micros());
    tenant.ask(1, Flow::new(0, &[in_port(1)], &[output(2)]).add());
    tenant.ask(1, Flow { hard_s: 2, ..Flow::new(1, &[in_port(2)], &[output(1)]) }.add());
    tenant.ask(1, Flow { idle_s: 2, ..Flow::new(0, &[in_port(2)], &[output(1)]) }.add());
    two.send_frame(&between(2, 1, 0));
    assert_eq!(one.receive_frame(), between(2, 1, 0));

    tenant.ensemble.receive_from_tenant(ConnectionId(1), Flow::new(0, &[in_port(1)], &[]).add());
    assert!(tenant.step(), "the first phase, and never the second");
    (0..100).for_each(|number| one.send_frame(&between(1, 2, number)));
    eventually(|| tenant.host.settle().totals.held == 100);
    eventually(|| tenant.host.settle().totals.held == 0);
    (0..100).for_each(|number| assert_eq!(two.receive_frame(), between(1, 2, number)));
    two.send_frame(&between(2, 1, 1));
    eventually(|| tenant.host.settle().drops("table-miss") == 1);
    let Some(CloneReport::Done { counts, .. }) =
        tenant.obey(0, CloneOrder::Count { traffic: false })
    else {
        panic!()
    };
    assert_eq!(counts.rules.iter().map(|(_, count)| count.0).sum::<u64>(), 101);
}
