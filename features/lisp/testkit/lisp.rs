//! A LISP control plane on virtual time, with the datagrams of its peers.

use std::{net::IpAddr, sync::Arc};

use segue_api::{
    Prefix,
    sites::{Crossing, Key, Rloc, Stage},
};
use segue_forwarder::worker::Forwarder;
use segue_lisp::{
    api::CONTROL_PORT,
    config::{Address, Peer, Server, Settings},
    mappings::{Mappings, News, Note},
    wire::{Algorithm, Change, ChangeKind, Mapping, Message, Request},
    xtr::{Datagram, Time, Xtr},
};

/// The numbers of locators.
pub const OWN: u8 = 1;
pub const PLAIN_CLIENT: u8 = 2;
pub const OTHER_SITE: u8 = 3;
pub const MAPPER: u8 = 4;
pub const PEER: u8 = 5;

pub const VM: &str = "198.51.100.1";
/// One behind the peer.
pub const REMOTE: &str = "192.0.2.2";

pub fn address(number: u8) -> IpAddr {
    [203, 0, 113, number].into()
}

pub fn rlocs(number: u8) -> Vec<Rloc> {
    vec![Rloc { address: address(number), priority: 1, weight: 100 }]
}

pub fn prefix(text: &str) -> Prefix {
    text.parse().unwrap()
}

/// That of the move, the mapper or the peer.
pub fn key(of: u8) -> Key {
    Key(format!("key {of}"))
}

pub fn request(eid: &str, from: u8) -> Request {
    let (source_eid, rlocs) = (REMOTE.parse().ok(), vec![address(from)]);
    Request {
        nonce: 7,
        source_eid,
        rlocs,
        prefixes: vec![prefix(eid)],
        inner_port: Some(CONTROL_PORT),
        ..Request::default()
    }
}

pub struct XtrRig {
    pub xtr: Xtr,
    pub now: Time,
}

impl Default for XtrRig {
    fn default() -> Self {
        let server = Server {
            address: Address(address(MAPPER)),
            key: key(MAPPER),
            key_id: 0,
            algorithm: Algorithm::Sha256,
        };
        let peer = Peer {
            rlocs: vec![address(PEER).into()],
            key: key(PEER),
            eid_prefixes: vec![prefix("192.0.2.0/24")],
        };
        let settings = Settings {
            rlocs: rlocs(OWN),
            own: vec![address(OWN)],
            inside: vec![prefix("198.51.100.0/24")],
            resolvers: vec![address(MAPPER), address(MAPPER + 10)],
            servers: vec![server],
            peers: vec![peer],
            eid_prefixes: Vec::new(),
            ttl_minutes: 5,
        };
        let now = Time { ms: 0, unix_us: 1 << 50 };
        let mut rig = Self { xtr: Xtr::new(settings, now), now };
        rig.xtr.inform();
        rig.wait(1);
        rig
    }
}

impl XtrRig {
    pub fn wait(&mut self, ms: u64) {
        let end = self.now.ms + ms;
        while self.now.ms < end {
            let next = self.xtr.next_due_ms().clamp(self.now.ms, end);
            self.now = Time { ms: next, unix_us: self.now.unix_us + 1000 * (next - self.now.ms) };
            self.xtr.advance(self.now);
        }
    }

    pub fn place(&mut self, stage: Option<Stage>) {
        let (rlocs, key) = (rlocs(OTHER_SITE), key(OTHER_SITE));
        let crossing = stage
            .map(|stage| Arc::new(Crossing { stage, rlocs, xtrs: Vec::new(), key, relays: true }));
        self.xtr.place(prefix(VM), crossing);
    }

    /// Says whether it was accepted.
    pub fn receive(&mut self, from: u8, bytes: &[u8]) -> bool {
        let remote = (address(from), CONTROL_PORT).into();
        self.xtr.receive(&Datagram { local: address(OWN), remote, bytes: bytes.into() })
    }

    /// A worker's note of a packet from `source` to `destination`.
    pub fn note(&mut self, source: &str, destination: &str, client: Option<u8>) {
        let [source, destination] = [source, destination].map(|it| prefix(it).first());
        self.xtr.note(Note {
            source,
            destination,
            news: client.map_or(News::Unmapped, |it| News::Client(segue_api::mapped(address(it)))),
        });
    }

    /// Has [`REMOTE`] asked for, and returns the request.
    pub fn ask(&mut self) -> Request {
        self.note(VM, REMOTE, None);
        match self.xtr.datagrams.pop().map(|it| Message::read(&it.bytes)) {
            Some(Ok(Message::Request(request))) => request,
            other => panic!("{other:?}"),
        }
    }

    /// One that says that `eid` is at the other site.
    pub fn change(&self, kind: ChangeKind, eid: &str) -> Change {
        let mapping = Mapping::new(prefix(eid), 5, rlocs(OTHER_SITE));
        Change { kind, is_acknowledgement: false, nonce: self.now.unix_us, mapping }
    }
}

/// What a Map-Server with `key` answers to a Map-Register.
pub fn notify(register: &[u8], key: &Key) -> Vec<u8> {
    let nonce = u64::from_be_bytes(register[4..12].try_into().unwrap());
    segue_lisp::wire::Seal::from(key).close([0x40, 0, 0, register[3]], nonce, &register[48..])
}

/// Makes a gateway's tunnel ends its locators.
pub fn speak(Forwarder { state, .. }: &mut Forwarder) {
    state.features.get_mut::<Mappings>().rlocs = state.settings.tunnel_ends.clone();
}
