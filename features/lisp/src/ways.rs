//! Choosing among the locators of a site.

use std::net::Ipv6Addr;

use segue_api::sites::{Crossing, Rloc};

use crate::mappings::{Detour, Way};

/// The tunnels to the best of `rlocs` that can be reached from `own`.
pub fn way(rlocs: &[Rloc], own: &[Ipv6Addr]) -> Way {
    let usable = rlocs.iter().map(|it| (segue_api::mapped(it.address), it)).filter(|(ip, it)| {
        it.priority != Rloc::UNUSABLE
            && segue_api::is_routable(*ip)
            && !own.contains(ip)
            && own.iter().any(|&own| segue_api::is_ipv4(own) == it.address.is_ipv4())
    });
    let Some(priority) = usable.clone().map(|(_, it)| it.priority).min() else { return Way::Drop };
    let best = usable.filter(|(_, it)| it.priority == priority);
    // Where all weights are zero, the shares are equal (RFC 9301, section 5.4).
    let (least, mut sum) = (best.clone().all(|(_, it)| it.weight == 0).into(), 0);
    let shares = best.map(|(ip, it)| {
        sum += usize::from(it.weight.max(least));
        (ip, sum)
    });
    Way::Tunnel(shares.collect())
}

pub(crate) fn detour(
    &Crossing { stage, relays, ref rlocs, .. }: &Crossing,
    own: &[Ipv6Addr],
) -> Detour {
    let all = rlocs.iter().map(|rloc| segue_api::mapped(rloc.address)).collect();
    Detour { stage, relays, way: way(rlocs, own), rlocs: all }
}
