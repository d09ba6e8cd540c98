//! The order of a network's moves that keeps the least traffic crossing between hosts.

use std::{cmp::Reverse, collections::BTreeMap};

use segue_api::Name;

/// With up to 12 moves, this many partial orders are all that differ, and the result is the best.
const MAX_WIDTH: usize = 1024;
const EFFORT: usize = 1 << 22;

#[derive(Clone)]
struct Partial {
    /// The index of each VM that has moved, and what crosses after it.
    steps: Vec<(usize, u64)>,
    crossing: u64,
    /// Summed over the steps.
    cost: u64,
}

/// `ways` has each VM's present and future host, and `rates` what each pair sends both ways. Returns
/// the VMs that move, each with the rate that crosses once it has.
pub fn order(ways: &[[&Name; 2]], rates: &[Vec<u64>]) -> Vec<(usize, u64)> {
    let movers: Vec<_> = (0..ways.len()).filter(|&vm| ways[vm][0] != ways[vm][1]).collect();
    // Hosts as numbers, which are quicker to compare.
    let number = |host| ways.as_flattened().iter().position(|&other| other == host);
    let ways: Vec<_> = ways.iter().map(|way| way.map(number)).collect();
    let apart = |vm: usize, has_moved: bool, moved: &[bool]| -> u64 {
        let host = ways[vm][usize::from(has_moved)];
        let is_apart =
            |&other: &usize| other != vm && ways[other][usize::from(moved[other])] != host;
        (0..ways.len()).filter(is_apart).map(|other| rates[vm][other]).sum()
    };
    let nobody = vec![false; ways.len()];
    let crossing = (0..ways.len()).map(|vm| apart(vm, false, &nobody)).sum::<u64>() / 2;
    let width = match movers.len() {
        ..=12 => MAX_WIDTH,
        count => (EFFORT / (count * count * ways.len())).clamp(1, MAX_WIDTH),
    };

    let mut beam = vec![(nobody, Partial { steps: Vec::new(), crossing, cost: 0 })];
    for _ in &movers {
        let mut next = BTreeMap::<Vec<bool>, Partial>::new();
        for (moved, partial) in &beam {
            for &vm in movers.iter().filter(|&&vm| !moved[vm]) {
                let crossing = partial.crossing + apart(vm, true, moved) - apart(vm, false, moved);
                let (mut moved, cost) = (moved.clone(), partial.cost + crossing);
                moved[vm] = true;
                if next.get(&moved).is_none_or(|known| cost < known.cost) {
                    let steps = [&partial.steps[..], &[(vm, crossing)]].concat();
                    next.insert(moved, Partial { steps, crossing, cost });
                }
            }
        }
        beam = next.into_iter().collect();
        beam.sort_by(|one, other| {
            (one.1.cost, Reverse(&one.0)).cmp(&(other.1.cost, Reverse(&other.0)))
        });
        beam.truncate(width);
    }
    beam.swap_remove(0).1.steps
}

#[cfg(test)]
mod tests {
    use segue_controller::fleet::testing::name;

    use super::*;

    fn cost(ways: &[[&Name; 2]], rates: &[Vec<u64>], order: &[usize]) -> u64 {
        let after = |done: &[usize]| -> u64 {
            let host = |vm: usize| ways[vm][usize::from(done.contains(&vm))];
            let pairs = (0..ways.len()).flat_map(|one| (0..one).map(move |other| (one, other)));
            pairs
                .filter(|&(one, other)| host(one) != host(other))
                .map(|(one, other)| rates[one][other])
                .sum()
        };
        (1..=order.len()).map(|count| after(&order[..count])).sum()
    }

    #[test]
    fn no_other_order_lets_less_traffic_cross() {
        let (hosts, mut random) = (["a", "b", "c"].map(name), fastrand::Rng::with_seed(1));
        for _ in 0..30 {
            let ways: Vec<_> =
                (0..7).map(|_| [&hosts[random.usize(..2)], &hosts[random.usize(1..3)]]).collect();
            let weights: Vec<_> = (0..49).map(|_| random.u64(..100)).collect();
            let row = |one: usize| {
                (0..7).map(|other| weights[7 * one + other] + weights[7 * other + one]).collect()
            };
            let rates: Vec<Vec<_>> = (0..7).map(row).collect();
            let (mut chosen, crossings): (Vec<_>, Vec<_>) =
                order(&ways, &rates).into_iter().unzip();
            let least = cost(&ways, &rates, &chosen);
            assert_eq!(crossings.iter().sum::<u64>(), least);
            assert_eq!(chosen.len(), ways.iter().filter(|[from, to]| from != to).count());
            for _ in 0..100 {
                random.shuffle(&mut chosen);
                assert!(cost(&ways, &rates, &chosen) >= least);
            }
        }
    }
}
