//! The sockets of a node's attachments. One follows its interface by name, if that comes late or is
//! made again.

use std::{collections::BTreeMap, io};

use segue_api::{Locator, Mac};
use segue_forwarder::{
    handover::Fd,
    kernel::{Interface, index_of, listen},
    wake::Watch,
    worker::Worker,
};

use super::{Attachment, commands::IsFabricUplink};
use crate::messages::{Far, RouterId, RouterView};

struct Open {
    index: u32,
    socket: Fd,
    watch: Option<Watch>,
}

/// By router, number and the interface's name.
#[derive(Default)]
pub struct Sockets(BTreeMap<(RouterId, u16, String), io::Result<Open>>);

fn open(name: &str, mac: Mac, worker: &Worker) -> io::Result<Open> {
    let index = index_of(name)?;
    if worker.run(IsFabricUplink(name.into())) {
        return Err(io::Error::other("it is an uplink to the fabric"));
    }
    Ok(Open { index, socket: Fd::new(listen(index, mac)?), watch: None })
}

fn is_current(name: &str, socket: &io::Result<Open>) -> bool {
    socket.as_ref().is_ok_and(|open| index_of(name).is_ok_and(|index| index == open.index))
}

impl Sockets {
    /// Has those that `views` put on this node open, and wake `worker`.
    pub fn keep(
        &mut self,
        views: &[&RouterView],
        here: Locator,
        worker: &Worker,
    ) -> Vec<Attachment> {
        let (mut old, mut attachments) = (std::mem::take(&mut self.0), Vec::new());
        for (view, link) in views.iter().flat_map(|view| std::iter::repeat(view).zip(&view.links)) {
            let Some(Far::Attachment { node, interface }) = &link.far else { continue };
            if *node != here {
                continue;
            }
            let (router, number, near) = (view.id, link.number, link.near.into());
            let kept = old
                .remove(&(router, number, interface.clone()))
                .filter(|it| is_current(interface, it));
            let socket =
                kept.unwrap_or_else(|| open(interface, view.mac, worker)).and_then(|mut open| {
                    if open.watch.is_none() {
                        open.watch = Some(worker.watch_for_features(open.socket.clone())?);
                    }
                    attachments.push(Attachment {
                        router,
                        number,
                        near,
                        mtu: usize::MAX,
                        socket: open.socket.clone(),
                    });
                    Ok(open)
                });
            self.0.insert((router, number, interface.clone()), socket);
        }
        let states = self.states();
        for it in &mut attachments {
            it.mtu = states.get(&(it.router, it.number)).copied().flatten().unwrap_or(it.mtu);
        }
        attachments
    }

    /// The MTU of each, or none if it is missing or down.
    pub fn states(&self) -> BTreeMap<(RouterId, u16), Option<usize>> {
        let interfaces = (!self.0.is_empty()).then(Interface::all).and_then(Result::ok);
        let state = |open: &Open| {
            let interface = interfaces.iter().flatten().find(|it| it.index == open.index)?;
            interface.is_running.then_some(interface.mtu)
        };
        let all = self.0.iter().filter(|_| interfaces.is_some());
        all.map(|((id, number, _), it)| ((*id, *number), it.as_ref().ok().and_then(state)))
            .collect()
    }

    pub fn are_amiss(&self) -> bool {
        self.0.iter().any(|((.., name), socket)| !is_current(name, socket))
    }

    /// What keeps each from carrying packets of this MTU.
    pub fn problems(&self, mtu: u16) -> Vec<(RouterId, String)> {
        let interfaces = (!self.0.is_empty()).then(Interface::all).and_then(Result::ok);
        let problem = |name: &str, socket: &io::Result<Open>| match socket {
            Err(error) => Some(format!("cannot attach to {name}: {error}")),
            Ok(open) => match interfaces.iter().flatten().find(|it| it.index == open.index)? {
                Interface { is_running: false, .. } => Some(format!("{name} is down")),
                interface => (interface.mtu < mtu.into())
                    .then(|| format!("long packets do not fit; raise {name}'s MTU to {mtu}")),
            },
        };
        self.0.iter().filter_map(|((id, _, name), it)| Some((*id, problem(name, it)?))).collect()
    }

    pub fn save(&self) -> Vec<SavedState> {
        let open =
            self.0.iter().filter_map(|(key, socket)| Some((key.clone(), socket.as_ref().ok()?)));
        let saved = |((router, number, interface), open): (_, &Open)| SavedState {
            router,
            number,
            interface,
            index: open.index,
            socket: open.socket.clone(),
        };
        open.map(saved).collect()
    }

    pub fn restore(&mut self, sockets: Vec<SavedState>) {
        for SavedState { router, number, interface, index, socket } in sockets {
            self.0.insert((router, number, interface), Ok(Open { index, socket, watch: None }));
        }
    }
}

/// The socket of one attachment, for a successor.
#[derive(serde::Serialize, serde::Deserialize)]
pub struct SavedState {
    router: RouterId,
    number: u16,
    interface: String,
    index: u32,
    socket: Fd,
}
