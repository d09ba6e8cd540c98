//! A network's moves, while QEMUs fail, hosts are cut off, moves are cancelled and the controller restarts.

use std::collections::BTreeSet;

use fastrand::Rng;
use segue_api::{
    NetworkMoveRequest,
    channel::{Hello, PortState, ToController},
};
use segue_controller::fleet::{
    some_of,
    testing::{name, node},
};

use super::{
    moves::{NetworkMoves, Traffic},
    tests::{HOSTS, World},
};

fn rejoin(world: &mut World) {
    for (id, host) in (1..).zip(HOSTS) {
        if !world.fleet.is_connected(&name(host)) {
            world.fleet.admit(node(host, id)).unwrap();
            let hello = Hello { incomplete: true, ..Hello::default() };
            world.fleet.receive(&name(host), ToController::Hello(hello));
        }
    }
}

fn wait(world: &mut World, seconds: u64) {
    world.fleet.set_time(world.fleet.now_us + seconds * 1_000_000);
    world.fleet.tick();
}

fn step(world: &mut World, rng: &mut Rng) {
    let moving = rng
        .choice(world.moving())
        .filter(|(_, from, to)| world.fleet.is_connected(from) && world.fleet.is_connected(to));
    match (rng.u8(..20), moving) {
        (0..3, _) => {
            let to = (0..rng.u8(1..3)).map(|_| name(HOSTS[rng.usize(..HOSTS.len())])).collect();
            let request = NetworkMoveRequest { network: name("blue"), to, parallel: rng.u32(1..4) };
            let _ = world.fleet.start_network_move(&request, &Traffic::new());
        }
        (3..9, Some(moving)) => world.arrive(&moving),
        (9, Some((vm, _, to))) => {
            for state in [PortState::Waiting, PortState::Absent] {
                world.port(vm.as_str(), to.as_str(), state);
            }
        }
        (10, _) => rng
            .choice(world.fleet.moves())
            .into_iter()
            .for_each(|it| drop(world.fleet.cancel_move(it.id))),
        (11, _) => world.fleet.disconnect(&name(HOSTS[rng.usize(..HOSTS.len())])),
        (12 | 13, _) => rejoin(world),
        (14, _) => wait(world, rng.u64(1..10)),
        (15, _) => *world = World::later(world.store.clone(), world.fleet.now_us),
        _ => world.run(),
    }
}

#[test]
fn after_any_history_every_move_has_ended_and_just_the_hosts_with_vms_have_clones() {
    let mut outcomes = [0; 2];
    for seed in 0..300 {
        let (mut world, mut rng) = (World::new(), Rng::with_seed(seed));
        (0..100).for_each(|_| step(&mut world, &mut rng));
        rejoin(&mut world);
        for _ in 0..40 {
            world.run();
            world.moving().iter().for_each(|moving| world.arrive(moving));
            wait(&mut world, 1);
        }
        world.fleet.assert_moves_have_ended(seed);
        let homes: BTreeSet<_> = world
            .fleet
            .vms()
            .into_iter()
            .map(|vm| vm.location.unwrap().last_host().clone())
            .collect();
        assert_eq!(world.clones(), some_of(homes.iter()), "seed {seed}");
        for record in world.fleet.moves() {
            let Some(plan) = &record.plan else { continue };
            assert!(
                record.error.is_some() || plan.steps.iter().all(|it| it.moved),
                "seed {seed}: {record:?}"
            );
            outcomes[usize::from(record.error.is_some())] += 1;
        }
    }
    assert!(outcomes.iter().all(|&count| count > 100), "too tame: {outcomes:?}");
}
