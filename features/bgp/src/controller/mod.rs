//! The feature's part of the controller.

mod grafts;
mod http;
mod sessions;
#[cfg(test)]
mod simulation;
#[cfg(test)]
mod stored_tests;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, HashMap};

use axum::Router;
use easy_ext::ext;
use segue_api::{DrainPlan, Invitation, Move, MoveId, Name};
use segue_controller::{
    Feature, Happening,
    fleet::{
        Error, Fleet, Unreadable,
        stored::{decode, encode},
    },
    shell::Shell,
};
use serde::{Deserialize, Serialize};

use self::{
    grafts::{Graft, GraftRequests, GraftSteps},
    sessions::SessionRegister,
};
use crate::{
    api::{Assignment, Declared, GraftState, Session},
    messages::{DECLARED, FromGateway},
};

const KEY_PREFIX: &str = "session/";

pub struct Controller;

/// Its part of the fleet.
#[derive(Default)]
struct Sessions {
    sessions: BTreeMap<Name, SessionRecord>,
    /// What the source and the target of each graft under way have last said.
    graft_states: HashMap<MoveId, [Option<GraftState>; 2]>,
    /// Of the gateways that have greeted this controller.
    declared: HashMap<Name, Declared>,
    /// What each has been told on its connection.
    assigned: HashMap<Name, Vec<Assignment>>,
}

/// As stored.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct SessionRecord {
    pub session: Session,
    pub gateway: Name,
    pub configured_on: Option<Name>,
    pub graft: Option<Box<Grafting>>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Grafting {
    pub record: Move,
    pub invitation: Option<Invitation>,
    /// The gateways are told to give up if they still can.
    pub cancelled: bool,
}

#[ext(Own)]
impl Fleet {
    fn own(&self) -> &Sessions {
        self.part()
    }

    fn own_mut(&mut self) -> &mut Sessions {
        self.parts.get_mut()
    }
}

impl Feature for Controller {
    fn open(&self, fleet: &mut Fleet) {
        fleet.own_mut();
    }

    fn restore(&self, fleet: &mut Fleet, key: &str, value: &[u8]) -> Result<bool, Unreadable> {
        let is_own = key.starts_with(KEY_PREFIX);
        if is_own {
            let record: SessionRecord = decode(key, value)?;
            record.graft.iter().for_each(|graft| fleet.resume_move(&Graft, &graft.record));
            fleet.own_mut().sessions.insert(record.session.name.clone(), record);
        }
        Ok(is_own)
    }

    fn stored(&self, fleet: &Fleet, key: &str) -> Option<Vec<u8>> {
        let name: Name = key.strip_prefix(KEY_PREFIX)?.parse().ok()?;
        fleet.own().sessions.get(&name).map(encode)
    }

    fn notice(&self, fleet: &mut Fleet, happening: &Happening<'_>) {
        match *happening {
            Happening::NodeJoined(node, hello) => {
                fleet.own_mut().assigned.remove(node);
                fleet.declare_sessions(node, hello.features.get(DECLARED));
            }
            Happening::NodeRemoved(node) => {
                fleet.own_mut().assigned.remove(node);
                fleet.own_mut().declared.remove(node);
                fleet.update_sessions();
            }
            Happening::Message(node, message) => match message.read() {
                Some(Ok(FromGateway::Bgp(declared))) => fleet.declare_sessions(node, declared),
                Some(Ok(FromGateway::Graft { id, state })) => fleet.graft_reported(node, id, state),
                _ => {}
            },
            _ => {}
        }
    }

    fn drain_gateway(
        &self,
        fleet: &Fleet,
        gateway: &Name,
        plan: &mut DrainPlan,
    ) -> Result<(), Error> {
        fleet.plan_grafts(gateway, plan)
    }

    fn api(&self) -> (Router<Shell>, utoipa::openapi::OpenApi) {
        http::api()
    }
}
