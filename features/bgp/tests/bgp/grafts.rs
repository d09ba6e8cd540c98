//! Three gateways in a full mesh, whose messages are delayed at random.

use segue_bgp::{
    api::{End, RouteQuery},
    wire::mrt::Record,
};

use super::*;

const GROUPS: u32 = 40;

struct Mesh {
    gateways: [Bench; 3],
    /// Each gateway's sessions with the others, and what is on its way along each.
    links: BTreeMap<(usize, usize), (PeerId, Vec<u8>)>,
    /// The gateway that has the session, and its id there.
    upstream: (usize, PeerId),
    /// On each gateway, a neighbour that is told of every route.
    neighbours: [PeerId; 3],
    random: fastrand::Rng,
}

fn table(peer: u8) -> raw::Table {
    raw::Table { number: 0, asn: peer.into(), next_hops: [ipv6(peer), ipv4(peer)] }
}

impl Mesh {
    fn new(seed: u64) -> Self {
        let (mut gateways, mut links) = ([1, 3, 5].map(Bench::new), BTreeMap::new());
        for (from, to) in
            (0..3).flat_map(|from| (0..3).map(move |to| (from, to))).filter(|(a, b)| a != b)
        {
            let Bench { speaker, now, .. } = &mut gateways[from];
            let settings =
                Session { end: End::Gateway { source: None }, ..session(50 + to as u8, ASN) };
            let id = speaker.add(settings, PeerState::Active);
            speaker.connected(id, Side::We, *now);
            links.insert((from, to), (id, Vec::new()));
        }
        let upstream = (0, gateways[0].establish(transit(2, 2)));
        let neighbours =
            [0, 1, 2].map(|it| gateways[it].establish(transit(10 + it as u8, 10 + it as u32)));
        let mut mesh =
            Self { gateways, links, upstream, neighbours, random: fastrand::Rng::with_seed(seed) };
        for group in 0..GROUPS {
            mesh.gateways[0].say(upstream.1, &table(2).announce(group, &mut mesh.random));
        }
        mesh.settle();
        mesh
    }

    /// Delivers some of what is on its way. False if nothing was.
    fn step(&mut self) -> bool {
        let mut is_busy = false;
        for (from, to) in self.links.keys().copied().collect::<Vec<_>>() {
            is_busy |= self.gateways[from].step();
            let (id, bytes) = self.links.get_mut(&(from, to)).unwrap();
            bytes
                .append(&mut self.gateways[from].speaker.connection(*id, Side::We).unwrap().output);
            is_busy |= !bytes.is_empty();
            let len =
                [0, 0, self.random.usize(..=bytes.len()), bytes.len()][self.random.usize(..4)];
            let delivered: Vec<_> = bytes.drain(..len).collect();
            let Bench { speaker, now, .. } = &mut self.gateways[to];
            speaker.receive(self.links[&(to, from)].0, Side::We, &delivered, *now);
        }
        is_busy
    }

    fn settle(&mut self) {
        while self.step() | self.step() {}
    }

    /// With `rivals`, the neighbours announce the same prefixes.
    fn churn(&mut self, rivals: bool) {
        let ((at, id), rival) = (self.upstream, self.random.usize(..3));
        self.gateways[at].say(id, &table(2).churn(GROUPS, &mut self.random));
        if rivals {
            self.gateways[rival].say(
                self.neighbours[rival],
                &table(10 + rival as u8).churn(GROUPS, &mut self.random),
            );
        }
        self.step();
    }

    fn copy(&mut self, to: usize, copy: PeerId) -> bool {
        let ((from, id), mut bytes) = (self.upstream, Vec::new());
        let more = self.gateways[from].speaker.copy(id, &mut bytes);
        let mut rest = &bytes[..];
        while let Some((Record::Routes(rib, update), len)) = Record::first(rest).unwrap() {
            self.gateways[to].speaker.mirror(copy, rib, update);
            rest = &rest[len..];
        }
        more
    }

