//! Security groups in a lab.

mod bench;
mod scenario;

use segue_api::{
    Declaration, Name, Vm,
    security_groups::{PortRange, Protocol, Rule, SecurityGroup},
};
use segue_firewall::api::GroupsReport;
use segue_transport::client::Client;

use crate::{
    Lab, block_on,
    features::Feature,
    traffic::crowd::{CALLED, SERVICE},
};

pub(crate) const FEATURE: Feature = Feature {
    scenarios: &[scenario::SCENARIO],
    cases: &[bench::PAUSE, bench::FIREWALL_78],
    ..Feature::NONE
};

fn rule(protocol: Protocol, first: u16, last: u16) -> Rule {
    Rule {
        protocol: Some(protocol),
        ports: Some(vec![PortRange { first, last }]),
        ..Rule::default()
    }
}

impl Lab {
    /// Puts a VM in these groups alone, and declares them in its site and in the other.
    pub fn guard(&self, vm: &str, groups: Vec<SecurityGroup>) -> anyhow::Result<()> {
        let security_groups: Vec<Name> = groups.iter().map(|group| group.name.clone()).collect();
        let declaration = Declaration { security_groups: groups, ..Declaration::default() };
        for site in 1..self.plan.sites().len() {
            block_on(self.controller_of(site).apply(&declaration))?;
        }
        let vm = Vm { security_groups, ..block_on(self.controller().vm(&vm.parse()?))?.vm };
        Ok(block_on(self.controller().apply(&Declaration { vms: vec![vm], ..declaration }))
            .map(drop)?)
    }

    /// Lets only the first packets of a [crowd](Self::crowd) pass.
    pub fn guard_for_crowd(&self, vm: &str) -> anyhow::Result<()> {
        let ingress = [Protocol::TCP, Protocol::UDP].map(|it| rule(it, SERVICE, SERVICE)).into();
        let egress = vec![
            rule(Protocol::TCP, SERVICE, SERVICE),
            rule(Protocol::UDP, *CALLED.start(), *CALLED.end()),
        ];
        self.guard(
            vm,
            vec![SecurityGroup { name: "crowd".parse()?, ingress, egress: Some(egress) }],
        )
    }

    pub fn security_groups(&self, host: &str) -> anyhow::Result<GroupsReport> {
        Ok(block_on(Client::local(self.socket(host)).get("/v1/security-groups"))?)
    }
}
