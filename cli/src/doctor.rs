//! `segue doctor`: what keeps this machine from being a host or gateway, and how to mend it.

use std::{
    collections::BTreeSet,
    fs,
    net::{Ipv6Addr, UdpSocket},
    path::{Path, PathBuf},
    process::{Command, ExitCode},
    time::Duration,
};

use clap::Args;
use rustix::{
    io::Errno,
    net::{AddressFamily, SocketType},
    process::{Resource, getrlimit},
};
use segue_agent::NodeConfig;
use segue_api::{Role, config::ConfigFile, report::ProblemReport};
use segue_command::{
    access::Controller,
    output::{Output, joined},
};
use segue_forwarder::kernel::{self, Interface};
use segue_transport::{
    client::{Client, ClientError},
    identity::CertificateStatus,
};
use serde::{Deserialize, Serialize};

const USUAL_FILES: [&str; 2] = ["/etc/segue/host.toml", "/etc/segue/gateway.toml"];
const CAPABILITIES: [(u32, &str); 4] =
    [(12, "CAP_NET_ADMIN"), (13, "CAP_NET_RAW"), (14, "CAP_IPC_LOCK"), (39, "CAP_BPF")];
/// Enough for 1,000 ports with one queue pair.
const OPEN_FILES: u64 = 16_384;

/// The drops that say more about the machine than about a packet.
const MENDS: [(&str, &str); 12] = [
    ("no-route", "give the kernel routes through the uplinks to the other nodes' locators"),
    ("no-neighbour", "check the link to the next hop: ip neighbour"),
    ("no-gateway", "start a gateway; `segue node list` shows those that are connected"),
    ("uplink-full", "add an uplink, or a worker with a queue of its own"),
    ("rx-ring-full", "add a worker, or give the NIC fewer queues, so that each has more buffers"),
    ("rx-missed", "add a worker, or enlarge the NIC's ring: ethtool -G"),
    ("rx-oversized", "turn GRO off under the uplink, or TSO on its veth's peer"),
    ("rx-no-socket", "nothing, unless it grows: the NIC had queues that were not yet open"),
    ("tx-dropped", "check the uplink's carrier, and `ip -s link`"),
    ("path-mtu", "raise the MTU of the fabric's links and routes to that of the uplinks"),
    ("hold-full", "raise packets or pause_ms under [hold], and run `segue reload`"),
    ("hold-memory", "raise memory_mib under [hold], and run `segue reload`"),
];

#[derive(Args)]
pub struct DoctorArguments {
    /// A host's or gateway's file [default: /etc/segue/host.toml or gateway.toml]
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    // If that controller answers, the whole fleet's certificates are checked too
    #[command(flatten)]
    at: Controller,
}

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
enum Verdict {
    Ok,
    Warning,
    Failed,
}
use Verdict::{Failed, Warning};

#[derive(Serialize)]
struct Check {
    subject: String,
    verdict: Verdict,
    found: String,
    mend: Option<String>,
}

#[derive(Default, Serialize)]
struct Findings {
    checks: Vec<Check>,
}

pub async fn doctor(arguments: DoctorArguments, output: Output) -> anyhow::Result<ExitCode> {
    let mut findings = Findings::default();
    findings.machine();
    let usual = || USUAL_FILES.into_iter().map(PathBuf::from).find(|path| path.exists());
    let path = arguments.config.or_else(usual);
    if let Some(config) = findings.configuration(path.as_deref()) {
        config.uplinks.iter().chain(&config.outside).for_each(|it| findings.interface(it));
        if config.node.role == Role::Host {
            findings.qemu();
        }
        findings.controller(&config.controller).await;
        findings.certificates(config.controller.certificate().as_slice());
    }
    let asked = tokio::time::timeout(Duration::from_secs(2), async {
        arguments.at.client().ok()?.certificates().await.ok()
    });
    findings.certificates(&asked.await.ok().flatten().unwrap_or_default());
    // A running daemon has most to say when its interfaces no longer suit the file.
    if let Some(socket) = path.as_deref().and_then(status_socket) {
        findings.daemon(&Client::local(socket)).await;
    }
    output.result(&findings, || {
        let lines = findings.checks.iter().map(|Check { subject, verdict, found, mend }| {
            let mark = ["ok  ", "WARN", "FAIL"][*verdict as usize];
            let mend = mend.as_ref().map_or(String::new(), |mend| format!("\n      -> {mend}"));
            format!("{mark}  {subject}: {found}{mend}")
        });
        lines.collect::<Vec<_>>().join("\n")
    })?;
    Ok(u8::from(findings.checks.iter().any(|check| check.verdict == Failed)).into())
}

