//! Debian's FRR, in the router's guest and at its neighbours.

use std::fs;

use anyhow::Context;
use serde::Serialize;
use serde_json::Value;

use crate::{
    Lab, frr, output,
    routers::{NEIGHBOURS, Neighbour, ROUTER, WORLD},
    traffic::Feed,
    wait_until,
};

const ASN: u32 = 65_000;
const HELLO: &str = "ip ospf hello-interval 1\nip ospf dead-interval 4";
/// By default a router ignores an LSA that changes twice in a second, and has it sent again.
const OSPF: &str = "router ospf\nnetwork 10.0.0.0/16 area 0
    timers lsa min-arrival 0\ntimers throttle lsa all 0\ntimers throttle spf 10 50 200";

/// What a neighbour says of its sessions with the router.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Account {
    pub name: &'static str,
    /// OSPF and both BGP sessions.
    pub is_up: bool,
    pub ospf_state_changes: u64,
    pub bgp_drops: u64,
    /// OSPF updates, in either direction. On Ethernet the first copy is multicast, and a
    /// retransmission is not.
    pub flooded: u64,
    pub retransmitted: u64,
    pub unacknowledged: u64,
}

impl Account {
    pub fn since(self, earlier: &Self) -> Self {
        Self {
            ospf_state_changes: self.ospf_state_changes.abs_diff(earlier.ospf_state_changes),
            bgp_drops: self.bgp_drops - earlier.bgp_drops,
            flooded: self.flooded - earlier.flooded,
            retransmitted: self.retransmitted - earlier.retransmitted,
            ..self
        }
    }
}

/// A session for each family with each of `peers`, which are told nothing of `world`'s table.
fn bgpd(asn: u32, id: u8, peers: &[(u32, [std::net::IpAddr; 2])]) -> String {
    let mut text = format!(
        "bgp as-path access-list near deny {}\nbgp as-path access-list near permit .*
         router bgp {asn}\nbgp router-id 10.0.255.{id}\nno bgp ebgp-requires-policy\nno bgp default ipv4-unicast\ncoalesce-time 0\n",
        Feed::ASN
    );
    for &(asn, [ipv6, ipv4]) in peers {
        // The feed has both families on one session.
        let ipv6 = if asn == Feed::ASN { ipv4 } else { ipv6 };
        for (family, peer) in [("ipv4", ipv4), ("ipv6", ipv6)] {
            let manner = if asn == Feed::ASN { "passive" } else { "timers connect 1" };
            text += &format!(
                "neighbor {peer} remote-as {asn}\nneighbor {peer} {manner}\naddress-family {family} unicast
                 neighbor {peer} activate\nneighbor {peer} filter-list near out\nexit-address-family\n"
            );
        }
    }
    text + "address-family ipv6 unicast\nredistribute connected\n"
}

pub fn start_neighbour(lab: &Lab, it: Neighbour) -> anyhow::Result<()> {
    let ospfd = format!(
        "log stdout debugging\ndebug ospf packet ls-update\ninterface eth0\n{HELLO}\n{OSPF}\nospf router-id 10.0.255.{}\n",
        it.number
    );
    let bgpd = bgpd(ASN + u32::from(it.number), it.number, &[(ASN, it.on_link(1))]);
    frr::launch(lab, it.place, &bgpd)?;
    frr::add_daemon(lab, it.place, ("ospfd", "ospfd"), &ospfd)
}

pub fn start_guest(lab: &Lab) -> anyhow::Result<()> {
    let mut script = "for module in /vlan/*; do insmod $module; done
        cd /proc/sys/net; echo 1 > ipv4/ip_forward; echo 1 > ipv6/conf/all/forwarding
        echo 0 > ipv6/conf/default/accept_dad; echo 1 > ipv6/conf/eth0/disable_ipv6
        ip address add 169.254.0.2/30 dev eth0; ip link set eth0 up
        segue router agent > /tmp/agent.log 2>&1 &\n"
        .to_owned();
    let (mut ospfd, mut peers) = (String::new(), Vec::new());
    for it @ Neighbour { number, .. } in NEIGHBOURS {
        let [ipv6, ipv4] = it.on_link(1);
        script += &format!(
            "ip link add ge{number} index {number} link eth0 up type vlan id {number}
             ip address add {ipv6}/64 dev ge{number}; ip address add {ipv4}/24 dev ge{number}\n"
        );
        ospfd += &format!("interface ge{number}\n{HELLO}\nip ospf priority 0\n");
        peers.push((if it == WORLD { Feed::ASN } else { ASN + u32::from(number) }, it.on_link(2)));
    }
    script += "mkdir -p /etc/frr /var/run/frr /var/tmp; cd /etc/frr\n";
    for (daemon, options, text) in [
        ("zebra", "-M dplane_fpm_nl", "fpm address 169.254.0.1".to_owned()),
        ("ospfd", "", format!("{ospfd}{OSPF}\nospf router-id 10.0.255.1")),
        ("bgpd", "", bgpd(ASN, 1, &peers)),
    ] {
        script += &format!(
            "echo '{text}' > {daemon}.conf
             /usr/lib/frr/{daemon} {options} -u root -g frrvty -P 0 --log stdout --log-level warnings -f /etc/frr/{daemon}.conf > /dev/console 2>&1 < /dev/null &
             until [ -S /var/run/frr/{daemon}.vty ]; do kill -0 $!; sleep 0.1; done\n"
        );
    }
    lab.shell(ROUTER, &script).with_context(|| lab.log_tail(&format!("{ROUTER}@host1")))?;
    wait_until("FRR feeds the data plane", 60, || {
        let status = lab.router()?;
        Ok((status.fpm_connected && status.problems.iter().all(|it| !it.contains("its guest")))
            .then_some(()))
    })
}

pub fn account(lab: &Lab, it: Neighbour) -> anyhow::Result<Account> {
    let ask = |command: &str| -> anyhow::Result<Value> {
        Ok(serde_json::from_str(&output(lab.command(it.place)?.args(["vtysh", "-c", command]))?)?)
    };
    let (ospf, bgp) = (ask("show ip ospf neighbor detail json")?, ask("show bgp neighbors json")?);
    let ospf = &ospf["neighbors"]["10.0.255.1"][0];
    let sessions = it.on_link(1).map(|router| &bgp[router.to_string()]);
    let is_up = ospf["nbrState"].as_str().is_some_and(|state| state.starts_with("Full"))
        && sessions.iter().all(|it| it["bgpState"] == "Established");
    // A neighbour that is down may have no counters.
    let count = |of: &Value, key: &str| {
        of[key].as_u64().or((!is_up).then_some(0)).with_context(|| format!("FRR gives no {key}"))
    };
    let log = fs::read_to_string(lab.directory.join(format!("ospfd@{}.log", it.place)))?;
    let destinations =
        log.lines().filter_map(|line| line.split_once(" sent to [").or(line.split_once(" dst [")));
    let (flooded, retransmitted): (Vec<_>, Vec<_>) =
        destinations.partition(|(_, to)| to.starts_with("224."));
    Ok(Account {
        name: it.place,
        is_up,
        ospf_state_changes: count(ospf, "stateChangeCounter")?,
        bgp_drops: sessions
            .iter()
            .map(|it| count(it, "connectionsDropped"))
            .sum::<anyhow::Result<_>>()?,
        flooded: flooded.len() as u64,
        retransmitted: retransmitted.len() as u64,
        unacknowledged: count(ospf, "linkStateRetransmissionListCounter")?,
    })
}
