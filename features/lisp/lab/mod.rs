//! What the gateways and controllers of a lab of [sites](crate::sites) say of each other.

mod cuts;

use anyhow::Context;
use segue_lisp::api::{LispCalls, LispReport};
use segue_transport::client::Client;

use crate::{
    Lab, block_on,
    features::Feature,
    scenarios,
    sites::{MAPPER, SITES},
    wait_until,
};

pub(crate) const FEATURE: Feature = Feature {
    scenarios: &[scenarios::sites::SCENARIO, cuts::SCENARIO],
    await_ready,
    ..Feature::NONE
};

fn await_ready(lab: &Lab) -> anyhow::Result<()> {
    if lab.plan.options.sites { lab.await_sites() } else { Ok(()) }
}

impl Lab {
    pub fn lisp(&self, gateway: &str) -> anyhow::Result<LispReport> {
        Ok(block_on(Client::local(self.socket(gateway)).lisp())?)
    }

    /// Until the sites hear each other, and the mapper knows every VM.
    pub fn await_sites(&self) -> anyhow::Result<()> {
        wait_until("the sites are paired", 20, || {
            let heard = |site| {
                block_on(self.controller_of(site).sites())
                    .map(|all| all.iter().all(|it| it.connected && !it.rlocs.is_empty()))
            };
            Ok((heard(0)? && heard(1)?).then_some(()))
        })?;
        wait_until("the VMs are registered", 20, || {
            let reports = SITES
                .iter()
                .map(|site| self.lisp(site.gateway))
                .collect::<anyhow::Result<Vec<_>>>()?;
            Ok(reports
                .iter()
                .flat_map(|it| &it.database)
                .all(|eid| eid.registered || !eid.here)
                .then_some(()))
        })
        .with_context(|| self.log_tail(MAPPER))
    }
}