fn status_socket(configuration: &Path) -> Option<PathBuf> {
    #[derive(Deserialize)]
    struct File {
        node: Node,
    }
    #[derive(Deserialize)]
    struct Node {
        socket: Option<PathBuf>,
    }
    let File { node } = ConfigFile::read(configuration).ok()?.parse().ok()?;
    Some(node.socket.unwrap_or_else(|| segue_transport::socket::FORWARDER.into()))
}

fn read(path: &str) -> String {
    fs::read_to_string(path).unwrap_or_default().trim().to_owned()
}

impl Findings {
    fn add(&mut self, subject: &str, found: impl ToString, problem: Option<(Verdict, &str)>) {
        let (verdict, mend) =
            problem.map_or((Verdict::Ok, None), |(is, mend)| (is, Some(mend.into())));
        self.checks.push(Check {
            subject: subject.into(),
            verdict,
            found: found.to_string(),
            mend,
        });
    }

    fn machine(&mut self) {
        let release = read("/proc/sys/kernel/osrelease");
        let needs = [
            ([6, 1], (Failed, "boot Linux 6.1 or later")),
            ([6, 4], (Warning, "boot Linux 6.4 or later, or `segue upgrade` will be refused")),
        ];
        let unmet = needs.into_iter().find(|(least, _)| kernel::version() < *least);
        self.add("kernel", release, unmet.map(|(_, problem)| problem));

        let status = read("/proc/self/status");
        let mask = status.lines().find_map(|line| line.strip_prefix("CapEff:"));
        let mask = mask.and_then(|hex| u64::from_str_radix(hex.trim(), 16).ok()).unwrap_or(0);
        let missing = CAPABILITIES.iter().filter(|(bit, _)| mask >> bit & 1 == 0);
        let missing = joined(missing.map(|(_, name)| name), "none");
        let problem = (missing != "none").then_some((Failed, "run as root, or grant them"));
        self.add("capabilities", format!("{missing} missing"), problem);

        match rustix::net::socket(AddressFamily::XDP, SocketType::RAW, None) {
            Ok(_) => self.add("AF_XDP", "available", None),
            Err(Errno::PERM) => self.add("AF_XDP", "not permitted", Some((Failed, "run as root"))),
            Err(error) => {
                self.add("AF_XDP", error, Some((Failed, "boot a kernel with CONFIG_XDP_SOCKETS=y")))
            }
        }
        match read("/proc/sys/net/ipv6/conf/all/disable_ipv6").as_str() {
            "0" => self.add("IPv6", "on", None),
            "" => self.add("IPv6", "absent", Some((Failed, "boot without ipv6.disable=1"))),
            _ => self.add("IPv6", "off", Some((Failed, "sysctl net.ipv6.conf.all.disable_ipv6=0"))),
        }
        let files = getrlimit(Resource::Nofile).maximum.unwrap_or(u64::MAX);
        let mend = format!("1,000 ports need ulimit -Hn {OPEN_FILES}, or LimitNOFILE in a unit");
        self.add(
            "open files",
            format!("up to {files}"),
            (files < OPEN_FILES).then_some((Warning, &mend)),
        );
    }

    fn configuration(&mut self, path: Option<&Path>) -> Option<NodeConfig> {
        let Some(path) = path else {
            let mend = "give --config FILE, to have interfaces, controller and daemon checked too";
            self.add("configuration", "none in /etc/segue", Some((Warning, mend)));
            return None;
        };
        let loaded = ConfigFile::read(path)
            .map_err(Into::into)
            .and_then(|file| crate::daemons::node_config(&file));
        match &loaded {
            Ok(_) => self.add("configuration", path.display(), None),
            Err(error) => {
                self.add("configuration", error, Some((Failed, "correct that, and ask again")))
            }
        }
        loaded.ok()
    }

