//! A running lab: bringing it up, finding it again, and running commands in its places.

use std::{
    ffi::OsString,
    fs,
    ops::Deref,
    os::fd::AsFd,
    path::{Path, PathBuf},
    process::{Command, Stdio},
};

use anyhow::{Context, anyhow, bail, ensure};
use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};
use segue_api::Name;

use crate::{
    Options, Plan, Running, Summary, features,
    keeper::{self, Request},
    plan::{CONSOLE, NodeSummary, VmSummary},
    prerequisites,
    traffic::Family,
};

/// The name is part of socket paths, which are short.
const MAX_NAME_LEN: usize = 24;

pub struct Lab {
    pub directory: PathBuf,
    pub plan: Plan,
}

/// A lab that ends when this is dropped, or when this process ends in any way.
pub struct Owned {
    lab: Lab,
    keeper: Option<Running>,
}

impl Deref for Owned {
    type Target = Lab;

    fn deref(&self) -> &Lab {
        &self.lab
    }
}

impl Owned {
    /// Leaves the lab running until `segue lab down`.
    pub fn detach(mut self) -> anyhow::Result<()> {
        let mut keeper = self.keeper.take().context("the lab has ended")?;
        keeper.tell(keeper::DETACH)?;
        std::mem::forget(keeper);
        Ok(())
    }
}

impl Drop for Owned {
    fn drop(&mut self) {
        if self.keeper.is_some() {
            self.lab.stop_units();
            let _ = self.lab.ask(Request::Down);
        }
    }
}

impl Lab {
    /// Builds a lab and boots its guests. `program` is the `segue` binary.
    pub fn up(
        name: &Name,
        program: &Path,
        options: Options,
        progress: &dyn Fn(&str),
    ) -> anyhow::Result<Owned> {
        let plan = Plan::new(name, options, program.to_owned())?;
        ensure!(
            name.as_str().len() <= MAX_NAME_LEN,
            "a lab's name has at most {MAX_NAME_LEN} characters"
        );
        prerequisites::check(
            [(plan.options.etcd, prerequisites::ETCD), (plan.options.sites, prerequisites::OOR)]
                .into_iter()
                .filter_map(|(is_needed, program)| is_needed.then_some(program))
                .chain(prerequisites::GUESTS.into_iter().filter(|_| !plan.guests.is_empty()))
                .chain(prerequisites::FRR.filter(|_| plan.options.router)),
        )?;
        let mut keeper = Command::new(program);
        let mut keeper = Running::spawn(
            keeper.args(["lab", "--name", name.as_str(), "keep"]).stderr(Stdio::null()),
        )?;
        keeper.json::<Result<(), String>>()?.map_err(|error| anyhow!(error))?;
        let mut owned =
            Owned { lab: Self { directory: keeper::directory(name), plan }, keeper: Some(keeper) };

        let lab = &mut owned.lab;
        fs::create_dir(lab.directory.join("bin"))?;
        std::os::unix::fs::symlink(program, lab.directory.join("bin/segue"))?;
        progress("Wiring client, gateway, fabric and hosts");
        lab.create_places()?;
        lab.install_backports(progress)?;
        lab.lay_cables()?;
        lab.start_daemons()?;
        lab.boot_guests(progress)?;
        features::ALL.iter().try_for_each(|feature| (feature.await_ready)(lab))?;
        fs::write(lab.directory.join("plan.json"), serde_json::to_vec(&lab.plan)?)?;
        Ok(owned)
    }

    /// Starts what the features' parts of it talk to. `bgp` is the program that the clients are to run.
    pub fn start_peers(&self, bgp: Option<&str>, progress: &dyn Fn(&str)) -> anyhow::Result<()> {
        features::ALL.iter().try_for_each(|feature| (feature.start_peers)(self, bgp, progress))
    }

    /// The lab that `segue lab up` left running.
    pub fn find(name: &Name) -> anyhow::Result<Self> {
        prerequisites::require_root()?;
        let directory = keeper::directory(name);
        // The plan of a lab that crashed names process ids that others may have by now.
        let plan = keeper::ask(&directory, &Request::Pid { name: String::new() })
            .and_then(|_| Ok(fs::read(directory.join("plan.json"))?))
            .map_err(|_| anyhow!("no lab is running; `segue lab up` starts one"))?;
        Ok(Self { plan: serde_json::from_slice(&plan)?, directory })
    }

