//! Grafts between two modelled gateways, which hear and answer late. The controller restarts, moves are
//! cancelled, and one gateway of each history crashes or is cut off.

use fastrand::Rng;
use segue_api::{
    Invitation, Mode, MoveId, Name, Progress,
    channel::{Hello, ToController, ToForwarder},
};
use segue_controller::fleet::{
    Fleet, Output,
    testing::{Store, name, node},
};

use super::{
    Controller,
    grafts::GraftRequests,
    sessions::SessionRegister,
    tests::{declared, left, session},
};
use crate::{
    api::{
        DesiredState, GraftRequest,
        GraftState::{self, *},
    },
    messages::{DECLARED, FromGateway, ToGateway},
};

#[derive(Default)]
struct Gateway {
    is_connected: bool,
    has_session: bool,
    desired: Option<DesiredState>,
    graft: Option<(MoveId, GraftState)>,
    has_reported: bool,
}

impl Gateway {
    fn enter(&mut self, id: MoveId, state: GraftState) {
        (self.graft, self.has_reported) = (Some((id, state)), false);
    }

    fn state(&self, id: MoveId) -> Option<&GraftState> {
        self.graft.as_ref().filter(|(own, _)| *own == id).map(|(_, state)| state)
    }

    /// One step towards what it has been told. The two settle between them which has the session.
    fn act(&mut self, other: &mut Self, breaks: bool) {
        let failed = Failed { error: "the stream broke".into() };
        match self.desired {
            None => self.has_session = false,
            Some(DesiredState::Run) => self.has_session = true,
            Some(DesiredState::Receive { id, cancelled }) => match self.state(id) {
                None | Some(Invited(_)) if cancelled || breaks => self.enter(id, failed),
                None => {
                    let address = "[::1]:1".parse().unwrap();
                    self.enter(id, Invited(Invitation { address, token: Default::default() }));
                }
                _ => {}
            },
            Some(DesiredState::Send { id, cancelled, .. }) => match self.state(id) {
                None if self.has_session => self.enter(id, Sending(Progress::default())),
                None => self.enter(id, Lost),
                Some(Sending(_))
                    if !cancelled && !breaks && matches!(other.state(id), Some(Invited(_))) =>
                {
                    (self.has_session, other.has_session) = (false, true);
                    self.enter(id, left(false));
                    other.enter(id, Arrived);
                }
                Some(Sending(_)) => self.enter(id, failed),
                Some(Left { settled: false, .. }) => self.enter(id, left(true)),
                _ => {}
            },
        }
    }
}

struct World {
    rng: Rng,
    fleet: Fleet,
    store: Store,
    gateways: [Gateway; 2],
}

fn name_of(index: usize) -> Name {
    name(["gw1", "gw2"][index])
}

impl World {
    fn join(&mut self, index: usize) {
        let gateway = &mut self.gateways[index];
        if !gateway.is_connected {
            (gateway.is_connected, gateway.has_reported) = (true, false);
            let mut hello = Hello::default();
            hello.features.set(
                DECLARED,
                declared((index == 0).then(|| session("a", 10)).into_iter().collect()),
            );
            self.fleet.admit(node(name_of(index).as_str(), index as u16 + 1)).unwrap();
            self.fleet.receive(&name_of(index), ToController::Hello(hello));
        }
    }

    fn cut(&mut self, index: usize) {
        self.gateways[index].is_connected = false;
        self.fleet.disconnect(&name_of(index));
    }

    fn flush(&mut self) {
        let Output { writes, messages, .. } = self.fleet.take_output(false);
        self.store.write(writes);
        for (to, message) in messages {
            let gateway = &mut self.gateways[usize::from(to == name_of(1))];
            if let (ToForwarder::Feature(message), true) = (message, gateway.is_connected) {
                let ToGateway::Sessions { sessions } = message.read().unwrap().unwrap();
                gateway.desired = sessions.first().map(|it| it.desired);
            }
        }
    }

    fn act(&mut self, index: usize, breaks: bool) {
        let [own, other] = self.gateways.get_disjoint_mut([index, 1 - index]).unwrap();
        own.act(other, breaks);
    }

    fn report(&mut self, index: usize) {
        let gateway = &mut self.gateways[index];
        if let Some((id, state)) =
            gateway.graft.clone().filter(|_| gateway.is_connected && !gateway.has_reported)
        {
            gateway.has_reported = true;
            self.fleet.receive(&name_of(index), FromGateway::Graft { id, state }.into());
        }
    }

    fn wait(&mut self, seconds: u64) {
        self.fleet.set_time(self.fleet.now_us + seconds * 1_000_000);
        self.fleet.tick();
    }

    fn step(&mut self, victim: usize) {
        let index = self.rng.usize(..2);
        match self.rng.u8(..100) {
            0..30 => {
                let breaks = self.rng.u8(..20) == 0;
                self.act(index, breaks);
            }
            30..55 => self.report(index),
            55..75 => self.flush(),
            75..82 => self.join(victim),
            82..92 => {
                let request =
                    GraftRequest { session: name("a"), to: name_of(index), mode: Mode::ZeroLoss };
                let _ = self.fleet.start_graft(request);
            }
            92..95 => self.wait([1, 20][index]),
            95 => self
                .fleet
                .moves()
                .pop()
                .into_iter()
                .for_each(|last| drop(self.fleet.cancel_move(last.id))),
            96 | 97 => self.cut(victim),
            98 => {
                self.cut(victim);
                self.gateways[victim] = Gateway::default();
            }
            // What it had not stored is lost. It would not use an id again that a gateway has heard.
            _ => {
                self.fleet = self.store.load(&[&Controller], self.fleet.now_us);
                self.gateways.iter_mut().for_each(|it| it.is_connected = false);
                self.join(1 - victim);
            }
        }
    }

    fn heal(&mut self) {
        for index in [0, 1].repeat(40) {
            self.join(index);
            self.flush();
            self.act(index, false);
            self.report(index);
            self.wait(1);
        }
    }
}

#[test]
fn after_any_history_one_gateway_has_the_session_and_never_two() {
    let mut outcomes = [0; 2];
    for seed in 0..1000 {
        let store = Store::default();
        let fleet = store.load(&[&Controller], 1);
        let mut world =
            World { rng: Rng::with_seed(seed), fleet, store, gateways: Default::default() };
        world.heal();
        for _ in 0..300 {
            world.step(seed as usize % 2);
            assert!(
                !world.gateways.iter().all(|it| it.has_session),
                "seed {seed}: {:?}",
                world.fleet.moves().last()
            );
        }
        world.heal();
        world.fleet.assert_moves_have_ended(seed);
        let owners: Vec<_> =
            (0..2).filter(|&it| world.gateways[it].has_session).map(name_of).collect();
        assert_eq!(owners, [world.fleet.sessions()[0].gateway.clone()], "seed {seed}");
        world.fleet.moves().iter().for_each(|it| outcomes[usize::from(it.error.is_some())] += 1);
    }
    assert!(outcomes.iter().all(|&count| count > 500), "too tame: {outcomes:?}");
}