    fn interface(&mut self, Interface { name, mtu, is_running, .. }: &Interface) {
        if !is_running {
            let mend = format!("ip link set {name} up, and check its cable");
            self.add(name, "down", Some((Failed, &mend)));
        } else {
            self.add(name, format!("up, MTU {mtu}"), None);
        }
    }

    fn qemu(&mut self) {
        let program = format!("qemu-system-{}", std::env::consts::ARCH);
        match Command::new(&program).arg("--version").output() {
            Ok(said) => self.add(
                "QEMU",
                String::from_utf8_lossy(&said.stdout).lines().next().unwrap_or(""),
                None,
            ),
            Err(_) => self.add("QEMU", format!("no {program}"), Some((Warning, "install QEMU"))),
        }
    }

    /// A node's identity may not list nodes, but being told so is an answer.
    async fn controller(&mut self, controller: &Client) {
        match controller.nodes().await {
            Err(ClientError::Refused(why)) if why.starts_with("the certificate") => {
                self.add("controller", why, Some((Failed, "give this node a new identity")))
            }
            Ok(_) | Err(ClientError::Refused(_)) => self.add("controller", "answers", None),
            Err(error) => {
                let mend = "start `segue controller`, and check controllers and identity";
                self.add("controller", error, Some((Failed, mend)));
            }
        }
    }

    /// Names those whose end is near, or else the one that ends first.
    fn certificates(&mut self, all: &[CertificateStatus]) {
        let first = all.iter().filter(|it| !it.revoked).min_by_key(|it| it.expires_s);
        for it in all.iter().filter(|&it| it.is_near_its_end() || Some(it) == first) {
            let mend = match it.holder.as_str() {
                "authority" => "run `segue certs replace-authority`",
                "host" | "gateway" => {
                    "the node's log says why it is not renewed; `segue certs --again` issues one"
                }
                "pairing" => "have that site issue it again, and restart the controller",
                _ => "run `segue certs --again`, or `segue certs revoke` if it is no longer used",
            };
            let verdict = if it.seconds_left() < Some(0) { Failed } else { Warning };
            let found = format!("that of {} {} {}", it.holder, it.name, it.fate());
            self.add("certificate", found, it.is_near_its_end().then_some((verdict, mend)));
        }
    }

    async fn daemon(&mut self, daemon: &Client) {
        let Ok(report) = daemon.report().await else {
            return self.add(
                "daemon",
                "not running",
                Some((Warning, "start `segue host` or `segue gateway`")),
            );
        };
        match report.connected {
            true => self.add("daemon", "running, and in step with the controller", None),
            false => self.add(
                "daemon",
                "running without the controller",
                Some((Failed, "its log says why")),
            ),
        }
        for uplink in report.uplinks.iter().filter(|uplink| !uplink.nics.is_empty()) {
            self.add(&uplink.name, format!("open on {}", joined(&uplink.nics, "")), None);
        }
        for ProblemReport { subject, problem, .. } in &report.problems {
            let verdict = if problem.is_failure { Failed } else { Warning };
            self.add(subject, &problem.cause, Some((verdict, &problem.remedy)));
        }
        for port in &report.ports {
            if let Some(fault) = &port.fault {
                self.add(
                    port.vm.as_str(),
                    fault,
                    Some((Warning, "reset the guest's NIC, or reboot it")),
                );
            }
        }
        for (reason, mend) in MENDS {
            let counts = report.all_drops().filter(|&(_, found, _)| found == reason);
            if let count @ 1.. = counts.map(|(.., count)| count).sum::<u64>() {
                self.add("drops", format!("{count} as {reason}"), Some((Warning, mend)));
            }
        }
        let locations = daemon.locations().await.unwrap_or_default();
        let first_stops: BTreeSet<_> =
            locations.iter().filter_map(|known| Some(known.segments.first()?.0)).collect();
        // Connecting asks the kernel for a route, and sends nothing.
        let has_route =
            |sid: Ipv6Addr| UdpSocket::bind("[::]:0").and_then(|it| it.connect((sid, 9))).is_ok();
        match first_stops.iter().find(|&&sid| !has_route(sid)) {
            Some(sid) => self.add("routes", format!("none to {sid}"), Some((Failed, MENDS[0].1))),
            None => self.add("routes", format!("to all {} SIDs in use", first_stops.len()), None),
        }
    }
}
