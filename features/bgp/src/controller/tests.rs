use std::collections::BTreeMap;

use segue_api::{
    GraftFigures, Invitation, Mac, Mode, MoveId, Name, Packets, Phase,
    channel::{Hello, ToController, ToForwarder},
};
use segue_controller::fleet::{
    Output,
    testing::{RELAY, name, node},
};

use super::{Controller, *};
use crate::{
    api::{Declared, DesiredState, End, GraftRequest, GraftState::*, Session},
    messages::ToGateway,
};

pub fn session(text: &str, number: u8) -> Session {
    let end =
        End::Own { addresses: vec![[192, 0, 2, number].into()], mac: Mac([2, 0, 0, 0, 0, number]) };
    let settings = serde_json::json!({
        "name": text, "asn": 1, "peer": "192.0.2.1", "peer_asn": 2, "end": end, "hold_time": 9,
        "passive": false, "max_prefixes": 9, "local_pref": 100, "prepend": 0,
    });
    serde_json::from_value(settings).unwrap()
}

pub fn declared(sessions: Vec<Session>) -> Declared {
    Declared { asn: 1, subnets: vec!["192.0.2.0/24".parse().unwrap()], sessions, fixed: Vec::new() }
}

pub fn left(settled: bool) -> GraftState {
    let figures = GraftFigures { ownerless_us: Some(2500), ..GraftFigures::default() };
    Left { figures, packets: Packets::default(), settled }
}

/// A controller with its store, and what each gateway has last been told.
struct Scene {
    fleet: Fleet,
    store: BTreeMap<String, Vec<u8>>,
    told: BTreeMap<Name, String>,
}

impl Scene {
    /// Session `a` is in the file of `gw1`.
    fn new() -> Self {
        let fleet = Fleet::load(Vec::new(), &[&Controller], RELAY, 1).unwrap();
        let mut scene = Self { fleet, store: BTreeMap::new(), told: BTreeMap::new() };
        scene.join(1, vec![session("a", 10)]);
        scene.join(2, Vec::new());
        scene
    }

    fn transferring() -> (Self, MoveId) {
        let mut scene = Self::new();
        let request = GraftRequest { session: name("a"), to: name("gw2"), mode: Mode::ZeroLoss };
        let id = scene.fleet.start_graft(request).unwrap().id;
        assert_eq!(scene.desired_states(), ["run a", "receive a"]);
        scene.says(
            2,
            id,
            Invited(Invitation { address: "[::1]:1".parse().unwrap(), token: Default::default() }),
        );
        assert_eq!(scene.desired_states(), ["send a", "receive a"]);
        (scene, id)
    }

    fn join(&mut self, number: u16, sessions: Vec<Session>) {
        let node = node(&format!("gw{number}"), number);
        self.fleet.admit(node.clone()).unwrap();
        let mut hello = Hello::default();
        hello.features.set(DECLARED, declared(sessions));
        self.fleet.receive(&node.name, ToController::Hello(hello));
    }

    fn says(&mut self, number: u16, id: MoveId, state: GraftState) -> Phase {
        self.fleet.receive(&name(&format!("gw{number}")), FromGateway::Graft { id, state }.into());
        self.fleet.record(id).unwrap().phase
    }

    fn wait(&mut self, seconds: u64) {
        self.fleet.set_time(self.fleet.now_us + seconds * 1_000_000);
        self.fleet.tick();
    }

    fn desired_states(&mut self) -> [&str; 2] {
        let Output { writes, messages, .. } = self.fleet.take_output(false);
        for (key, value) in writes {
            match value {
                Some(value) => self.store.insert(key, value),
                None => self.store.remove(&key),
            };
        }
        for (to, message) in messages {
            let ToForwarder::Feature(message) = message else { continue };
            let ToGateway::Sessions { sessions } = message.read().unwrap().unwrap();
            let words = sessions.iter().map(|it| match it.desired {
                DesiredState::Run => format!("run {}", it.session.name),
                DesiredState::Send { cancelled: true, .. }
                | DesiredState::Receive { cancelled: true, .. } => "cancel".into(),
                DesiredState::Send { .. } => format!("send {}", it.session.name),
                DesiredState::Receive { .. } => format!("receive {}", it.session.name),
            });
            self.told.insert(to, words.collect::<Vec<_>>().join(", "));
        }
        ["gw1", "gw2"].map(|gateway| &*self.told[&name(gateway)])
    }

    fn restart(&mut self) {
        self.desired_states();
        self.fleet = Fleet::load(
            self.store.clone().into_iter().collect(),
            &[&Controller],
            RELAY,
            self.fleet.now_us,
        )
        .unwrap();
        self.join(2, Vec::new());
        self.join(1, vec![session("a", 10)]);
    }
}

