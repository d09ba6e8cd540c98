//! The feature's part of the controller.

mod http;
mod moves;
mod register;
#[cfg(test)]
mod stored_tests;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};

use axum::Router;
use easy_ext::ext;
use segue_api::{Move, MoveId, MoveRequest, Name, Subject};
use segue_controller::{
    Feature, Happening,
    fleet::{
        Claims, Error, Fleet, Key, Reservation, Unreadable,
        drain::Appliance,
        driver::require_rest,
        stored::{decode, encode},
    },
    shell::Shell,
};
use serde::{Deserialize, Serialize};

use self::{
    moves::{RouterMove, RouterMoves},
    register::{Briefing, RouterNodes, RouterRequests},
};
use crate::{
    api::FarEnd,
    messages::{FromNode, HAS_ROUTERS, RouterId},
};

const KEY_PREFIX: &str = "router/";

pub struct Controller;

/// Its part of the fleet.
#[derive(Default)]
struct Routers {
    routers: BTreeMap<Name, RouterRecord>,
    /// Of the nodes that are connected.
    briefings: BTreeMap<Name, Briefing>,
    /// A node may have to be told something, or a router to take a step.
    is_dirty: bool,
}

/// As stored.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct RouterRecord {
    pub name: Name,
    pub id: RouterId,
    pub links: BTreeMap<u16, FarEnd>,
    pub forward_in_guest: bool,
    /// The host whose data plane the guest talks to.
    pub home: Option<Name>,
    /// The host of the other data plane, the move that made two, and the links that it takes.
    pub second: Option<(Name, MoveId)>,
    pub moved: BTreeSet<u16>,
    pub moving: Option<Box<Move>>,
    /// When the move's step began.
    pub step_us: u64,
    /// The data plane has failed to follow the guest to this host, and does not try again by itself.
    pub stuck_on: Option<Name>,
    pub fpm_port: Option<u16>,
}

impl RouterRecord {
    pub fn new(name: Name, id: RouterId) -> Self {
        let (links, forward_in_guest, home, second, moved, moving, step_us, stuck_on, fpm_port) =
            Default::default();
        Self {
            name,
            id,
            links,
            forward_in_guest,
            home,
            second,
            moved,
            moving,
            step_us,
            stuck_on,
            fpm_port,
        }
    }
}

/// A router counts only while its guest is stored too.
fn key(router: &Name) -> Key {
    Key::BeforeVms(format!("{KEY_PREFIX}{router}"))
}

#[ext(Own)]
impl Fleet {
    fn own(&self) -> &Routers {
        self.part()
    }

    fn own_mut(&mut self) -> &mut Routers {
        self.parts.get_mut()
    }
}

impl Feature for Controller {
    fn open(&self, fleet: &mut Fleet) {
        fleet.own_mut();
        fleet.reserve(
            crate::network(),
            Reservation {
                purpose: "virtual routers",
                guest: "a router's guest",
                command: "segue router",
            },
        );
    }

    fn restore(&self, fleet: &mut Fleet, key: &str, value: &[u8]) -> Result<bool, Unreadable> {
        let is_own = key.starts_with(KEY_PREFIX);
        if is_own {
            let record: RouterRecord = decode(key, value)?;
            fleet.own_mut().routers.insert(record.name.clone(), record);
        }
        Ok(is_own)
    }

    /// An addition or a removal may have been stored by half.
    fn resume(&self, fleet: &mut Fleet) -> Result<(), Unreadable> {
        let mut routers = std::mem::take(&mut fleet.own_mut().routers);
        let lone = routers.extract_if(.., |name, _| !fleet.vms.contains_key(name));
        fleet.dirty.extend(lone.map(|(name, _)| key(&name)));
        routers
            .values()
            .filter_map(|router| router.moving.as_deref())
            .for_each(|record| fleet.resume_move(&RouterMove, record));
        let network = crate::network().name;
        let guests = fleet.vms.values().map(|vm| &vm.stored.vm).filter(|vm| vm.network == network);
        let lone: Vec<_> =
            guests.map(|vm| vm.name.clone()).filter(|guest| !routers.contains_key(guest)).collect();
        fleet.own_mut().routers = routers;
        lone.iter().for_each(|guest| fleet.deregister(guest));
        Ok(())
    }

    fn stored(&self, fleet: &Fleet, key: &str) -> Option<Vec<u8>> {
        let name: Name = key.strip_prefix(KEY_PREFIX)?.parse().ok()?;
        fleet.own().routers.get(&name).map(encode)
    }

    fn notice(&self, fleet: &mut Fleet, happening: &Happening<'_>) {
        let is_news = match *happening {
            Happening::NodeJoined(node, hello) => {
                let has_routers = hello.features.get(HAS_ROUTERS);
                fleet.own_mut().briefings.insert(node.clone(), Briefing::new(has_routers));
                has_routers || !fleet.own().routers.is_empty()
            }
            Happening::NodeLeft(node) | Happening::NodeRemoved(node) => {
                fleet.own_mut().briefings.remove(node);
                !fleet.own().routers.is_empty()
            }
            Happening::Message(node, message) => {
                let Some(Ok(FromNode::Routers { revision, states })) = message.read() else {
                    return;
                };
                return fleet.routers_reported(node, revision, states);
            }
            Happening::VmUpdated(vm) => fleet.is_router(&vm.name),
            Happening::Tick => fleet.are_routers_waiting(),
            Happening::NetworkChanged(_) | Happening::VmEntered(_) | Happening::VmLeft(_) => false,
        };
        fleet.own_mut().is_dirty |= is_news;
    }

    fn flush(&self, fleet: &mut Fleet) {
        fleet.run_routers();
    }

    fn start_move(&self, fleet: &mut Fleet, request: &MoveRequest) -> Option<Result<Move, Error>> {
        (request.site.is_none() && fleet.is_router(&request.vm))
            .then(|| fleet.start_router_move(request.clone()))
    }

    fn claim<'a>(&self, fleet: &'a Fleet, claims: &mut Claims<'a>) {
        for router @ RouterRecord { name, home, .. } in fleet.own().routers.values() {
            let (subject, mbps) = (Subject::Router(name.clone()), fleet.router_mbps(router));
            claims.appliances.insert(
                name,
                Appliance {
                    subject,
                    mbps,
                    home: home.as_ref(),
                    hosts: router.data_planes().collect(),
                },
            );
            for host in router.data_planes() {
                let is_spare = home.as_ref() != Some(host);
                let kept = || {
                    Error::Conflict(format!(
                        "{name} keeps a data plane on {host} until a node that sends to it is back; `segue router show {name}` names that"
                    ))
                };
                let why =
                    require_rest(router.moving.as_deref()).err().or_else(|| is_spare.then(kept));
                claims.busy.extend(why.map(|why| (host, why)));
            }
            for end in router.links.values() {
                if let FarEnd::Attachment { node, .. } = end {
                    claims.attachments.push((node, end.to_string()));
                }
            }
        }
    }

    fn api(&self) -> (Router<Shell>, utoipa::openapi::OpenApi) {
        http::api()
    }
}
