//! Algorithm 1 of the LISP paper: a VM's new site tells the old one, and that tells the clients. A client
//! that does not speak Change Priority, or does not answer it, gets a Solicit-Map-Request.

use std::net::IpAddr;

use segue_api::{
    Prefix,
    sites::{Key, Rloc, Stage},
};

use super::{Datagram, Ignored, Time, Timer, Xtr, random_nonce};
use crate::wire::{Change, ChangeKind, Request, Seal};

/// How far a nonce may be from the receiver's time.
const FRESH_US: u64 = 30_000_000;
/// Nothing acknowledges a solicitation, so it is sent a few times, a second apart.
const SOLICITATIONS: usize = 3;
const SOLICIT_AGAIN_MS: u64 = 1000;

/// Whose nonces rise. A source address can be forged, so it is the key that tells peers apart.
#[derive(PartialEq, Eq, Hash)]
pub enum Sender {
    /// A move's messages all say the same and come by several ways, so each stands alone.
    OfMove(u64),
    Peer(String),
}

pub struct Telling {
    kind: ChangeKind,
    /// Without one, only solicitations are left.
    key: Option<Key>,
    nonces: Vec<u64>,
    /// An EID behind the client.
    eid: Option<IpAddr>,
    solicitations: usize,
}

impl Telling {
    fn new(kind: ChangeKind, key: Option<Key>, eid: Option<IpAddr>) -> Self {
        let solicitations = if kind == ChangeKind::Cache { SOLICITATIONS } else { 0 };
        Self { kind, key, nonces: Vec::new(), eid, solicitations }
    }
}

pub fn is_fresh(nonce: u64, now: Time) -> bool {
    nonce.abs_diff(now.unix_us) <= FRESH_US
}

impl Xtr {
    pub(super) fn changed(&mut self, change: Change, datagram: &Datagram) -> Result<(), Ignored> {
        let prefix = change.mapping.prefix;
        let of_move = |stages: [Stage; 2]| {
            let crossing = self.database.get(&prefix).and_then(|eid| eid.crossing.as_ref());
            crossing.map(|it| (it.key.clone(), stages.contains(&it.stage)))
        };
        let (key, is_allowed) = match change.kind {
            ChangeKind::Hypervisor => of_move([Stage::Coming, Stage::Here]),
            ChangeKind::Group => of_move([Stage::Leaving, Stage::Away]),
            ChangeKind::Cache => self.settings.peer(datagram.remote.ip()).map(|peer| {
                (peer.key.clone(), peer.eid_prefixes.iter().any(|it| it.covers(prefix)))
            }),
        }
        .ok_or("no-key")?;
        if !Seal::from(&key).is_on(&datagram.bytes) {
            return Err("bad-hmac");
        }
        let sender = match change.kind {
            ChangeKind::Hypervisor | ChangeKind::Group => Sender::OfMove(change.nonce),
            ChangeKind::Cache => Sender::Peer(key.0.clone()),
        };
        // What was seen before this process began is not known.
        let (scope, nonce) = ((prefix, sender), change.nonce);
        if !is_fresh(nonce, self.now) || nonce <= *self.seen.get(&scope).unwrap_or(&self.started_us)
        {
            return Err("replayed");
        }
        if !is_allowed {
            return Err("not-allowed");
        }
        self.seen.insert(scope, nonce);

        match change.kind {
            ChangeKind::Hypervisor => self.arrived(prefix),
            ChangeKind::Group => self.departed(prefix, change.mapping.rlocs.clone()),
            ChangeKind::Cache => self.redirect(change.mapping.clone()),
        }
        let bytes = Change { is_acknowledgement: true, ..change }.write(&key);
        self.send_datagram("change-priority-ack", Datagram { bytes, ..*datagram });
        Ok(())
    }

    pub(super) fn arrived(&mut self, prefix: Prefix) {
        let Some(eid) = self.database.get_mut(&prefix).filter(|eid| eid.elsewhere.is_some()) else {
            return;
        };
        (eid.elsewhere, eid.registered) = (None, 0);
        let crossing = eid.crossing.clone();
        self.tellings.retain(|&(of, _), _| of != prefix);
        self.register(vec![prefix]);
        for (crossing, rloc) in crossing.iter().flat_map(|it| std::iter::repeat(it).zip(&it.rlocs))
        {
            self.tell(
                prefix,
                rloc.address,
                Telling::new(ChangeKind::Group, Some(crossing.key.clone()), None),
            );
        }
    }

