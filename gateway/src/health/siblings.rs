//! What the other gateways of the site say, and what follows from it for this one. It has no I/O.

use std::collections::BTreeMap;

use segue_api::Locator;
use segue_forwarder::gateway_probe::{GatewayState, Grade, MISSES};

/// For how many probes another gateway must have had the controller, and this one not.
const STALE_AFTER: u8 = 50;

#[derive(Default)]
pub struct Siblings {
    /// Those that the controller has last named.
    listed: Vec<Locator>,
    /// They have all of this gateway's VM prefixes.
    pub do_cover: bool,
    known: BTreeMap<Locator, Sibling>,
    /// For how many probes nothing has come from the fabric, and this gateway has been behind.
    silent: u8,
    behind: u8,
}

#[derive(Default)]
struct Sibling {
    unanswered: u8,
    gateway_state: Option<GatewayState>,
}

impl Siblings {
    pub fn set(&mut self, listed: Vec<Locator>) {
        listed.iter().for_each(|&sibling| _ = self.known.entry(sibling).or_default());
        self.listed = listed;
    }

    /// One that has lost the controller stays for as long as it answers.
    pub fn all(&self) -> impl Iterator<Item = Locator> {
        self.known.keys().copied()
    }

    /// Takes the outcome of one round. `has_traffic` says that any node has sent to this one's SIDs.
    pub fn hear(
        &mut self,
        answer: impl Fn(Locator) -> Option<GatewayState>,
        has_traffic: bool,
        is_connected: bool,
    ) {
        self.known.retain(|&locator, sibling| {
            match answer(locator) {
                Some(gateway_state) => {
                    *sibling = Sibling { unanswered: 0, gateway_state: Some(gateway_state) }
                }
                None => sibling.unanswered = sibling.unanswered.saturating_add(1),
            }
            sibling.unanswered < MISSES || self.listed.contains(&locator)
        });
        let is_alone = !self.known.is_empty() && self.known.values().all(|it| it.unanswered > 0);
        let is_ahead = |it: GatewayState| it.is_connected && it.grade == Grade::Open;
        let is_behind = !is_connected && self.do_cover && self.open().any(is_ahead);
        self.silent = if is_alone && !has_traffic { self.silent.saturating_add(1) } else { 0 };
        self.behind = if is_behind { self.behind.saturating_add(1) } else { 0 };
    }

    fn open(&self) -> impl Iterator<Item = GatewayState> {
        let alive = self.known.values().filter(|sibling| sibling.unanswered < MISSES);
        alive.filter_map(|sibling| sibling.gateway_state).filter(|it| it.grade != Grade::Closed)
    }

    fn are_all_heard(&self) -> bool {
        self.known.values().all(|it| it.gateway_state.is_some() || it.unanswered >= MISSES)
    }

    /// One of them does the work of a gateway that is drained, as far as is known.
    pub fn can_relieve(&self) -> bool {
        !self.are_all_heard() || self.open().any(|gateway_state| !gateway_state.is_drained)
    }

    pub fn has_way_out(&self) -> bool {
        self.open().any(|gateway_state| gateway_state.grade == Grade::Open)
    }

    /// Why the outside had better use another gateway.
    pub fn handicap(&self) -> Option<&'static str> {
        let stale = "it is cut off from the controller, and another gateway is not";
        let isolated = (self.silent >= MISSES).then_some("nothing in the fabric answers");
        isolated.or((self.behind >= STALE_AFTER).then_some(stale))
    }

    /// The site's RLOCs that are not to be used, as bits. None, while that is not known yet.
    pub fn dead_tunnel_ends(&self, own: GatewayState) -> Option<u16> {
        let all = self.open().chain((own.grade != Grade::Closed).then_some(own));
        let dead = match all.fold(0, |sum, gateway_state| sum | gateway_state.tunnel_ends) {
            0 if self.silent >= MISSES => own.tunnel_ends,
            0 => 0,
            alive => !alive,
        };
        self.are_all_heard().then_some(dead)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const OWN: GatewayState =
        GatewayState { grade: Grade::Open, is_connected: true, is_drained: false, tunnel_ends: 1 };
    const OTHER: GatewayState = GatewayState { tunnel_ends: 2, ..OWN };

    fn pair() -> Siblings {
        let mut siblings = Siblings { do_cover: true, ..Siblings::default() };
        siblings.set(vec!["fc00:0:102::/48".parse().unwrap()]);
        siblings
    }

    #[test]
    fn a_gateway_withdraws_when_it_alone_has_lost_the_controller_or_the_fabric() {
        let without_controller = Some(GatewayState { is_connected: false, ..OTHER });
        for (answer, has_traffic, is_connected, rounds) in [
            (Some(OTHER), true, false, Some(STALE_AFTER)),
            (None, false, true, Some(MISSES)),
            (without_controller, true, false, None),
            (Some(GatewayState { grade: Grade::Local, ..OTHER }), true, false, None),
            (None, true, false, None),
            (Some(OTHER), false, true, None),
        ] {
            let mut siblings = pair();
            let withdrawn = (1..=u8::MAX).find(|_| {
                siblings.hear(|_| answer, has_traffic, is_connected);
                siblings.handicap().is_some()
            });
            assert_eq!(withdrawn, rounds, "{answer:?} {has_traffic} {is_connected}");
            siblings.hear(|_| Some(OTHER), true, true);
            assert_eq!(siblings.handicap(), None);
        }
    }

    #[test]
    fn a_drained_gateway_stands_in_while_no_other_can_do_its_work() {
        let mut siblings = pair();
        assert!(siblings.can_relieve());
        let [drained, closed] = [
            GatewayState { is_drained: true, ..OTHER },
            GatewayState { grade: Grade::Closed, ..OTHER },
        ];
        let can_relieve = [Some(OTHER), None, Some(drained), Some(closed)].map(|answer| {
            (0..MISSES).for_each(|_| siblings.hear(|_| answer, true, true));
            siblings.can_relieve()
        });
        assert_eq!(can_relieve, [true, false, false, false]);
    }

    #[test]
    fn only_the_rlocs_of_open_gateways_are_used_while_there_is_one() {
        let mut siblings = pair();
        assert_eq!(siblings.dead_tunnel_ends(OWN), None);
        let closed = |gateway_state| GatewayState { grade: Grade::Closed, ..gateway_state };
        let mut after = |answer, has_traffic, own| {
            (0..MISSES).for_each(|_| siblings.hear(|_| answer, has_traffic, true));
            siblings.dead_tunnel_ends(own).unwrap() & 3
        };
        assert_eq!(after(Some(OTHER), true, OWN), 0);
        assert_eq!(after(None, true, OWN), 2);
        assert_eq!(after(Some(closed(OTHER)), true, OWN), 2);
        assert_eq!(after(Some(OTHER), true, closed(OWN)), 1);
        assert_eq!(after(Some(closed(OTHER)), true, closed(OWN)), 0);
        assert_eq!(after(None, false, closed(OWN)), 1);
    }
}