    pub fn summary(&self) -> anyhow::Result<Summary> {
        let vms = self.plan.guests.iter().map(|guest| VmSummary {
            vm: guest.vm.clone(),
            host: guest.first_host.clone(),

            mtu: self.plan.options.mtu,
        });
        let nodes = self.plan.nodes.iter().map(|node| {
            Ok(NodeSummary {
                name: node.name.clone(),
                pid: self.pid(node.name.as_str())?,
                address: node.link_address(2),
                sids: node.locator().into(),
            })
        });
        Ok(Summary {
            vms: vms.collect(),
            nodes: nodes.collect::<anyhow::Result<_>>()?,
            client: self.address("client", Family::V6)?,
            client_ipv4: self.address("client", Family::V4)?,
            directory: self.directory.clone(),
        })
    }

    /// The start of a command that runs in a place, or in the guest of that name. Add the program
    /// and its arguments.
    pub fn command(&self, place: &str) -> anyhow::Result<Command> {
        if let Ok(guest) = self.guest(place) {
            let mut command = self.command(CONSOLE)?;
            command.arg(&self.plan.program).args([
                "lab",
                "attach",
                &guest.console_address().to_string(),
                "--",
            ]);
            return Ok(command);
        }
        let mut path = OsString::from(self.directory.join("bin"));
        path.push(":");
        path.push(std::env::var_os("PATH").unwrap_or_default());
        let mut command = Command::new("nsenter");
        // Entering a mount namespace leaves the working directory.
        command
            .args(self.entry(place)?)
            .args(["env", "-C"])
            .arg(std::env::current_dir().unwrap_or("/".into()))
            .arg("--");
        command
            .env("PATH", path)
            .env("SEGUE_CONTROLLER", self.controller_sockets(self.plan.site_of(place)))
            .env("SEGUE_SOCKET", self.socket(place));
        Ok(command)
    }

    /// Does `work` on a thread that is in the network of a place.
    pub fn within<T: Send>(
        &self,
        place: &str,
        work: impl FnOnce() -> T + Send,
    ) -> anyhow::Result<T> {
        let namespace = fs::File::open(format!("/proc/{}/ns/net", self.plan.anchors[place]))?;
        let work = || {
            move_into_link_name_space(namespace.as_fd(), Some(LinkNameSpaceType::Network))?;
            Ok(work())
        };
        std::thread::scope(|scope| scope.spawn(work).join())
            .map_err(|_| anyhow!("a thread has failed"))?
    }

    /// The arguments with which `nsenter` enters a place.
    fn entry(&self, place: &str) -> anyhow::Result<[String; 3]> {
        let Some(anchor) = self.plan.anchors.get(place) else {
            let guests = self.plan.guests.iter().map(|guest| guest.vm.name.to_string());
            let places: Vec<_> = self
                .plan
                .places()
                .into_iter()
                .filter(|place| place != CONSOLE)
                .chain(guests)
                .collect();
            bail!("the lab has no place called {place:?} (found: {})", places.join(", "));
        };
        Ok([format!("--target={anchor}"), "--net".into(), "--mount".into()])
    }

    pub(crate) fn ask(&self, request: Request) -> anyhow::Result<Option<u32>> {
        keeper::ask(&self.directory, &request)
    }

    /// Starts a process that lives as long as the lab. Its output goes to `NAME.log`.
    pub(crate) fn start(
        &self,
        name: &str,
        place: &str,
        argv: &[impl AsRef<str>],
    ) -> anyhow::Result<()> {
        let argv = argv.iter().map(|word| word.as_ref().to_owned());
        let argv =
            ["nsenter".to_owned()].into_iter().chain(self.entry(place)?).chain(argv).collect();
        self.ask(Request::Start { name: name.to_owned(), argv }).map(drop)
    }

    /// Sends SIGKILL to a daemon, or to a QEMU such as `vm1@host2`, and waits for its end.
    pub fn kill(&self, name: &str) -> anyhow::Result<()> {
        self.ask(Request::Kill { name: name.to_owned() }).map(drop)
    }

    pub fn pid(&self, name: &str) -> anyhow::Result<Option<u32>> {
        match self.unit(name) {
            Some(unit) => Self::pid_of_unit(&unit),
            None => self.ask(Request::Pid { name: name.to_owned() }),
        }
    }

    /// The process's id, or an error with its last words.
    pub(crate) fn require_running(&self, name: &str) -> anyhow::Result<u32> {
        self.pid(name)?.with_context(|| format!("{name} has ended:\n{}", self.log_tail(name)))
    }

    pub fn log_tail(&self, name: &str) -> String {
        let log = fs::read(self.directory.join(format!("{name}.log"))).unwrap_or_default();
        String::from_utf8_lossy(&log[log.len().saturating_sub(4000)..]).trim().to_owned()
    }
}
