//! What a node tells its workers about virtual routers.

use std::{net::Ipv6Addr, ops::Range, sync::Arc};

use segue_forwarder::{
    commands,
    srv6::Stop,
    state::{Feature, Side, Uplinks, WorkerState},
};
use tokio::sync::mpsc;

use super::{Attachment, Heard, Routing, Table, Usage, VirtualRouter, table::Change};
use crate::messages::{Far, RouterId, RouterView, WireEnd};

type OldRouters = Vec<VirtualRouter>;

commands!(
    #[derive(Clone)]
    pub fn SetFibAgent(state: &mut WorkerState, sender: mpsc::Sender<Heard>) {
        let routing = state.features.get_mut::<Routing>();
        (routing.fib_agent, routing.is_reader) = (Some(sender), state.workers.me.0 == 0);
    }

    /// With each router comes whether it has a data plane here.
    #[derive(Clone)]
    pub fn Configure(
        routing: &mut Routing,
        views: Vec<(RouterView, bool)>,
        attachments: Vec<Attachment>,
    ) -> OldRouters {
        let mut old = std::mem::take(&mut routing.routers);
        routing.guests = views.iter().map(|(view, _)| (view.mac, view.id)).collect();
        for (view, has_data_plane) in &views {
            let before = old.get_mut(&view.id).filter(|_| *has_data_plane);
            let (table, usage) =
                before.map_or((None, Usage::default()), |it| (it.table.take(), it.usage));
            let (mac, home, forwards_in_guest) =
                (view.mac, view.home.into(), view.forward_in_guest);
            let links = ways(view).collect();
            routing.routers.insert(
                view.id,
                VirtualRouter { mac, home, links, forwards_in_guest, table, usage },
            );
        }
        routing.attachments = attachments;
        routing.wake();
        old.into_values().collect()
    }

    pub fn Install(routing: &mut Routing, id: RouterId, table: Table) -> Option<Table> {
        routing.routers.get_mut(&id)?.table.replace(table)
    }

    #[derive(Clone)]
    pub fn Apply(routing: &mut Routing, id: RouterId, changes: Arc<[Change]>, part: Range<usize>) {
        if let Some(table) = routing.routers.get_mut(&id).and_then(|router| router.table.as_mut()) {
            changes[part].iter().for_each(|change| table.apply(change));
        }
    }

    #[derive(Clone)]
    pub fn GetUsages(routing: &mut Routing) -> Vec<(RouterId, Usage)> {
        routing.routers.iter().map(|(&id, router)| (id, router.usage)).collect()
    }

    /// Sends the FIB agent's own frames.
    pub fn Inject(state: &mut WorkerState, frames: Vec<Vec<u8>>, to: Ipv6Addr) -> Vec<Vec<u8>> {
        let routing = state.features.get_mut::<Routing>();
        for frame in &frames {
            routing.generated += u64::from(routing.queue(frame, to, state.millis).is_ok());
        }
        frames
    }

    pub fn IsFabricUplink(uplinks: &mut Uplinks, name: String) -> bool {
        uplinks.iter().any(|uplink| uplink.side == Side::Fabric && uplink.name == name)
    }
);

fn ways(view: &RouterView) -> impl Iterator<Item = (u16, (Stop, WireEnd))> {
    view.links.iter().filter_map(|link| {
        let way = match *link.far.as_ref()? {
            Far::Attachment { node, .. } => {
                (node.into(), WireEnd::Attachment(view.id, link.number))
            }
            Far::Router { node, id, number } => (node.into(), WireEnd::Interface(id, number)),
        };
        Some((link.number, way))
    })
}
