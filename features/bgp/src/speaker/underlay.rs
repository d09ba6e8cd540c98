//! Whether the kernel's routes to the outside lead to a next hop.

use std::{cell::RefCell, collections::HashMap, net::Ipv6Addr};

/// With more next hops than this, any change of the kernel's routes counts as a change for all.
const MAX_REMEMBERED: usize = 65_536;

type Lookup = dyn Fn(&[Ipv6Addr]) -> Vec<bool> + Send;

/// It remembers its answers, so that a change of a route which none of them rests on costs little.
pub struct Underlay {
    lookup: Box<Lookup>,
    answers: RefCell<HashMap<Ipv6Addr, bool>>,
}

impl Default for Underlay {
    fn default() -> Self {
        Self::new(|next_hops| vec![false; next_hops.len()])
    }
}

impl Underlay {
    /// `lookup` says of each address whether a route leads to it now.
    pub fn new(lookup: impl Fn(&[Ipv6Addr]) -> Vec<bool> + Send + 'static) -> Self {
        Self { lookup: Box::new(lookup), answers: RefCell::default() }
    }

    pub(super) fn reaches(&self, next_hop: Ipv6Addr) -> bool {
        let mut answers = self.answers.borrow_mut();
        let known = answers.get(&next_hop).copied();
        let answer = known.unwrap_or_else(|| (self.lookup)(&[next_hop]) == [true]);
        if known.is_none() && answers.len() < MAX_REMEMBERED {
            answers.insert(next_hop, answer);
        }
        answer
    }

    /// Call it when the routes have changed. True if an answer may have.
    pub(super) fn review(&mut self) -> bool {
        let (next_hops, before): (Vec<Ipv6Addr>, Vec<bool>) = self.answers.get_mut().iter().unzip();
        let has_changed = next_hops.len() == MAX_REMEMBERED || (self.lookup)(&next_hops) != before;
        if has_changed {
            self.answers.get_mut().clear();
        }
        has_changed
    }
}
