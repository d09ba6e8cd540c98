//! A guest that is not on Segue: a Linux router between the outside and the fabric.

use crate::{
    Lab, Plan,
    plan::{FABRIC_MTU, FABRIC_PREFIX},
    traffic::Family,
};

impl Lab {
    pub(super) fn start_router(&self) -> anyhow::Result<()> {
        let outside = self.write_tap_hook("outside")?;
        let nics = |console: &str| {
            format!(
                "-netdev tap,id=eth0,ifname={name},script=no,downscript=no
                 -device virtio-net-pci,netdev=eth0,mac=52:54:00:00:03:01,romfile= {console}
                 -netdev tap,id=eth2,ifname={name}-outside,script={outside},downscript=no
                 -device virtio-net-pci,netdev=eth2,mac=52:54:00:00:03:02,romfile=",
                name = Plan::LINUX,
            )
        };
        self.launch(self.guest(Plan::LINUX)?, "fabric", nics, " FOREIGN=1", &[])
    }

    pub(super) fn wire_router(&self) -> anyhow::Result<()> {
        self.await_boot(Plan::LINUX, "fabric", 1)?;
        let (node, name) = (Plan::linux_node(), Plan::LINUX);
        let [near, own] = [1, 2].map(|end| node.link_address(end));
        self.shell(
            "fabric",
            &format!(
                "ip link set {name} mtu {FABRIC_MTU} up
                 ip address add {near}/64 dev {name}
                 ip route add {} via {own}",
                node.locator()
            ),
        )?;
        let [ipv6, ipv4] = Family::BOTH.map(|it| Plan::outside_address(Plan::LINUX_OUTSIDE, it));
        self.shell(
            name,
            &format!(
                "cd /proc/sys/net
                 for key in ipv4/ip_forward ipv6/conf/all/forwarding ipv6/conf/all/seg6_enabled \
                     ipv6/conf/eth0/seg6_enabled; do echo 1 > $key; done
                 for nic in eth0 eth2; do echo 0 > ipv6/conf/$nic/accept_dad; done
                 ip link set eth0 mtu {FABRIC_MTU} up
                 ip link set eth2 up
                 ip address add {own}/64 dev eth0
                 ip address add {ipv6}/64 dev eth2
                 ip address add {ipv4}/24 dev eth2
                 ip route add {FABRIC_PREFIX} via {near}
                 ip sr tunsrc set {own}"
            ),
        )
    }
}
