//! Map-Registers: for each new prefix, for all once a minute, and again until a Map-Notify comes
//! (RFC 9301, sections 5.6 and 5.7).

use segue_api::Prefix;

use super::{Ignored, Timer, Xtr};
use crate::wire::{Mapping, Message};

/// So that a message fits the least MTU of IPv6.
const MAX_RECORD_BYTES: usize = 1180;
/// This many messages go to each server at a time, with a pause after them.
const BURST: usize = 16;
const PAUSE_MS: u64 = 10;
const FIRST_RETRY_MS: u64 = 1000;

pub struct Registration {
    server: usize,
    prefixes: Vec<Prefix>,
    timeout_ms: u64,
}

impl Xtr {
    pub(super) fn register_soon(&mut self, prefix: Prefix) {
        self.unregistered.insert(prefix);
        self.timers.set_unless_set(Timer::Pace, self.now.ms);
    }

    /// What is still unanswered from the last round is given up, and so is no longer registered.
    pub(super) fn register_all(&mut self) {
        for (nonce, Registration { server, prefixes, timeout_ms }) in self.registrations.drain() {
            self.timers.cancel(Timer::Register(nonce));
            for prefix in prefixes.iter().filter(|_| timeout_ms > FIRST_RETRY_MS) {
                self.database.entry(*prefix).and_modify(|eid| eid.registered &= !(1 << server));
            }
        }
        self.unregistered = self.database.keys().copied().collect();
        self.timers.set_unless_set(Timer::Pace, self.now.ms);
    }

    pub(super) fn register_some(&mut self) {
        let Some(&first) = self.unregistered.first() else { return };
        let record_len = Mapping::new(first, 0, self.settings.rlocs.clone()).wire_len();
        for _ in 0..BURST {
            let due = std::iter::from_fn(|| self.unregistered.pop_first());
            let prefixes = due.take(MAX_RECORD_BYTES / record_len).collect();
            self.register(prefixes);
        }
        self.timers.set(Timer::Pace, self.now.ms + PAUSE_MS);
    }

    pub(super) fn register(&mut self, prefixes: Vec<Prefix>) {
        for server in 0..self.settings.servers.len() {
            self.send_register(Registration {
                server,
                prefixes: prefixes.clone(),
                timeout_ms: FIRST_RETRY_MS,
            });
        }
    }

    pub(super) fn register_again(&mut self, nonce: u64) {
        if let Some(old) = self.registrations.remove(&nonce) {
            self.send_register(Registration { timeout_ms: 2 * old.timeout_ms, ..old });
        }
    }

    fn send_register(&mut self, mut registration: Registration) {
        // A late one must not take a VM back from the site that has it by now.
        registration
            .prefixes
            .retain(|it| self.database.get(it).is_some_and(|eid| eid.is_to_be_registered()));
        if registration.prefixes.is_empty() {
            return;
        }
        let mappings: Vec<_> =
            registration.prefixes.iter().map(|&prefix| self.mapping(prefix)).collect();
        let (nonce, server) = (self.rising_nonce(), &self.settings.servers[registration.server]);
        let bytes = Message::register(nonce, &mappings, &self.settings.own, server.seal());
        self.send("map-register", server.address.0, bytes);
        self.timers.set(Timer::Register(nonce), self.now.ms + registration.timeout_ms);
        self.registrations.insert(nonce, registration);
    }

    pub(super) fn notified(
        &mut self,
        nonce: u64,
        mappings: &[Mapping],
        bytes: &[u8],
    ) -> Result<(), Ignored> {
        let server = self.registrations.get(&nonce).ok_or("unknown-nonce")?.server;
        if !self.settings.servers[server].seal().is_on(bytes) {
            return Err("bad-hmac");
        }
        self.timers.cancel(Timer::Register(nonce));
        for prefix in self.registrations.remove(&nonce).into_iter().flat_map(|it| it.prefixes) {
            let is_taken = u8::from(mappings.iter().any(|mapping| mapping.prefix == prefix));
            self.database.entry(prefix).and_modify(|eid| {
                eid.registered = eid.registered & !(1 << server) | is_taken << server
            });
        }
        Ok(())
    }
}