    /// `meanwhile` is called between the steps.
    fn graft(&mut self, to: usize, is_taken: bool, meanwhile: fn(&mut Self)) {
        let (from, id) = self.upstream;
        let copy = self.gateways[to].speaker.add(transit(2, 2), PeerState::Inactive);
        let negotiated = self.gateways[from].speaker.negotiated(id).cloned();
        self.gateways[to].speaker.set_negotiated(copy, negotiated);
        self.gateways[from].speaker.begin_copy(id);
        for _ in 0..3 {
            self.copy(to, copy);
            meanwhile(self);
        }
        let half = table(2).announce(0, &mut fastrand::Rng::with_seed(0));
        self.gateways[from].say(id, &half[..30]);
        let frozen = self.gateways[from].speaker.freeze(id);
        while self.copy(to, copy) {}
        if !is_taken {
            self.gateways[to].speaker.remove(copy);
            self.gateways[from].speaker.end_copy(id);
            self.gateways[from].speaker.thaw(id);
            return self.gateways[from].say(id, &half[30..]);
        }

        let (heard, source) = (
            self.gateways[from].heard.remove(&id).unwrap(),
            self.gateways[from].speaker.local().router_id,
        );
        let target = &mut self.gateways[to];
        target.heard.insert(copy, heard);
        target.speaker.activate(copy, frozen, Some(source), target.now);
        target.say(copy, &half[30..]);
        self.upstream = (to, copy);
        self.gateways[from].speaker.export_session(id);
        while !self.gateways[to].speaker.is_settled(copy) {
            meanwhile(self);
        }
        self.gateways[from].speaker.remove(id);
    }

    /// Those sent to other ASes, and those between the gateways.
    fn updates(&self) -> [u64; 2] {
        let external =
            self.gateways.iter().flat_map(|it| it.heard.values()).map(|it| it.0.updates as u64);
        let sessions = self.gateways.iter().flat_map(|it| it.speaker.report(it.now).sessions);
        [
            external.sum(),
            sessions.filter(|it| it.peer_asn == ASN).map(|it| it.counts.updates_sent).sum(),
        ]
    }

    /// Each end of each session has what the other takes it to have, and so has each gateway's worker.
    fn assert_consistent(&self) {
        let ribs = |at: usize, id| {
            let speaker = &self.gateways[at].speaker;
            let query =
                RouteQuery { session: Some(speaker.settings(id).name.clone()), prefix: None };
            let listed = speaker.list(&query).unwrap().remove(0);
            [listed.learned, listed.announced].map(|all| {
                all.into_iter().map(|it| (it.0, Path::clone(&it.1))).collect::<BTreeMap<_, _>>()
            })
        };
        for (&(from, to), &(id, _)) in &self.links {
            assert!(self.gateways[from].is_up(id));
            assert!(ribs(from, id)[1] == ribs(to, self.links[&(to, from)].0)[0], "{from} to {to}");
        }
        for (at, gateway) in self.gateways.iter().enumerate() {
            assert!(
                gateway
                    .heard
                    .iter()
                    .all(|(&id, (heard, _))| gateway.is_up(id) && heard.routes == ribs(at, id)[1])
            );
            let all = gateway
                .speaker
                .list(&RouteQuery::default())
                .unwrap()
                .into_iter()
                .flat_map(|it| it.learned);
            let best: BTreeMap<_, _> =
                all.filter(|it| it.2).map(|it| (it.0, Via::Router(it.1.next_hop))).collect();
            assert!(best == gateway.installed);
        }
    }
}

#[test]
fn without_churn_a_graft_sends_nobody_an_update_whether_or_not_it_completes() {
    for seed in 0..20 {
        let mut mesh = Mesh::new(seed);
        mesh.graft(1, false, |mesh| _ = mesh.step());
        mesh.settle();
        let before = mesh.updates();
        for (to, is_taken) in [(1, true), (2, false), (2, true), (0, true)] {
            mesh.graft(to, is_taken, |mesh| {
                mesh.step();
                assert!(mesh.gateways.iter().all(|it| it.installed.len() == 200));
            });
            mesh.settle();
            assert_eq!(mesh.updates(), before, "seed {seed}, to {to}");
            mesh.assert_consistent();
        }
    }
}

