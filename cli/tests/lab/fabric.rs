//! The kernel's routes as a routing daemon leaves them, and a fabric that is narrower than it should be.

use std::{fs, net::IpAddr, os::fd::AsFd, time::Instant};

use segue_forwarder::{
    mirror::Mirror,
    state::{PathList, Side},
};
use segue_lab::{guest::light::LightGuest, wait_until};
use segue_testkit::{Cable, Call, Rig};

use super::*;

#[test]
fn routes_by_nexthop_objects_are_followed() {
    let lab = without_guests();
    let guest = LightGuest::boot(&lab, "host1").unwrap();
    lab.sh(
        "gw1",
        "echo 0 >/proc/sys/net/ipv4/nexthop_compat_mode
         ip nexthop add id 1 via fc00:f:101::1 dev eth0; ip nexthop add id 9 group 1
         ip -6 route replace fc00::/16 nhid 9",
    );
    assert_in_order(light_flow(&guest));

    let is_cut_off = |change: &str, reason: &str| {
        let before = lab.report("gw1").unwrap().drops(reason);
        lab.sh("gw1", change);
        let _knocking = light_flow(&guest);
        wait_until(reason, 20, || Ok((lab.report("gw1")?.drops(reason) > before).then_some(())))
            .unwrap();
    };
    is_cut_off("ip nexthop replace id 1 via fc00:f:101::77 dev eth0", "no-neighbour");
    lab.sh("gw1", "ip nexthop replace id 1 via fc00:f:101::1 dev eth0");
    await_answers(&guest);
    is_cut_off("ip nexthop delete id 1", "no-route");
}

/// A command that changes a link, an address, a nexthop object or a route. The kernel refuses many.
fn random_change(random: &mut fastrand::Rng) -> String {
    let is_ipv4 = random.bool();
    let (family, link) = (if is_ipv4 { "-4" } else { "-6" }, random.u8(0..4));
    let hop = |random: &mut fastrand::Rng| {
        let (link, router) = (random.u8(0..4), random.u8(2..4));
        match is_ipv4 {
            true => format!("via 10.{link}.0.{router} dev link{link}"),
            false => format!("via fd00:{link}::{router} dev link{link}"),
        }
    };
    let id = |random: &mut fastrand::Rng| random.u8(1..4) + if is_ipv4 { 0 } else { 10 };
    let (first, len) = (random.u8(0..2), 8 * random.u8(0..2));
    let prefix = match is_ipv4 {
        true => format!("172.{}.0.0/{}", 16 + first, 16 + len),
        false => format!("2001:db8:{first}::/{}", 48 + len),
    };
    let metric = format!("metric {}", random.u8(1..3));
    let verb = random.choice(["add", "append", "prepend", "replace", "delete"]).unwrap();
    match random.u8(..48) {
        0 => format!("ip link set link{link} down"),
        1 => format!("ip link set peer{link} down; sleep 0.05"),
        2 => format!(
            "ip address flush dev link{link} {}",
            if is_ipv4 { "to 10.0.0.0/8" } else { "scope global" }
        ),
        3 => format!("ip link delete link{link}"),
        4 => format!("ip link set link{link} mtu {}", random.u16(1400..1500)),
        5..12 | 35..40 => mend(link),
        12 => format!("echo {} >/proc/sys/net/ipv4/nexthop_compat_mode", random.u8(..2)),
        13..17 => format!("ip {family} nexthop replace id {} {}", id(random), hop(random)),
        17 => {
            format!("ip nexthop replace id {} group {}/{}", id(random) + 4, id(random), id(random))
        }
        18 => format!("ip nexthop delete id {}", id(random) + 4 * random.u8(..2)),
        19 => format!("ip {family} nexthop replace id {} blackhole", id(random)),
        20..25 => format!(
            "ip {family} route {verb} {prefix} {metric} nhid {}",
            id(random) + 4 * random.u8(..2)
        ),
        25..29 => format!(
            "ip {family} route {verb} {prefix} {metric} nexthop {} nexthop {}",
            hop(random),
            hop(random)
        ),
        29 => format!("ip {family} route {verb} unreachable {prefix} {metric}"),
        30 => format!("ip {family} route {verb} {prefix} {metric} dev link{link} mtu 1300"),
        31 => format!("ip -4 route {verb} {prefix} {metric} {} src 10.{link}.0.1", hop(random)),
        32 => format!("ip {family} route delete {prefix}"),
        33 => format!("ip {family} route {verb} {prefix} {metric} {} proto bgp", hop(random)),
        34 => format!(
            "ip address {} 10.{link}.0.1/25 dev link{link}",
            ["add", "delete"][first as usize]
        ),
        _ => format!("ip {family} route {verb} {prefix} {metric} {}", hop(random)),
    }
}

