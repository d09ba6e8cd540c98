//! The lab's controllers, their certificates, and etcd.

use std::path::PathBuf;

use segue_api::Role;
use segue_transport::client::{Client, Endpoint};

use crate::{
    Lab, Plan, block_on, output,
    sites::{self, SITES},
    wait_until,
};

pub const FIRST_PORT: usize = 7001;
/// Members listen on loopback only, at these ports and the next two.
const ETCD_CLIENT_PORT: usize = 2379;
const ETCD_PEER_PORT: usize = 2389;

fn etcd_url(port: usize) -> String {
    format!("http://127.0.0.1:{port}")
}

/// The directory of a site's authority.
pub fn certificates(site: usize) -> String {
    SITES[site].controller.replace("controller", "certificates")
}

impl Lab {
    pub fn controller(&self) -> Client {
        self.controller_of(0)
    }

    fn replicas(&self, site: usize) -> &'static [&'static str] {
        if site == 0 {
            self.plan.controllers()
        } else {
            std::slice::from_ref(&SITES[site].controller)
        }
    }

    pub fn controller_of(&self, site: usize) -> Client {
        let sockets = self.replicas(site).iter().map(|name| Endpoint::Unix(self.socket(name)));
        Client::new(sockets.collect(), None).expect("local sockets need no identity")
    }

    pub(crate) fn controller_sockets(&self, site: usize) -> String {
        let sockets =
            self.replicas(site).iter().map(|name| self.socket(name).display().to_string());
        sockets.collect::<Vec<_>>().join(",")
    }

    /// Where a site's forwarders dial.
    pub fn controller_urls(&self, site: usize) -> Vec<String> {
        let ports = (FIRST_PORT..).take(self.replicas(site).len());
        ports
            .map(|port| format!("https://[{}]:{port}", Plan::controller_address(site, 2)))
            .collect()
    }

    /// The identity of a node, of `controller`, or of `admin`.
    pub fn identity(&self, name: &str) -> PathBuf {
        self.certificates(self.plan.site_of(name)).join(format!("{name}.pem"))
    }

    pub fn renewed_identity(&self, node: &str) -> PathBuf {
        self.directory_or("/var/lib/segue").join(format!("{node}.renewed.pem"))
    }

    pub fn certificates(&self, site: usize) -> PathBuf {
        self.directory_or("/etc/segue").join(certificates(site))
    }

    /// Waits until a controller leads, and returns its name.
    pub fn leader(&self) -> anyhow::Result<&'static str> {
        let leads = |name: &&str| block_on(Client::local(self.socket(name)).nodes()).is_ok();
        wait_until("a controller leads", 60, || {
            Ok(self.plan.controllers().iter().copied().find(leads))
        })
        .map_err(|error| error.context(self.log_tail(self.plan.controllers()[0])))
    }

    pub(crate) fn start_controllers(&self) -> anyhow::Result<()> {
        for (site, own) in self.plan.sites().iter().enumerate() {
            let mut certs = std::process::Command::new(&self.plan.program);
            certs.arg("certs").arg(self.certificates(site));
            certs.args(["--controller", "controller", "--admin", "admin"]);
            for node in
                self.plan.nodes.iter().filter(|it| self.plan.site_of(it.name.as_str()) == site)
            {
                certs.args([
                    if node.role == Role::Host { "--host" } else { "--gateway" },
                    node.name.as_str(),
                ]);
            }
            for other in self.plan.sites().iter().filter(|other| other.name != own.name) {
                certs.args(["--site", other.name]);
            }
            output(&mut certs)?;
        }
        if self.plan.options.etcd {
            (0..3).try_for_each(|index| self.start_etcd(index))?;
        }
        let mut all = (0..self.plan.sites().len()).flat_map(|site| self.replicas(site));
        all.try_for_each(|name| self.start_controller(name))?;
        self.leader().map(drop)
    }

    /// Starts a controller, killing it first if it is running.
    pub fn start_controller(&self, name: &str) -> anyhow::Result<()> {
        let site = self.plan.site_of(name);
        let port =
            FIRST_PORT + self.replicas(site).iter().take_while(|&&other| other != name).count();
        let (socket, address) = (self.socket(name), Plan::controller_address(site, 2));
        let store = match self.plan.options.etcd {
            true => format!(
                "\n[etcd]\nendpoints = {:?}",
                [0, 1, 2].map(|index| etcd_url(ETCD_CLIENT_PORT + index))
            ),
            false if self.plan.options.packaged => String::new(),
            false => format!("store = \"{name}.redb\""),
        };
        let (certificates, paired) =
            (certificates(site), self.plan.options.sites.then(|| sites::sites_table(site)));
        let config = format!(
            "socket = {socket:?}\nlisten = \"[{address}]:{port}\"\nidentity = \"{certificates}/controller.pem\"\n{store}\n{}",
            paired.unwrap_or_default()
        );
        self.start_daemon(name, SITES[site].controller, "controller", &config)
    }

    fn start_etcd(&self, index: usize) -> anyhow::Result<()> {
        let name = format!("etcd{}", index + 1);
        let cluster = [0, 1, 2]
            .map(|member| format!("etcd{}={}", member + 1, etcd_url(ETCD_PEER_PORT + member)));
        let (clients, peers) =
            (etcd_url(ETCD_CLIENT_PORT + index), etcd_url(ETCD_PEER_PORT + index));
        let words = format!(
            "nice -n -5 etcd --name {name} --data-dir {}/{name} --initial-cluster {} --listen-client-urls {clients}
             --advertise-client-urls {clients} --listen-peer-urls {peers} --initial-advertise-peer-urls {peers}",
            self.directory.display(),
            cluster.join(","),
        );
        self.start(&name, "controller", &words.split_whitespace().collect::<Vec<_>>())
    }
}
