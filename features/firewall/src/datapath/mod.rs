//! The firewall on a worker. Each worker has every NIC's rules, and only the port's home worker its
//! connections: the others hand it what they have read from the guest.

pub mod commands;
mod early;
mod nodes;

use std::{io, sync::Arc, time::Instant};

use rustix::time::{ClockId, clock_gettime};
use segue_api::{Name, security_groups::Direction};
use segue_forwarder::{
    graph::DropReason,
    handover::Sealed,
    srv6::Millis,
    state::{Admission, Feature, Meta},
};

use self::early::EarlyFragments;
pub use self::nodes::add;
use crate::{
    drops::{self, CONNECTION_INVALID, CONNECTION_LIMIT},
    rules::Policy,
    tracker::{Arrival, Headers, Table, Tracker, Verdict},
};

struct Nic {
    name: Name,
    policy: Arc<Policy>,
    table: Option<Table>,
    /// The controller has it on this host. Otherwise its VM may have opened connections elsewhere.
    is_resident: bool,
    /// By direction, and in the order of [`drops::ALL`].
    drops: [[u64; drops::ALL.len()]; 2],
    /// The guest's packets that this worker has handed to the home worker, less those that it has been handed.
    in_flight: i64,
}

/// Seconds since the machine has started.
struct Clock(Instant, u32);

#[derive(Default)]
pub struct Firewall {
    /// By the id of their filter.
    nics: Vec<Option<Nic>>,
    limit: usize,
    clock: Clock,
    early: EarlyFragments,
}

impl Default for Clock {
    fn default() -> Self {
        Self(Instant::now(), clock_gettime(ClockId::Monotonic).tv_sec as u32)
    }
}

impl Clock {
    #[inline]
    fn at(&self, now: Instant) -> u32 {
        self.1 + now.saturating_duration_since(self.0).as_secs() as u32
    }
}

impl Nic {
    /// Without a table, nothing passes.
    #[inline(always)]
    fn tracker(&mut self, limit: usize, now: u32) -> Result<Tracker<'_, '_>, DropReason> {
        Ok(Tracker {
            table: self.table.as_mut().ok_or(CONNECTION_LIMIT)?,
            policy: &self.policy,
            limit,
            now,
        })
    }

    #[cold]
    fn count(&mut self, direction: Direction, reason: DropReason) -> DropReason {
        if let Some(index) = drops::ALL.iter().position(|it| it.name() == reason.name()) {
            self.drops[direction as usize][index] += 1;
        }
        reason
    }
}

/// One packet, of which `bytes` may be only the headers.
struct Case<'a> {
    id: u32,
    direction: Direction,
    bytes: &'a [u8],
    whole_len: usize,
    now: u32,
}

impl Firewall {
    #[inline(always)]
    fn nic(&mut self, id: u32) -> Option<&mut Nic> {
        self.nics.get_mut(id as usize)?.as_mut()
    }

    fn table(&mut self, id: u32) -> Option<&mut Table> {
        self.nic(id)?.table.as_mut()
    }

    /// Shows the verdict to `see`. Returns whether the packet is a fragment that must be [kept](Self::keep).
    #[inline(always)]
    fn judge(
        &mut self,
        case: &Case<'_>,
        see: impl FnOnce(&Policy, &Headers<'_>, Verdict<'_>),
    ) -> Result<bool, DropReason> {
        let &Case { id, direction, bytes, whole_len, now } = case;
        let nic = self
            .nics
            .get_mut(id as usize)
            .and_then(Option::as_mut)
            .ok_or(DropReason::IMPOSSIBLE_EDGE)?;
        let Some(headers) = Headers::read(bytes, whole_len, direction) else {
            return Err(nic.count(direction, CONNECTION_INVALID));
        };
        let outcome = nic.tracker(self.limit, now).and_then(
            #[inline(always)]
            |mut tracker| {
                let verdict = tracker.judge(&headers)?;
                see(tracker.policy, &headers, verdict);
                Ok(matches!(verdict, Verdict::Early))
            },
        );
        if outcome == Ok(false) && headers.fragment.is_some_and(|it| it.offset == 0) {
            self.early
                .release(|early| early.id == id && Some(early.key) == headers.fragments_key());
        }
        outcome.map_err(|reason| nic.count(direction, reason))
    }

    /// Keeps out of a port's queue what would be refused when it left that.
    fn foresee(
        &mut self,
        Case { id, direction, bytes, whole_len, now }: Case<'_>,
    ) -> Result<(), DropReason> {
        let limit = self.limit;
        let knows = |nic: &&mut Nic| {
            nic.is_resident && nic.table.as_ref().is_some_and(|it| it.arrival() != Arrival::Awaited)
        };
        let Some(nic) = self.nic(id).filter(knows) else { return Ok(()) };
        let headers = Headers::read(bytes, whole_len, direction).ok_or(CONNECTION_INVALID);
        headers
            .and_then(|it| nic.tracker(limit, now)?.foresee(&it))
            .map_err(|reason| nic.count(direction, reason))
    }

    /// The case must have all of its packet.
    #[cold]
    fn keep(&mut self, case: &Case<'_>, meta: Meta) -> Result<(), DropReason> {
        let kept = self.early.keep(case, meta);
        kept.map_err(|reason| {
            self.nic(case.id).map_or(reason, |nic| nic.count(case.direction, reason))
        })
    }
}

impl Feature for Firewall {
    fn name(&self) -> &'static str {
        "firewall"
    }

    fn held(&self) -> usize {
        self.early.len()
    }

    fn has_work(&self) -> bool {
        self.early.has_released()
    }

    fn admit(
        &mut self,
        id: u32,
        bytes: &[u8],
        now: Instant,
    ) -> Option<Result<Admission, DropReason>> {
        let case = Case {
            id,
            direction: Direction::Ingress,
            bytes,
            whole_len: bytes.len(),
            now: self.clock.at(now),
        };
        Some(self.judge(&case, |_, _, _| {}).and_then(|is_early| match is_early {
            true => self.keep(&case, Meta::default()).map(|()| Admission::Kept),
            false => Ok(Admission::Pass),
        }))
    }

    /// The connections stay in their files.
    fn save(&mut self, _now: Millis) -> io::Result<Option<Sealed>> {
        let saved = self.early.save(|id| Some(self.nics.get(id as usize)?.as_ref()?.name.clone()));
        (!saved.is_empty()).then(|| Sealed::new(&saved)).transpose()
    }

    fn restore(&mut self, saved: Sealed, _now: Millis) -> anyhow::Result<()> {
        let id = |name: &Name| {
            self.nics.iter().position(|nic| nic.as_ref().is_some_and(|it| it.name == *name))
        };
        self.early.restore(
            saved.open()?,
            |name| id(name).map(|it| it as u32),
            self.clock.at(Instant::now()),
        );
        Ok(())
    }
}