    pub(super) fn departed(&mut self, prefix: Prefix, rlocs: Vec<Rloc>) {
        let Some(eid) = self.database.get_mut(&prefix) else { return };
        if eid.elsewhere.replace(rlocs).is_none() {
            self.tellings.retain(|&(of, _), _| of != prefix);
            self.clients_of(prefix)
                .collect::<Vec<_>>()
                .into_iter()
                .for_each(|it| self.tell_client(prefix, it, self.clients[&(prefix, it)].eid));
        }
    }

    /// A tunnel from `client` has come for a VM that leaves, or has left.
    pub(super) fn still_sends(&mut self, client: IpAddr, source: IpAddr, destination: IpAddr) {
        let owner = self.owner(segue_api::mapped(destination));
        let Some(prefix) = owner.filter(|_| self.settings.may_be_client(client)) else { return };
        self.remember(prefix, client, Some(source));
        if self.database[&prefix].elsewhere.is_some()
            && !self.tellings.contains_key(&(prefix, client))
            && self.clients.get(&(prefix, client)).is_none_or(|it| it.told_until_ms <= self.now.ms)
            && self.notice_limit.take(self.millis())
        {
            self.tell_client(prefix, client, Some(source));
        }
    }

    /// Has the clients ask again, as far as the limit on notices goes.
    pub(super) fn solicit_all(&mut self) {
        let all = self.clients.iter().filter(|(of, _)| !self.tellings.contains_key(of));
        for ((prefix, to), eid) in all.map(|(&of, it)| (of, it.eid)).collect::<Vec<_>>() {
            if self.notice_limit.take(self.millis()) {
                self.tell(prefix, to, Telling::new(ChangeKind::Cache, None, eid));
            }
        }
    }

    fn tell_client(&mut self, prefix: Prefix, client: IpAddr, eid: Option<IpAddr>) {
        let key = self.settings.peer(client).map(|peer| peer.key.clone());
        self.tell(prefix, client, Telling::new(ChangeKind::Cache, key, eid));
    }

    fn tell(&mut self, prefix: Prefix, to: IpAddr, telling: Telling) {
        self.tellings.insert((prefix, to), telling);
        self.tell_again(prefix, to);
    }

    pub(super) fn tell_again(&mut self, prefix: Prefix, to: IpAddr) {
        let telling = self.tellings.remove(&(prefix, to));
        let Some(mut telling) = telling.filter(|_| self.database.contains_key(&prefix)) else {
            return;
        };
        let timeout_ms = match (&telling.key, Change::ACK_TIMEOUTS.get(telling.nonces.len())) {
            (Some(key), Some(timeout)) => {
                let (kind, nonce, mapping) =
                    (telling.kind, self.rising_nonce(), self.mapping(prefix));
                let change = Change { kind, is_acknowledgement: false, nonce, mapping };
                self.send("change-priority", to, change.write(key));
                telling.nonces.push(nonce);
                timeout.as_millis() as u64
            }
            _ if telling.solicitations > 0 => {
                self.solicit(prefix, to, telling.eid);
                telling.solicitations -= 1;
                SOLICIT_AGAIN_MS
            }
            _ => return,
        };
        self.tellings.insert((prefix, to), telling);
        self.timers.set(Timer::Tell(prefix, to), self.now.ms + timeout_ms);
    }

    /// Routers take the source EID for the one that has changed, and want the record to be theirs.
    fn solicit(&mut self, prefix: Prefix, to: IpAddr, theirs: Option<IpAddr>) {
        let request = Request {
            nonce: random_nonce(),
            solicits: true,
            source_eid: Some(prefix.first().to_canonical()),
            rlocs: self.settings.own.clone(),
            prefixes: vec![theirs.map_or(prefix, Prefix::from)],
            ..Request::default()
        };
        self.send("solicit-map-request", to, request.write());
    }

    /// One for a repeated message comes after that for the first, and is no longer known.
    pub(super) fn acknowledged(
        &mut self,
        change: &Change,
        from: IpAddr,
        bytes: &[u8],
    ) -> Result<(), Ignored> {
        let of = (change.mapping.prefix, from);
        let telling = self.tellings.get(&of).filter(|it| it.nonces.contains(&change.nonce));
        let key = telling.and_then(|telling| telling.key.as_ref()).ok_or("unknown-nonce")?;
        if !Seal::from(key).is_on(bytes) {
            return Err("bad-hmac");
        }
        self.tellings.remove(&of);
        self.clients.entry(of).and_modify(|it| it.told_until_ms = self.now.ms + SOLICIT_AGAIN_MS);
        Ok(())
    }
}
