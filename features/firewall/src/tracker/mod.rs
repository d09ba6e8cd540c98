//! Deciding on one NIC's packets by its rules and its connections. Nothing here knows of workers or sockets.
//!
//! A connection passes for as long as the rules would allow its first packet.

mod entry;
mod file;
mod headers;
mod key;
mod moving;
mod segment;
mod table;
mod tcp;
mod window;

use segue_api::security_groups::{Direction, Protocol};
use segue_forwarder::graph::DropReason;

use self::{
    entry::Fragments,
    headers::{Fragment, Role},
    segment::{Control, Segment},
    tcp::{Step, Tcp},
};
pub use self::{
    entry::{Entry, FORMAT},
    headers::Headers,
    key::{Key, Kind},
    moving::Arrival,
    table::Table,
};
use crate::{
    drops::{CONNECTION_ENDED, CONNECTION_INVALID, CONNECTION_LIMIT, NO_RULE},
    rules::{Match, Policy},
};

/// The seconds of silence after which something other than TCP is forgotten.
const UNANSWERED_S: u32 = 30;
const ANSWERED_S: u32 = 120;
const WITHOUT_PORTS_S: u32 = 600;
const FRAGMENTS_S: u32 = 30;
/// Once all fragments have passed. Those that are still queued for the guest may be judged again, after a move.
const WHOLE_S: u32 = 3;
/// The entries that the fragments of known connections may take in a full table.
const FRAGMENTS_BEYOND_LIMIT: usize = 1024;

#[derive(Clone, Copy)]
pub enum Verdict<'a> {
    /// It passes by this rule.
    Allowed(Match<'a>),
    /// It belongs to a connection that was opened in this direction.
    Tracked(Direction),
    /// It is an ICMP error about a connection.
    Related,
    /// The first fragment of its packet has passed.
    Fragment,
    /// That has not been seen. Ask again when it has passed.
    Early,
}

pub struct Tracker<'a, 'b> {
    pub table: &'b mut Table,
    pub policy: &'a Policy,
    /// The most entries that the table may have.
    pub limit: usize,
    /// In seconds, by a clock that all processes of the machine share.
    pub now: u32,
}

