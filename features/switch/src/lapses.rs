//! The timeouts of a clone's rules. The controller ends a rule; a host does only while that is away.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use crate::messages::{Count, RuleId, Timeout};

#[derive(Default)]
pub struct Lapses(HashMap<RuleId, Timed>);

struct Timed {
    timeout: Timeout,
    /// Its frames when they were last seen to rise, and when that was.
    active: Option<(u64, Instant)>,
    has_lapsed: bool,
}

impl Lapses {
    pub fn new(timeouts: Vec<(RuleId, Timeout)>) -> Self {
        let mut lapses = Self::default();
        lapses.change([], timeouts);
        lapses
    }

    /// Of the `changed` rules, only those in `timeouts` have one from now on.
    pub fn change(
        &mut self,
        changed: impl IntoIterator<Item = RuleId>,
        timeouts: Vec<(RuleId, Timeout)>,
    ) {
        changed.into_iter().for_each(|id| _ = self.0.remove(&id));
        let timed = |(id, timeout)| (id, Timed { timeout, active: None, has_lapsed: false });
        self.0.extend(timeouts.into_iter().map(timed));
    }

    pub fn timeouts(&self) -> Vec<(RuleId, Timeout)> {
        self.0.iter().map(|(&id, timed)| (id, timed.timeout)).collect()
    }

    pub fn take_due(
        &mut self,
        counts: impl FnOnce() -> Vec<(RuleId, Count)>,
        now: Instant,
        unix_ms: u64,
    ) -> Vec<RuleId> {
        let may_idle = self.0.values().any(|timed| timed.timeout.0 > 0 && !timed.has_lapsed);
        let counts: HashMap<_, _> = may_idle.then(counts).into_iter().flatten().collect();
        let due =
            self.0.iter_mut().filter(|(_, timed)| !timed.has_lapsed).filter_map(|(id, timed)| {
                let (Timeout(idle_s, end_ms), frames) =
                    (timed.timeout, counts.get(id).map_or(0, |it| it.0));
                let (_, since) = *timed
                    .active
                    .insert(timed.active.filter(|it| it.0 == frames).unwrap_or((frames, now)));
                let is_idle = idle_s > 0 && now - since >= Duration::from_secs(idle_s.into());
                timed.has_lapsed = is_idle || (1..=unix_ms).contains(&end_ms);
                timed.has_lapsed.then_some(*id)
            });
        due.collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rule_lapses_once_at_its_end_or_when_it_has_counted_nothing_for_its_time() {
        let [hard, idle, busy] = [1, 2, 3].map(RuleId);
        let mut lapses = Lapses::new(vec![
            (hard, Timeout(0, 3000)),
            (idle, Timeout(2, 0)),
            (busy, Timeout(2, 0)),
        ]);
        let start = Instant::now();
        let due = (0..9).map(|second| {
            let counts = || vec![(hard, Count(second, 0)), (busy, Count(second.min(5), 0))];
            lapses.take_due(counts, start + Duration::from_secs(second), 1000 * second)
        });
        let due: Vec<_> = due.enumerate().flat_map(|(at, ids)| ids.into_iter().zip([at])).collect();
        assert_eq!(due, [(idle, 2), (hard, 3), (busy, 7)]);
    }
}
