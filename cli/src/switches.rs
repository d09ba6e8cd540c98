//! `segue switches`.

use crate::{
    access::Controller,
    output::{Output, joined, row, table},
};

pub async fn switches(at: Controller, output: Output) -> anyhow::Result<()> {
    let switches = at.client()?.switches().await?;
    output.result(&serde_json::json!({"switches": switches}), || {
        let rows = switches.iter().map(|it| {
            let controller = if it.controller_connected { "connected" } else { "-" };
            row![it.network, it.name, it.datapath_id, it.rules, controller, joined(&it.clones, "-")]
        });
        table(["network", "switch", "datapath id", "rules", "controller", "clones on"], rows)
    })
}
