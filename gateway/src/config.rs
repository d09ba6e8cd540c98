//! A gateway's configuration file.

use segue_agent::{NodeConfig, NodeSection, RouteSection, check_taken};
use segue_api::{
    MAX_VM_PREFIXES, Prefix, Role,
    config::{ConfigError, ConfigFile, Spanned},
};
use serde::Deserialize;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Written {
    node: NodeSection,
    outside: OutsideSection,
    #[serde(default)]
    routes: Vec<RouteSection>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct OutsideSection {
    interface: Spanned<String>,
    vm_prefixes: Spanned<Vec<Prefix>>,
}

/// `tables` are the features'.
pub fn load(file: &ConfigFile, tables: &[&str]) -> Result<NodeConfig, ConfigError> {
    let Written { node, outside: OutsideSection { interface, vm_prefixes }, routes } =
        file.parse_except(tables)?;
    let mut config = node.check(Role::Gateway, Some(&interface), routes, file)?;
    let outside = config.outside.as_ref().expect("it was asked for");
    if config.uplinks.iter().any(|uplink| uplink.index == outside.index) {
        let message =
            format!("interface {:?} is also an uplink; a gateway needs two", outside.name);
        return Err(file.error(interface.span(), message));
    }

    let refuse = |message| Err(file.error(vm_prefixes.span(), message));
    let prefixes = vm_prefixes.get_ref();
    file.counted("vm_prefixes", &vm_prefixes, [1, MAX_VM_PREFIXES])?;
    for prefix in prefixes {
        check_taken(file, vm_prefixes.span(), *prefix, outside)?;
        if let Some(fabric) = config.fabric.iter().find(|other| other.overlaps(*prefix)) {
            return refuse(format!("VM prefix {prefix} overlaps fabric prefix {fabric}"));
        }
    }
    config.node.vm_prefixes = vm_prefixes.into_inner();
    Ok(config)
}
