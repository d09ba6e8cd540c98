//! The controller's Prometheus metrics.

use axum::{Router, extract::State, routing::get};
use segue_transport::{identity::CertificateStatus, metrics::Page};

use crate::shell::Shell;

pub fn routes(shell: Shell) -> Router {
    Router::new().route("/metrics", get(page)).with_state(shell)
}

async fn page(State(shell): State<Shell>) -> Page {
    let mut page = Page::default();
    let leading = shell.read(|fleet| {
        let nodes = fleet.nodes();
        let links = nodes.iter().map(|it| ([it.node.name.as_str()], it.connected.into()));
        page.add(
            "node_connected",
            "Whether a host's or gateway's control channel is up.",
            ["node"],
            links,
        );
        let census = fleet.census();
        page.one("vms", "Registered VMs.", census.vms);
        page.one("moves_under_way", "Moves that have begun and not ended.", census.moving);
        let ended = [(["completed"], census.completed), (["failed"], census.failed)];
        page.add("moves_total", "Moves that ended while this controller led.", ["outcome"], ended);

        Ok(())
    });
    let _ = shell.with(|term| {
        shell.settings.features.iter().for_each(|feature| feature.add_metrics(term, &mut page));
        Ok(())
    });
    CertificateStatus::add_metrics(&shell.certificates(), &mut page);
    page.one("controller_leading", "Whether this controller leads.", leading.is_ok().into());
    page
}
