//! Which gateways a host's guests leave through.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use segue_api::{Function, Locator};
use segue_forwarder::{plane::Exits, srv6::Policy};
use serde::{Deserialize, Serialize};

/// A gateway that has lost the controller still forwards, and is often back at once.
const GRACE: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct GatewayChoice {
    pub connected: Vec<Locator>,
    /// Those in use, and when each was last known to be connected.
    used: BTreeMap<Locator, Instant>,
    turning: Option<Locator>,
}

/// What a successor needs to keep each flow on its path.
#[derive(Default, Serialize, Deserialize)]
pub struct Chosen {
    used: Vec<Locator>,
    turning: Option<Locator>,
}

impl GatewayChoice {
    /// The gateways to change to, if any. While none is connected, the last ones stay.
    pub fn review(&mut self, here: Locator, now: Instant) -> Option<Exits> {
        let before: Vec<_> = self.used.keys().copied().collect();
        self.used.extend(self.connected.iter().map(|&gateway| (gateway, now)));
        self.used.retain(|_, seen| now - *seen < GRACE || self.connected.is_empty());
        if self.used.keys().eq(&before) {
            return None;
        }
        if self.turning.is_none_or(|gateway| !self.used.contains_key(&gateway)) {
            // Hosts spread over the gateways by their own locators.
            let spread: usize = here.prefix().addr().octets().into_iter().map(usize::from).sum();
            self.turning = Some(self.connected[spread.checked_rem(self.connected.len())?]);
        }
        Some(self.exits())
    }

    fn exits(&self) -> Exits {
        let through = |&gateway: &Locator| Policy::through(gateway, Function::Fw);
        let all = self.used.keys().map(through).collect();
        Exits { turning: self.turning.as_ref().map(through), all }
    }

    pub fn chosen(&self) -> Chosen {
        Chosen { used: self.used.keys().copied().collect(), turning: self.turning }
    }

    pub fn adopt(&mut self, Chosen { used, turning }: Chosen, now: Instant) -> Exits {
        (self.used, self.turning) = (used.into_iter().map(|it| (it, now)).collect(), turning);
        self.exits()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_gateway_is_kept_until_it_has_been_gone_a_while_and_another_is_there() {
        let [here, first, second] =
            [1, 2, 3].map(|id| format!("fc00:0:{id}::/48").parse().unwrap());
        let (mut choice, start) = (GatewayChoice::default(), Instant::now());
        let mut review = |connected: &[Locator], seconds| {
            choice.connected = connected.to_vec();
            let exits = choice.review(here, start + Duration::from_secs(seconds));
            exits.map(|exits| (exits.turning.unwrap(), exits.all.len()))
        };
        let [one, two] = [first, second].map(|gateway| Policy::through(gateway, Function::Fw));
        assert_eq!(
            [review(&[], 0), review(&[first], 0), review(&[first, second], 10)],
            [None, Some((one, 1)), Some((one, 2))]
        );
        assert_eq!(
            [review(&[second], 14), review(&[], 60), review(&[second], 61)],
            [None, None, Some((two, 1))]
        );
    }
}
