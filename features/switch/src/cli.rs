//! `segue switches`.

use clap::Subcommand;
use segue_command::{
    access::Controller,
    output::{Output, joined, row, table},
};
use segue_transport::client::Client;

use crate::api::SwitchCalls;

#[derive(Subcommand)]
pub enum Command {
    /// List the virtual switches, and the hosts that have clones of them
    Switches(Controller),
}

/// It adds nothing to `segue show`.
#[derive(Subcommand)]
pub enum Topic {}

pub async fn show(topic: Topic, _daemon: &Client, _output: Output) -> anyhow::Result<()> {
    match topic {}
}

pub async fn run(Command::Switches(at): Command, output: Output) -> anyhow::Result<()> {
    let switches = at.client()?.switches().await?;
    output.result(&serde_json::json!({"switches": switches}), || {
        let rows = switches.iter().map(|it| {
            let controller = if it.controller_connected { "connected" } else { "-" };
            row![it.network, it.name, it.datapath_id, it.rules, controller, joined(&it.clones, "-")]
        });
        table(["network", "switch", "datapath id", "rules", "controller", "clones on"], rows)
    })
}