#[test]
fn under_churn_and_with_rival_routes_every_table_ends_right() {
    for seed in 0..60 {
        let mut mesh = Mesh::new(seed);
        for _ in 0..4 {
            let (to, is_taken) =
                ((mesh.upstream.0 + mesh.random.usize(1..3)) % 3, mesh.random.u8(..4) > 0);
            let meanwhile: [fn(&mut Mesh); 2] = [|mesh| mesh.churn(false), |mesh| mesh.churn(true)];
            (0..20).for_each(|_| meanwhile[seed as usize % 2](&mut mesh));
            mesh.graft(to, is_taken, meanwhile[seed as usize % 2]);
        }
        mesh.settle();
        mesh.assert_consistent();

        // Whatever any gateway has of the session, it has from where that is now.
        let (at, id) = mesh.upstream;
        mesh.gateways[at].speaker.disconnected(id, Side::They, "the test is over", Instant::now());
        mesh.settle();
        let through_upstream = [ipv6(2), ipv4(2)].map(|hop| Via::Router(segue_api::mapped(hop)));
        assert!(
            mesh.gateways
                .iter()
                .all(|it| it.installed.values().all(|via| !through_upstream.contains(via)))
        );
    }
}

#[test]
fn the_peer_is_sent_just_the_routes_that_the_target_chooses_differently() {
    let mut mesh = Mesh::new(1);
    for (at, number) in [(0, 10), (1, 11)] {
        let update = raw::announce(&[net("8.0.0.0/8")], ipv4(number), &raw::path(&[number.into()]));
        mesh.gateways[at].say(mesh.neighbours[at], &update);
    }
    mesh.settle();
    let seen = |mesh: &Mesh| {
        let heard = mesh.gateways[mesh.upstream.0].heard(mesh.upstream.1);
        (heard.routes[&prefix("8.0.0.0/8")].as_path.to_string(), heard.updates)
    };
    let (path, updates) = seen(&mesh);
    mesh.graft(1, true, |mesh| _ = mesh.step());
    mesh.settle();
    assert_eq!((&*path, seen(&mesh)), ("65000 10", ("65000 11".into(), updates + 1)));
}

#[test]
fn a_next_hop_on_another_segment_is_reached_through_its_gateway() {
    let mut mesh = Mesh::new(1);
    let elsewhere = segue_bgp::speaker::Local { subnets: Vec::new(), ..local(5) };
    mesh.gateways[2].speaker.set_local(elsewhere);
    mesh.settle();
    for (to, locator) in [(1, local(1).locator), (0, local(3).locator)] {
        assert!(mesh.gateways[2].installed.values().eq([&Via::Gateway(locator); 200]));
        mesh.graft(to, true, |mesh| _ = mesh.step());
        mesh.settle();
    }
}

#[test]
fn an_ordinary_internal_router_has_the_routes_from_the_target_before_the_source_withdraws_them() {
    let mut mesh = Mesh::new(1);
    let settings = || Session { end: End::Gateway { source: None }, ..session(60, ASN) };
    let routers = [0, 1].map(|at| mesh.gateways[at].establish(settings()));
    let heard = |mesh: &Mesh| [0, 1].map(|at| mesh.gateways[at].heard(routers[at]).routes.len());
    assert_eq!(heard(&mesh), [202, 2]);
    mesh.graft(1, true, |mesh| _ = mesh.step());
    assert!(heard(&mesh) == [202, 202] && mesh.gateways[0].speaker.has_other_routers());
    mesh.settle();
    assert_eq!(heard(&mesh), [2, 202]);
}