impl<'a> Tracker<'a, '_> {
    /// Call it once for each packet, in the order in which the guest sees and sends them.
    #[inline(always)]
    pub fn judge(&mut self, headers: &Headers<'_>) -> Result<Verdict<'a>, DropReason> {
        match headers.fragment {
            None => self.judge_first(headers),
            Some(fragment) => self.judge_fragment(headers, fragment),
        }
    }

    /// Refuses a packet that [`judge`](Self::judge) will refuse whatever comes before it. It learns nothing.
    pub fn foresee(&mut self, headers: &Headers<'_>) -> Result<(), DropReason> {
        if headers.is_later_fragment() {
            return Ok(());
        }
        let segment = segment_of(headers)?;
        let (key, opening) = match headers.role().ok_or(CONNECTION_INVALID)? {
            Role::Opens(key) => (Some(key), key.opening(headers.direction)),
            Role::Answers(key) | Role::Reports(key) => (Some(key), headers.alone()),
            Role::Alone => (None, headers.alone()),
        };

        match key.and_then(|key| self.table.find_live(&key, self.now)) {
            Some(index) if self.is_allowed(index) => Ok(()),
            _ if self.policy.find(&opening).is_some() => Ok(()),
            Some(_) if segment.is_none_or(|it| it.control != Control::Syn) => Err(CONNECTION_ENDED),
            _ => Err(NO_RULE),
        }
    }

    #[inline(always)]
    fn judge_first(&mut self, headers: &Headers<'_>) -> Result<Verdict<'a>, DropReason> {
        let segment = segment_of(headers)?;
        match headers.role().ok_or(CONNECTION_INVALID)? {
            Role::Opens(key) => match self.table.find_live(&key, self.now) {
                Some(index) => self.follow(index, headers.direction, segment.as_ref()),
                None => self.open(key, headers.direction, segment.as_ref()),
            },
            role => self.judge_icmp(headers, role),
        }
    }

    #[inline(never)]
    fn judge_icmp(&mut self, headers: &Headers<'_>, role: Role) -> Result<Verdict<'a>, DropReason> {
        match role {
            Role::Answers(key)
                if let Some(index) = self.table.find_live(&key, self.now)
                    && self.is_allowed(index) =>
            {
                self.follow(index, headers.direction, None)
            }
            Role::Reports(key)
                if let Some(index) = self.table.find_live(&key, self.now)
                    && self.is_allowed(index) =>
            {
                Ok(Verdict::Related)
            }
            _ => self
                .policy
                .find(&headers.alone())
                .map(|rule| Verdict::Allowed(rule.count()))
                .ok_or(NO_RULE),
        }
    }

    #[inline(always)]
    fn is_allowed(&mut self, index: usize) -> bool {
        self.table.entry_mut(index).is_allowed(self.policy)
    }

    #[inline(always)]
    fn follow(
        &mut self,
        index: usize,
        direction: Direction,
        segment: Option<&Segment<'_>>,
    ) -> Result<Verdict<'a>, DropReason> {
        let is_allowed = self.is_allowed(index);
        let (now, entry) = (self.now, self.table.entry_mut(index));
        if !is_allowed {
            let key = entry.key;
            return match segment {
                Some(syn) if syn.control == Control::Syn => self.open(key, direction, segment),
                _ => Err(CONNECTION_ENDED),
            };
        }
        let is_reply = entry.has(Entry::GUEST_BEGAN) != (direction == Direction::Egress);
        let (before, opened) = ((entry.flags, entry.expires), entry.direction());
        let step = match segment {
            Some(segment) => entry.tcp.take(segment, is_reply, entry.has(Entry::IS_ANSWERED)),
            None => Step::Taken(lifetime(&entry.key, is_reply || entry.has(Entry::IS_ANSWERED))),
        };
        match step {
            Step::Taken(seconds) => entry.expires = now + seconds,
            Step::Ignored => {}
            Step::Refuses => entry.expires = now,
            Step::Invalid => {
                // Its sender's numbers may have been learnt all the same.
                self.table.note_change(index);
                return Err(CONNECTION_INVALID);
            }
            Step::Reopens => {
                let key = entry.key;
                entry.expires = now;
                self.table.note_change(index);
                return self.open(key, direction, segment);
            }
        }
        entry.flags |= if is_reply { Entry::IS_ANSWERED } else { 0 };
        if segment.is_some() || before != (entry.flags, entry.expires) {
            self.table.note_change(index);
        }
        Ok(Verdict::Tracked(opened))
    }

    #[inline(never)]
    fn open(
        &mut self,
        key: Key,
        direction: Direction,
        segment: Option<&Segment<'_>>,
    ) -> Result<Verdict<'a>, DropReason> {
        let mut entry = Entry::new(key, self.now + lifetime(&key, false));
        if let Some(segment) = segment {
            let (tcp, seconds) = Tcp::open(segment).ok_or(CONNECTION_INVALID)?;
            (entry.tcp, entry.expires) = (tcp, self.now + seconds);
        }
        let mut rule = self.policy.find(&key.opening(direction)).ok_or(NO_RULE)?;
        let (is_from_guest, [local, remote]) = (direction == Direction::Egress, key.ports());
        // In a connection whose opening was missed, the guest is taken for the server if its port is the lower one.
        // Its answers must not keep open what the ingress rules forbid.
        let is_server =
            is_from_guest && local < remote && segment.is_some_and(|it| it.control == Control::Ack);
        if is_server {
            rule = self.policy.find(&key.opening(Direction::Ingress)).ok_or(NO_RULE)?;
        }
        entry.checked = self.policy.generation;
        entry.flags = if is_from_guest { Entry::GUEST_BEGAN } else { 0 }
            | if is_from_guest && !is_server { Entry::IS_OUTBOUND } else { 0 };
        match self.table.put(entry, self.limit, self.policy, self.now) {
            true => Ok(Verdict::Allowed(rule.count())),
            false => Err(CONNECTION_LIMIT),
        }
    }

    /// Fragments are not put together. The first has the headers, and the others share its fate.
    #[inline(never)]
    fn judge_fragment(
        &mut self,
        headers: &Headers<'_>,
        fragment: Fragment,
    ) -> Result<Verdict<'a>, DropReason> {
        let key = headers.fragments_key().ok_or(CONNECTION_INVALID)?;
        let Fragment { offset, transport_at, len, is_last, .. } = fragment;
        if offset == 0 {
            let verdict = self.judge_first(headers)?;
            let fragments = Fragments {
                headers_end: (transport_at + headers.header_len()) as u16,
                passed: len as u32,
                total: 0,
            };
            let entry = Entry { fragments, ..Entry::new(key, self.now + FRAGMENTS_S) };
            let limit = self.limit
                + if matches!(verdict, Verdict::Tracked(_)) { FRAGMENTS_BEYOND_LIMIT } else { 0 };
            return if self.table.put(entry, limit, self.policy, self.now) {
                Ok(verdict)
            } else {
                Err(CONNECTION_LIMIT)
            };
        }
        let Some(index) = self.table.find_live(&key, self.now) else { return Ok(Verdict::Early) };
        let Entry { fragments, expires, .. } = self.table.entry_mut(index);
        if offset < usize::from(fragments.headers_end) {
            return Err(CONNECTION_INVALID);
        }
        fragments.passed = fragments.passed.saturating_add(len as u32);
        if is_last {
            fragments.total = (offset + len) as u16;
        }
        if fragments.passed == u32::from(fragments.total) {
            *expires = self.now + WHOLE_S;
        }
        self.table.note_change(index);
        Ok(Verdict::Fragment)
    }
}

/// `None` for other protocols.
#[inline(always)]
fn segment_of<'a>(headers: &Headers<'a>) -> Result<Option<Segment<'a>>, DropReason> {
    match headers.protocol {
        Protocol::TCP => Segment::read(headers).map(Some).ok_or(CONNECTION_INVALID),
        _ => Ok(None),
    }
}

#[inline]
fn lifetime(key: &Key, is_answered: bool) -> u32 {
    match key.protocol() {
        protocol if protocol.has_ports() && is_answered => ANSWERED_S,
        protocol if protocol.has_ports() || protocol.is_icmp() => UNANSWERED_S,
        _ => WITHOUT_PORTS_S,
    }
}

/// The rule that allows the connection which a packet has been [tracked](Verdict::Tracked) in.
pub fn rule_of<'a>(
    policy: &'a Policy,
    headers: &Headers<'_>,
    opened: Direction,
) -> Option<Match<'a>> {
    match headers.role()? {
        Role::Opens(key) | Role::Answers(key) => policy.find(&key.opening(opened)),
        Role::Reports(_) | Role::Alone => None,
    }
}
