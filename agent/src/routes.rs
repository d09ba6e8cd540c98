//! The `[[routes]]` of a configuration: the way to what lies behind other SRv6 routers.

use std::{cmp::Reverse, collections::BTreeSet};

use segue_api::{
    Name, NetworkId, NetworkPrefix, NetworkRef, Prefix, Role, Sid,
    config::{ConfigError, ConfigFile, Spanned},
};
use segue_forwarder::srv6::{MAX_SEGMENTS, StaticRoute, Steering};
use serde::Deserialize;

use super::{NodeConfig, agent::NetworkIds};

/// A packet for no VM is compared with each of these.
const MAX_ROUTES: usize = 256;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RouteSection {
    prefix: Spanned<Prefix>,
    #[serde(default)]
    network: NetworkRef,
    segments: Spanned<Vec<Prefix>>,
    steering: Option<Spanned<Steering>>,
}

/// A route whose network may not have an id yet.
#[derive(Clone)]
pub struct Route {
    network: NetworkRef,
    route: StaticRoute,
}

/// The routes whose networks are known, and the names of the other networks.
pub fn resolve<'a>(
    routes: &'a [Route],
    networks: &NetworkIds,
) -> (Vec<StaticRoute>, BTreeSet<&'a Name>) {
    let (mut known, mut unknown) = (Vec::new(), BTreeSet::new());
    for Route { network, route } in routes {
        let mut route = route.clone();
        match network {
            NetworkRef::Id(id) => route.network_prefix.network = *id,
            NetworkRef::Name(name) if let Some(id) = networks.get(name) => {
                route.network_prefix.network = *id
            }
            NetworkRef::Name(name) => {
                unknown.insert(name);
                continue;
            }
        }
        known.push(route);
    }
    (known, unknown)
}

/// Longest prefix first.
pub fn check(
    written: Vec<RouteSection>,
    node: &NodeConfig,
    file: &ConfigFile,
) -> Result<Vec<Route>, ConfigError> {
    let mut routes = Vec::<Route>::new();
    for section in written {
        let refuse = |message| Err(file.error(section.prefix.span(), message));
        let route = section.check(node, file)?;
        if routes.len() == MAX_ROUTES {
            return refuse(format!("the limit is {MAX_ROUTES} routes"));
        }
        if routes.iter().any(|other| {
            other.network == section.network && other.route.network_prefix == route.network_prefix
        }) {
            return refuse(format!("there is a route to {} already", route.network_prefix.prefix));
        }
        routes.push(Route { network: section.network, route });
    }
    routes.sort_by_key(|it| Reverse(it.route.network_prefix.prefix.mapped().prefix_len()));
    Ok(routes)
}

impl RouteSection {
    fn check(&self, node: &NodeConfig, file: &ConfigFile) -> Result<StaticRoute, ConfigError> {
        let network_prefix =
            NetworkPrefix { network: NetworkId::DEFAULT, prefix: *self.prefix.get_ref() };
        let is_default = self.network == NetworkRef::default();
        if node.node.role == Role::Host && !is_default {
            let message = "a tenant's routes belong on the gateways, which know all its VMs";
            return Err(file.error(self.prefix.span(), message));
        }
        if is_default && let Some(outside) = &node.outside {
            super::config::check_taken(file, self.prefix.span(), network_prefix.prefix, outside)?;
        }
        let steering = match &self.steering {
            None => Steering::Encap,
            Some(written)
                if *written.get_ref() == Steering::Insert
                    && (network_prefix.prefix.is_ipv4() || !is_default) =>
            {
                let message = "only IPv6 of the default network can be steered by \"insert\"";
                return Err(file.error(written.span(), message));
            }
            Some(written) => *written.get_ref(),
        };

        let refuse = |message| Err(file.error(self.segments.span(), message));
        file.counted("segments", &self.segments, [1, MAX_SEGMENTS - 1])?;
        let segments = self.segments.get_ref();
        let is_sid = |sid: &&Prefix| {
            sid.is_single() && node.fabric.iter().any(|prefix| prefix.contains(sid.first()))
        };
        if let Some(stranger) = segments.iter().find(|sid| !is_sid(sid)) {
            return refuse(format!("segment {stranger} is not an address in a fabric prefix"));
        }
        let segments = segments.iter().map(|sid| Sid(sid.first())).collect();
        let route = StaticRoute { network_prefix, segments, steering };
        let (mtu, overhead) = (node.mtu, route.overhead());
        let needed = usize::from(mtu) + overhead;
        if let Some(uplink) = node.uplinks.iter().find(|uplink| uplink.mtu < needed) {
            return refuse(format!(
                "uplink {:?} has MTU {}; this route needs {needed} ({mtu} for guests and {overhead} for SRv6)",
                uplink.name, uplink.mtu
            ));
        }
        Ok(route)
    }
}
