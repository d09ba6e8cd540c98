//! The BGP speaker on virtual time, with peers that are written byte by byte from the RFCs.

mod decisions;
mod errors;
mod grafts;
mod sessions;
mod wire;

use std::{
    collections::BTreeMap,
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    time::Instant,
};

use ipnet::IpNet;
use segue_api::Prefix;
use segue_bgp::{
    api::Session,
    path::Path,
    speaker::{PeerId, PeerState, Side, Speaker},
    wire::{Dialect, Message, Update},
};
use segue_forwarder::state::Via;
use segue_testkit::{
    bgp::{self as raw},
    speaker::{ASN, local, session},
};

fn net(text: &str) -> IpNet {
    text.parse().unwrap()
}

fn prefix(text: &str) -> Prefix {
    text.parse().unwrap()
}

/// On the outside segment.
fn ipv4(number: u8) -> IpAddr {
    Ipv4Addr::new(203, 0, 113, number).into()
}

fn ipv6(number: u8) -> IpAddr {
    Ipv6Addr::new(0x2001, 0xdb8, 0xc, 0, 0, 0, 0, number.into()).into()
}

/// What a peer makes of the bytes that it is sent.
#[derive(Default)]
struct Heard {
    routes: BTreeMap<Prefix, Path>,
    updates: usize,
    refreshes: usize,
    keepalives: usize,
    /// Code and subcode.
    notification: Option<[u8; 2]>,
}

impl Heard {
    fn hear(&mut self, mut bytes: &[u8], dialect: Dialect) {
        while let Some((message, len)) = Message::first(bytes, true).unwrap() {
            match message {
                Message::Update(body) => {
                    let Update { withdrawn, announced, damage } =
                        Update::read(body, dialect).unwrap();
                    assert_eq!(damage, None);
                    withdrawn.iter().for_each(|prefix| drop(self.routes.remove(prefix)));
                    for it in announced {
                        self.routes
                            .extend(it.prefixes.iter().map(|&prefix| (prefix, it.path.clone())));
                    }
                    self.updates += 1;
                }
                Message::Notification(_) => self.notification = Some([bytes[19], bytes[20]]),
                Message::Refresh(_) => self.refreshes += 1,
                Message::Keepalive => self.keepalives += 1,
                _ => {}
            }
            bytes = &bytes[len..];
        }
        assert!(bytes.is_empty());
    }
}

/// A gateway's speaker, with its workers' table and its peers.
struct Bench {
    speaker: Speaker,
    now: Instant,
    installed: BTreeMap<Prefix, Via>,
    heard: BTreeMap<PeerId, (Heard, Dialect)>,
}

impl Bench {
    fn new(number: u8) -> Self {
        let mut speaker = Speaker::new(local(number));
        speaker.set_serving(true);
        Self { speaker, now: Instant::now(), installed: BTreeMap::new(), heard: BTreeMap::new() }
    }

    /// The peer has connected, and said nothing yet.
    fn greet(&mut self, settings: Session) -> PeerId {
        let id = self.speaker.add(settings, PeerState::Active);
        self.speaker.connected(id, Side::They, self.now);
        self.heard.insert(id, (Heard::default(), Dialect::FULL));
        id
    }

    fn establish(&mut self, settings: Session) -> PeerId {
        let (asn, IpAddr::V4(address)) = (settings.peer_asn, settings.peer) else { panic!() };
        let id = self.greet(settings);
        self.say(
            id,
            &[raw::open(asn, 9, address, &raw::capabilities(asn)), raw::keepalive()].concat(),
        );
        assert!(self.is_up(id));
        id
    }

    fn say(&mut self, id: PeerId, bytes: &[u8]) {
        self.speaker.receive(id, Side::They, bytes, self.now);
        self.settle();
    }

    /// One step of each kind of work. False if that was the last.
    fn step(&mut self) -> bool {
        self.speaker.work();
        for (net, via) in self.speaker.install() {
            let prefix = IpNet::V6(net).into();
            match via {
                Some(via) => self.installed.insert(prefix, via),
                None => self.installed.remove(&prefix),
            };
        }
        for (&id, (heard, dialect)) in &mut self.heard {
            let connection = self.speaker.connection(id, Side::They);
            connection
                .into_iter()
                .for_each(|it| heard.hear(&std::mem::take(&mut it.output), *dialect));
        }
        self.speaker.has_work() || !self.speaker.is_installed()
    }

    fn settle(&mut self) {
        while self.step() {}
    }

    fn heard(&self, id: PeerId) -> &Heard {
        &self.heard[&id].0
    }

    fn is_up(&self, id: PeerId) -> bool {
        self.speaker.negotiated(id).is_some()
    }

    fn next_hop(&self, to: &str) -> Option<IpAddr> {
        self.installed.get(&prefix(to)).map(|via| match via {
            Via::Router(router) => router.to_canonical(),
            Via::Gateway(_) => panic!("{to} leads through a gateway"),
        })
    }
}

fn rules(texts: &[&str]) -> Option<Vec<segue_bgp::api::Rule>> {
    Some(texts.iter().map(|text| text.parse().unwrap()).collect())
}

/// With a peer that is told of every route.
fn transit(number: u8, asn: u32) -> Session {
    Session {
        export: rules(&["permit 0.0.0.0/0 le 32", "permit ::/0 le 128"]),
        ..session(number, asn)
    }
}
