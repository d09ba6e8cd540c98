//! `segue apply`: networks and VMs from a file.

use std::{collections::BTreeMap, ops::Range, path::PathBuf, str::FromStr};

use anyhow::ensure;
use clap::Args;
use segue_api::{
    Declaration, Difference, Domain, Mac, Name, Network, NetworkId, Prefix, Vm,
    client::ClientError,
    config::{ConfigError, ConfigFile, Spanned},
};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::{access::Controller, output::Output};

#[derive(Args)]
pub struct ApplyArguments {
    /// TOML, with tables such as [networks.red] and [vms.web1]
    file: PathBuf,
    /// Only show what would change
    #[arg(long)]
    dry_run: bool,
    /// Also remove the networks and VMs that are not in the file
    #[arg(long)]
    prune: bool,
    #[command(flatten)]
    at: Controller,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
struct Written {
    networks: BTreeMap<Spanned<Name>, NetworkSection>,
    vms: BTreeMap<Spanned<Name>, VmSection>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct NetworkSection {
    #[serde(default)]
    id: NetworkId,
    #[serde(default)]
    dns: Vec<Spanned<String>>,
    domain: Option<Domain>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct VmSection {
    #[serde(default = "Network::default_name")]
    network: Name,
    ipv6: Option<Spanned<String>>,
    ipv4: Option<Spanned<String>>,
    #[serde(default)]
    addresses: Vec<Prefix>,
    mac: Mac,
    #[serde(default)]
    memory_mib: u32,
    group: Option<Name>,
}

/// Where each thing is declared, by the words that begin the controller's complaints about it.
type Places = Vec<(String, Range<usize>)>;

pub fn read(file: &ConfigFile) -> Result<(Declaration, Places), ConfigError> {
    fn address<A: FromStr>(file: &ConfigFile, text: &Spanned<String>) -> Result<A, ConfigError> {
        segue_api::address(text.get_ref()).map_err(|error| file.error(text.span(), error))
    }

    let (Written { networks, vms }, mut places) = (file.parse()?, Vec::new());
    let mut declaration = Declaration::default();
    for (name, NetworkSection { id, dns, domain }) in networks {
        places.push((format!("network {}: ", name.get_ref()), name.span()));
        let dns = dns.iter().map(|text| address(file, text)).collect::<Result<_, _>>()?;
        declaration.networks.push(Network { name: name.into_inner(), id, dns, domain });
    }
    for (name, VmSection { network, ipv6, ipv4, addresses, mac, memory_mib, group }) in vms {
        places.push((format!("VM {}: ", name.get_ref()), name.span()));
        let ipv6 = ipv6.map(|text| address(file, &text)).transpose()?;
        let ipv4 = ipv4.map(|text| address(file, &text)).transpose()?;
        let name = name.into_inner();
        declaration.vms.push(Vm { name, network, ipv6, ipv4, addresses, mac, memory_mib, group });
    }
    Ok((declaration, places))
}

pub async fn apply(arguments: ApplyArguments, output: Output) -> anyhow::Result<()> {
    let ApplyArguments { file: path, dry_run, prune, at } = arguments;
    let file = ConfigFile::read(&path)?;
    ensure!(!file.keys()?.is_empty(), "{}: it declares nothing", path.display());
    let (declaration, places) = read(&file)?;
    let differences = match at.client()?.apply(&Declaration { prune, dry_run, ..declaration }).await
    {
        Err(ClientError::Refused(why))
            if let Some((_, span)) = places.iter().find(|(start, _)| why.starts_with(start)) =>
        {
            return Err(file.error(span.clone(), why).into());
        }
        other => other?,
    };
    output.result(&differences, || {
        let networks = differences.networks.iter().map(|it| describe("network", it));
        let lines: Vec<_> =
            networks.chain(differences.vms.iter().map(|it| describe("vm", it))).collect();
        match (lines.len(), dry_run) {
            (0, _) => "Nothing to change".into(),
            (count, true) => format!("{}\n{count} to change; this was a dry run", lines.join("\n")),
            (count, false) => format!("{}\n{count} changed", lines.join("\n")),
        }
    })
}

/// A line that begins with `+`, `-` or `~`, and under it one for each key that changes.
fn describe<T: Serialize>(kind: &str, Difference { name, old, new }: &Difference<T>) -> String {
    let [old, new] = [old, new].map(|side| serde_json::to_value(side).unwrap_or_default());
    let Some(keys) = new.as_object() else { return format!("- {kind} {name}") };
    let is_unset =
        |value: &Value| value.is_null() || *value == 0 || *value == Value::Array(Vec::new());
    let shown = |value: &Value| if value.is_null() { "none".into() } else { value.to_string() };
    let mut text = format!("{} {kind} {name}", if old.is_null() { '+' } else { '~' });
    for (key, value) in keys.iter().filter(|(key, value)| *key != "name" && old[key] != **value) {
        if !old.is_null() {
            text += &format!("\n    {key}: {} -> {}", shown(&old[key]), shown(value));
        } else if !is_unset(value) {
            text += &format!("\n    {key}: {value}");
        }
    }
    text
}