fn mend(link: u8) -> String {
    format!(
        "ip link add link{link} type veth peer peer{link}
         ip link set peer{link} up; ip link set link{link} up
         ip address add 10.{link}.0.1/24 dev link{link}; ip address add fd00:{link}::1/64 dev link{link}"
    )
}

/// A worker that has the routes of a place, and follows them for as long as the sender is kept.
fn mirror_of(lab: &Lab, place: &str) -> (Rig, impl Sized + use<>) {
    let anchor = lab.pid(&format!("{place}.anchor")).unwrap().unwrap();
    let namespace = File::open(format!("/proc/{anchor}/ns/net")).unwrap();
    let (rig, mirror) = (Rig::gateway(Cable::default(), Cable::default()), Mirror::default());
    let (workers, resolver) = (rig.workers.clone(), mirror.resolver.clone());
    let start = move || {
        rustix::thread::move_into_link_name_space(namespace.as_fd(), None).unwrap();
        let sides = [Side::Fabric, Side::Fabric, Side::Outside];
        let uplinks = (0..).zip(sides).map(|(link, side)| (side, format!("link{link}")));
        mirror.start(workers, uplinks.collect()).unwrap();
    };
    std::thread::spawn(start).join().unwrap();
    (rig, resolver)
}

fn ways(rig: &Rig) -> Vec<Option<PathList>> {
    let ipv4 = ["172.16.0.1", "172.16.1.1", "172.17.0.1", "172.17.1.1", "10.0.0.9", "10.2.0.9"];
    let ipv6 =
        ["2001:db8::1", "2001:db8:0:100::", "2001:db8:1::1", "2001:db8:1:100::", "fd00:1::9"];
    let addresses =
        ipv4.into_iter().chain(ipv6).map(|it| segue_api::mapped(it.parse::<IpAddr>().unwrap()));
    rig.worker().call(move |forwarder| {
        let routes = forwarder.state.fib.routes();
        let ways = addresses.flat_map(|address| Side::BOTH.map(|side| routes.find(side, address)));
        ways.map(|found| found.map(|(_, way)| way.clone())).collect()
    })
}

fn follows_the_kernel(seed: u64, rounds: usize) {
    let lab = without_guests();
    let (follower, _following) = mirror_of(&lab, "console");
    let (mut random, mut history) = (fastrand::Rng::with_seed(seed), String::new());
    let mut changes: Vec<_> = (0..4).map(mend).collect();
    let mut routed = 0;
    for _ in 0..rounds {
        let script = changes.join("\n");
        lab.sh("console", &format!("set +e; {script}\ntrue"));
        history += &format!("{script}\n--\n");
        let mut both = Default::default();
        let agree = wait_until("a new copy equals the one that has followed", 5, || {
            both = (ways(&mirror_of(&lab, "console").0), ways(&follower));
            Ok((both.0 == both.1).then_some(()))
        });
        let tables = || lab.sh("console", "ip -br link; ip nexthop; ip route; ip -6 route");
        assert!(agree.is_ok(), "{history}{}\n{:?}\n{:?}", tables(), both.0, both.1);
        routed += both.0.iter().flatten().filter(|way| !way.paths.is_empty()).count();
        changes = (0..5).map(|_| random_change(&mut random)).collect();
    }
    assert!(routed > 4 * rounds, "only {routed} lookups found a path");
}

#[test]
fn routes_are_followed_through_any_sequence_of_changes() {
    follows_the_kernel(1, 60);
}

/// Pings at full size until the sender has learned the MTU that leaves room for a move.
#[track_caller]
fn learns_the_mtu(lab: &TestLab, from: &str, to: &str, mtu: u16) {
    let ip = if from == "vm1" { "/usr/bin/ip" } else { "ip" };
    let script = format!("ping -c 1 -W 1 -s 1452 {to} >/dev/null 2>&1; {ip} route get {to}");
    wait_until(&format!("{from} knows the MTU to {to}"), 30, || {
        Ok(lab
            .sh(from, &format!("set +e; {script}"))
            .contains(&format!(" mtu {mtu}"))
            .then_some(()))
    })
    .unwrap();
}

mod ci {
    use super::*;

