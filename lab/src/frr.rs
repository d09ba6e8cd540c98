//! Starting FRR in a place. Its files are in that place's own `/run/frr`, so `vtysh` works there.

use std::fs;

use crate::{Lab, prerequisites, wait_until};

/// Starts zebra, and bgpd with this configuration.
pub fn launch(lab: &Lab, place: &str, text: &str) -> anyhow::Result<()> {
    lab.shell(
        place,
        "mkdir -p /run/frr; for it in /run/frr /var/tmp; do mount -t tmpfs tmpfs $it; done",
    )?;
    add_daemon(lab, place, ("zebra", "zebra"), "")?;
    wait_until("zebra listens", 20, || {
        lab.require_running(&format!("zebra@{place}"))?;
        Ok(lab.shell(place, "test -S /run/frr/zserv.api").ok())
    })?;
    add_daemon(lab, place, ("router", "bgpd"), text)
}

/// The process is called `NAME@PLACE`.
pub fn add_daemon(
    lab: &Lab,
    place: &str,
    (name, daemon): (&str, &str),
    text: &str,
) -> anyhow::Result<()> {
    let path = lab.directory.join(format!("{daemon}@{place}.conf"));
    fs::write(&path, text)?;
    let (program, path) = (format!("/usr/lib/frr/{daemon}"), path.to_string_lossy());
    // A process that changes its group by itself no longer ends with its parent.
    let prefix = ["setpriv", "--regid", "frrvty", "--clear-groups", "--pdeathsig", "KILL"];
    let own = [&program, "-u", "root", "-g", "frrvty", "-P", "0", "-f", &path];
    lab.start(&format!("{name}@{place}"), place, &[&prefix[..], &own].concat())
}

impl Lab {
    /// Runs FRR's zebra and bgpd in any place.
    pub fn start_frr(&self, place: &str, configuration: &str) -> anyhow::Result<()> {
        prerequisites::check(prerequisites::FRR)?;
        launch(self, place, configuration)
    }
}
