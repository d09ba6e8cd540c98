//! `segue apply`: networks and VMs from a file.

use std::path::PathBuf;

use anyhow::ensure;
use clap::Args;
use segue_api::{Declaration, Difference, client::ClientError, config::ConfigFile, fleet_file};
use serde::Serialize;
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

pub async fn apply(arguments: ApplyArguments, output: Output) -> anyhow::Result<()> {
    let ApplyArguments { file: path, dry_run, prune, at } = arguments;
    let file = ConfigFile::read(&path)?;
    ensure!(!file.keys()?.is_empty(), "{}: it declares nothing", path.display());
    let (declaration, places) = fleet_file::read(&file)?;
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
