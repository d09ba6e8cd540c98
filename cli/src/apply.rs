//! `segue apply`: networks and VMs from a file.

use std::{collections::BTreeSet, path::PathBuf};

use anyhow::ensure;
use clap::Args;
use segue_api::{Declaration, Difference, config::ConfigFile, fleet_file};
use segue_command::{access::Controller, output::Output};
use segue_transport::client::ClientError;
use serde::Serialize;
use serde_json::Value;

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
    /// Even cut running VMs off, and take addresses that are in no gateway's vm_prefixes
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    at: Controller,
}

pub async fn apply(arguments: ApplyArguments, output: Output) -> anyhow::Result<()> {
    let ApplyArguments { file: path, dry_run, prune, force, at } = arguments;
    let file = ConfigFile::read(&path)?;
    ensure!(!file.is_empty(), "{}: it declares nothing", path.display());
    let (declaration, places) = fleet_file::read(&file)?;
    let declaration = Declaration { prune, dry_run, force, ..declaration };
    let differences = match at.client()?.apply(&declaration).await {
        Err(ClientError::Refused(why)) => return Err(placed(why, &file, &places)),
        other => other?,
    };
    output.result(&differences, || {
        let networks = differences.networks.iter().map(|it| describe("network", it));
        let cut_off: BTreeSet<_> = differences.cut_off.iter().collect();
        let vms = differences.vms.iter().map(|it| match cut_off.contains(&it.name) {
            true => format!("{}\n    ! it may be running, and is cut off", describe("vm", it)),
            false => describe("vm", it),
        });
        let lines: Vec<_> = networks.chain(vms).collect();
        match (lines.len(), dry_run) {
            (0, _) => "Nothing to change".into(),
            (count, true) => format!("{}\n{count} to change; this was a dry run", lines.join("\n")),
            (count, false) => format!("{}\n{count} changed", lines.join("\n")),
        }
    })
}

/// Refuses what [`apply`] would, as far as that does not depend on the fleet.
pub fn check(file: &ConfigFile) -> anyhow::Result<()> {
    let (declaration, places) = fleet_file::read(file)?;
    segue_controller::check(declaration, crate::features::CONTROLLER)
        .map_err(|why| placed(why, file, &places))
}

/// Gives a controller's complaint the line of the thing that it is about.
fn placed(why: String, file: &ConfigFile, places: &fleet_file::Places) -> anyhow::Error {
    match places.of(&why) {
        Some(span) => file.error(span, why).into(),
        None => anyhow::anyhow!(why),
    }
}

/// A line that begins with `+`, `-` or `~`, and under it one for each key that changes.
fn describe<T: Serialize>(kind: &str, Difference { name, old, new }: &Difference<T>) -> String {
    let [old, new] =
        [old.as_deref(), new.as_ref()].map(|side| serde_json::to_value(side).unwrap_or_default());
    let Some(keys) = new.as_object() else { return format!("- {kind} {name}") };
    let is_unset =
        |value: &Value| value.is_null() || *value == 0 || *value == Value::Array(Vec::new());
    let shown = |value: &Value| if value.is_null() { "none".into() } else { value.to_string() };
    let mut text = format!("{} {kind} {name}", if old.is_null() { '+' } else { '~' });
    let former = old.as_object().into_iter().flatten().filter(|(key, _)| !keys.contains_key(*key));
    let all = keys.iter().chain(former.map(|(key, _)| (key, &Value::Null)));
    for (key, value) in all.filter(|(key, value)| *key != "name" && old[key] != **value) {
        if !old.is_null() {
            text += &format!("\n    {key}: {} -> {}", shown(&old[key]), shown(value));
        } else if !is_unset(value) {
            text += &format!("\n    {key}: {value}");
        }
    }
    text
}