#[test]
fn a_graft_goes_through_the_phases_of_a_move_across_restarts_of_the_controller() {
    let (mut scene, id) = Scene::transferring();
    scene.restart();
    assert_eq!(scene.desired_states(), ["send a", "receive a"]);
    assert_eq!(scene.says(2, id, Arrived), Phase::Committing);
    scene.restart();
    assert_eq!(scene.says(1, id, left(false)), Phase::Committing);
    assert_eq!(scene.says(1, id, left(true)), Phase::Completed);
    scene.restart();
    assert_eq!(scene.desired_states(), ["", "run a"]);
    let record = scene.fleet.record(id).unwrap();
    assert_eq!((record.phases.len(), record.pause_ms), (4, Some(2)));
}

#[test]
fn a_cancelled_graft_ends_as_the_gateways_say() {
    for (number, state, desired_states) in
        [(1, Failed { error: "no".into() }, ["run a", ""]), (1, left(true), ["", "run a"])]
    {
        let (mut scene, id) = Scene::transferring();
        assert_eq!(scene.fleet.cancel_move(id).unwrap().phase, Phase::Transferring);
        assert_eq!(scene.desired_states(), ["cancel", "cancel"]);
        assert!(scene.says(number, id, state).is_final());
        assert_eq!(scene.desired_states(), desired_states);
    }
}

#[test]
fn a_source_that_has_forgotten_starts_the_session_only_when_the_target_does_not_have_it() {
    for (state, desired_states) in
        [(Failed { error: "no".into() }, ["run a", ""]), (Arrived, ["", "run a"])]
    {
        let (mut scene, id) = Scene::transferring();
        assert_eq!(scene.says(1, id, Lost), Phase::Transferring);
        scene.wait(600);
        assert_eq!(scene.desired_states(), ["cancel", "cancel"]);
        assert!(scene.says(2, id, state).is_final());
        assert_eq!(scene.desired_states(), desired_states);
    }
}

#[test]
fn a_target_that_is_only_cut_off_from_the_controller_may_have_the_session() {
    let (mut scene, id) = Scene::transferring();
    scene.fleet.disconnect(&name("gw2"));
    scene.wait(600);
    assert_eq!(scene.says(1, id, left(true)), Phase::Completed);
}

#[test]
fn a_session_follows_its_file_and_outlives_that_gateway() {
    let (mut scene, id) = Scene::transferring();
    let declare = |scene: &mut Scene, gateway, sessions| {
        scene.fleet.receive(&name(gateway), FromGateway::Bgp(declared(sessions)).into())
    };
    let edited = Session { prepend: 3, ..session("a", 10) };
    declare(&mut scene, "gw1", vec![edited.clone()]);
    assert_eq!(scene.fleet.own().sessions[&name("a")].session.prepend, 0, "not during a graft");
    scene.says(1, id, left(true));
    declare(&mut scene, "gw2", vec![session("a", 11), session("b", 10)]);
    assert!(scene.fleet.own().sessions.values().map(|it| &it.session).eq([&edited]));

    declare(&mut scene, "gw2", Vec::new());
    scene.fleet.disconnect(&name("gw1"));
    scene.fleet.remove_node(&name("gw1")).unwrap();
    assert_eq!(
        (scene.fleet.sessions()[0].configured_on.clone(), scene.desired_states()[1]),
        (None, "run a")
    );
    declare(&mut scene, "gw2", vec![edited]);
    declare(&mut scene, "gw2", Vec::new());
    assert_eq!(scene.desired_states()[1], "");
    assert!(!scene.store.contains_key("session/a"));
}

#[test]
fn a_session_returns_to_its_file_when_its_gateway_is_removed() {
    let (mut scene, id) = Scene::transferring();
    scene.says(1, id, left(true));
    scene.fleet.disconnect(&name("gw2"));
    scene.wait(600);
    assert_eq!(scene.desired_states()[0], "");
    scene.fleet.remove_node(&name("gw2")).unwrap();
    assert_eq!(scene.desired_states()[0], "run a");
}

#[test]
fn a_drain_spreads_the_sessions_over_the_gateways_that_could_run_them() {
    let mut scene = Scene::new();
    scene.join(3, vec![session("b", 11), session("c", 12), session("d", 13)]);
    for (number, unfit) in [
        (4, Declared { asn: 2, ..declared(Vec::new()) }),
        (5, Declared { asn: 1, ..Declared::default() }),
    ] {
        scene.join(number, Vec::new());
        scene.fleet.receive(&name(&format!("gw{number}")), FromGateway::Bgp(unfit).into());
    }
    let steps = scene.fleet.drain_plan(&name("gw3")).unwrap().steps;
    assert!(
        steps.iter().map(|it| format!("{} {}", it.subject, it.to)).eq(["b gw2", "c gw1", "d gw2"])
    );
    ["gw1", "gw2"].into_iter().for_each(|gateway| scene.fleet.disconnect(&name(gateway)));
    assert!(
        scene.fleet.drain_plan(&name("gw3")).unwrap_err().to_string().contains("nowhere to go")
    );
}