    #[test]
    fn a_narrow_fabric_is_counted_reported_and_told_to_the_senders() {
        let lab = up(Options::default());
        let routes = |mtu| {
            let route = |node| {
                format!("ip route replace fc00:0:{node}::/48 via fc00:f:{node}::2 mtu {mtu}")
            };
            lab.sh("fabric", &["1", "2", "101"].map(route).join("\n"));
        };
        routes(1500);
        learns_the_mtu(&lab, "client", "2001:db8:1::1", 1420);
        learns_the_mtu(&lab, "client", "198.51.100.1", 1420);
        learns_the_mtu(&lab, "vm1", "2001:db8:c::2", 1420);
        lab.await_problem("gw1", &["path to fc00:0:1::/64", "only 1500 bytes", "told to use 1420"]);
        assert!(["gw1", "host1"].iter().all(|it| lab.report(it).unwrap().drops("path-mtu") > 0));
        // Without DF, the guest's IPv4 is fragmented.
        lab.sh(
            "vm1",
            "echo 1 >/proc/sys/net/ipv4/ip_no_pmtu_disc; ping -c 1 -W 10 -s 1472 203.0.113.2",
        );
        lab.sh("vm1", "echo 0 >/proc/sys/net/ipv4/ip_no_pmtu_disc");
        let streams = [V4, V6].map(|family| lab.tcp("client", "vm1", family).unwrap());
        lab.migrate("vm1", "host2", segue_api::Mode::ZeroLoss).unwrap();
        assert!(streams.into_iter().all(|stream| stream.finish().unwrap().is_whole()));

        let is_wide_again = || {
            wait_until("no path is narrow", 30, || {
                Ok(lab.report("gw1")?.problems.is_empty().then_some(()))
            })
            .unwrap();
            lab.sh("client", "ip route flush cache; ip -6 route flush cache");
        };
        routes(1580);
        is_wide_again();

        // A link that drops longer frames in silence, as a switch does.
        lab.sh("fabric", "ip link set gw1 mtu 1450");
        learns_the_mtu(&lab, "client", "2001:db8:1::1", 1370);
        lab.sh("fabric", "ip link set gw1 mtu 1580");
        is_wide_again();

        lab.sh("gw1", "ip route replace fc00::/16 via fc00:f:101::1 mtu 1400");
        learns_the_mtu(&lab, "client", "2001:db8:1::1", 1320);
    }
}

mod soak {
    use super::*;

    #[test]
    fn routes_are_followed_through_many_long_sequences_of_changes() {
        (2..8).for_each(|seed| follows_the_kernel(seed, 300));
    }

    #[test]
    fn a_million_routes_of_which_one_flaps_take_under_a_twentieth_of_a_core() {
        let lab = without_guests();
        let guest = LightGuest::boot(&lab, "host1").unwrap();
        let route = |number: u32| {
            let prefix = std::net::Ipv4Addr::from_bits((32 << 24) + (number << 8));
            format!("route add {prefix}/24 via 203.0.113.2\n")
        };
        let file = lab.directory.join("routes");
        fs::write(&file, (0..1_000_000).map(route).collect::<String>()).unwrap();
        lab.sh("gw1", &format!("ip -batch {}", file.display()));
        let pid = lab.pid("gw1").unwrap().unwrap();
        let cpu_seconds = || {
            let stat = fs::read_to_string(format!("/proc/{pid}/stat")).unwrap();
            let ticks = stat.rsplit(") ").next().unwrap().split(' ').skip(11).take(2);
            ticks.map(|it| it.parse::<f64>().unwrap()).sum::<f64>() / 100.0
        };
        wait_until("the gateway has taken them in", 300, || {
            let before = cpu_seconds();
            std::thread::sleep(Duration::from_secs(1));
            Ok((cpu_seconds() - before < 0.05).then_some(()))
        })
        .unwrap();

        let (start, before) = (Instant::now(), cpu_seconds());
        let flap = "ip route add blackhole 2001:db8:c::2; sleep 0.25; ip route delete 2001:db8:c::2; sleep 0.25";
        lab.sh("gw1", &format!("for _ in $(seq 20); do {flap}; done"));
        let share = (cpu_seconds() - before) / start.elapsed().as_secs_f64();
        let memory = lab.sh("gw1", &format!("grep RssAnon /proc/{pid}/status"));
        println!("{:.1}% of a core, {memory}", 100.0 * share);
        assert!(share < 0.05, "{share}");

        assert_in_order(light_flow(&guest));
        lab.sh("gw1", "ip route add blackhole 2001:db8:c::2");
        assert!(light_flow(&guest).finish().unwrap().lost > 0);
    }
}
