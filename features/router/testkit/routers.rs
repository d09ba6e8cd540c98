//! A host with virtual routers' data planes. Their guests and attachments are on other nodes, so
//! every frame crosses the uplink.

use std::{net::Ipv6Addr, ops::Deref};

use segue_agent::Outbox;
use segue_api::{
    Function, Mac, Vm,
    channel::{Placement, Revision, ToController},
    topology::SwitchPort,
};
use segue_forwarder::state::{HoldLimits, ROUTER_MAC, Wire};
use segue_router::{
    api::DataPlaneReport,
    datapath::{MANAGEMENT, Routers, Routing},
    messages::{Far, FromNode, LinkView, RouterId, RouterView, Twinning, WireEnd},
};
use tokio::sync::{mpsc, oneshot};

use crate::{
    Cable, Call, CallEach, HostRig, Rig, eventually,
    fpm::Zebra,
    locator,
    packets::{frame, with_srh},
    placement, running, vm,
};

/// The host of every router's guest.
pub const GUEST_HOST: u16 = 9;

/// Router `id` on host `home`, with the interfaces 10, 11 and 12 attached on the gateway.
pub fn view(id: u16, home: u16) -> RouterView {
    let link = |number| LinkView {
        number,
        near: locator(home),
        far: Some(Far::Attachment {
            node: locator(Rig::GATEWAY),
            interface: format!("eth{number}"),
        }),
    };
    RouterView {
        name: vm(id).name,
        id: RouterId(id.into()),
        mac: vm(id).mac,
        home: locator(home),
        second: None,
        is_cloning: false,
        feed: None,
        links: [10, 11, 12].map(link).into(),
        forward_in_guest: false,
        fpm_port: None,
    }
}

/// On interface `number`, the neighbour has this MAC and the address `192.168.NUMBER.2`.
pub fn neighbour_mac(number: u16) -> Mac {
    Mac([2, 0, 0, 0, 1, number as u8])
}

/// A frame on its pseudowire to a host.
pub fn on_wire(host: u16, end: WireEnd, frame: &[u8]) -> Vec<u8> {
    let header = [&[0x60, 0, 0, 0][..], &(frame.len() as u16).to_be_bytes(), &[143, 64]].concat();
    let wrapped = [&header[..], &Rig::ADDRESS.octets(), &end.address().octets(), frame].concat();
    let sid = locator(host).sid(Function::Fw).0.to_bits() | u128::from(segue_router::NETWORK.0);
    with_srh(&wrapped, &[sid.into()], 0)
}

/// A packet for router `id`, from the neighbour on interface `number`.
pub fn arriving(host: u16, (id, number): (u16, u16), packet: &[u8]) -> Vec<u8> {
    let end = WireEnd::Interface(RouterId(id.into()), number);
    on_wire(host, end, &frame(vm(id).mac, neighbour_mac(number), packet))
}

/// What the agent in a router's guest says of IPv4 and IPv6. Zero is that nothing is in the way.
pub fn report(id: u16, obstacles: [u8; 2]) -> Vec<u8> {
    let mut frame = Vec::new();
    etherparse::PacketBuilder::ethernet2(vm(id).mac.0, ROUTER_MAC.0)
        .ipv4([169, 254, 0, 2], [169, 254, 0, 1], 64)
        .udp(2621, 2621)
        .write(&mut frame, &obstacles)
        .unwrap();
    frame
}

type Job = Box<dyn FnOnce(&Routers) + Send>;

pub struct RouterRig<W = Cable> {
    host: HostRig<W>,
    jobs: mpsc::UnboundedSender<Job>,
    reports: mpsc::Receiver<ToController>,
}

impl<W> Deref for RouterRig<W> {
    type Target = HostRig<W>;

    fn deref(&self) -> &HostRig<W> {
        &self.host
    }
}

impl<W: Wire + Clone + Default + 'static> RouterRig<W> {
    pub fn new(id: u16, fabric: W) -> Self {
        let mut host = HostRig::with(id, HoldLimits::default(), fabric);
        host.ignore_reports();
        // A clone listens there.
        host.workers.call_each(|it| it.state.settings.tunnel_source = Ipv6Addr::LOCALHOST);
        let ((outbox, reports), workers) = (Outbox::new(), host.workers.clone());
        let (jobs, mut inbox) = mpsc::unbounded_channel::<Job>();
        let serve = async move {
            let routers = Routers::start(workers, outbox);
            routers.proceed();
            while let Some(job) = inbox.recv().await {
                job(&routers);
            }
        };
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        std::thread::spawn(move || runtime.block_on(serve));
        Self { host, jobs, reports }
    }

    /// Runs `job` on the control thread.
    pub fn call<T: Send + 'static>(&self, job: impl FnOnce(&Routers) -> T + Send + 'static) -> T {
        let (reply, done) = oneshot::channel();
        self.jobs.send(Box::new(|routers| drop(reply.send(job(routers))))).unwrap();
        done.blocking_recv().unwrap()
    }

    /// As the controller would.
    pub fn set(&self, views: &[RouterView]) {
        for RouterView { name, mac, .. } in views {
            let port = Some(Box::new(SwitchPort { switch: name.clone(), number: 1 }));
            let vm = Vm { port, ..Vm::new(name.clone(), *mac) };
            self.switch(Placement {
                vm,
                network: segue_router::NETWORK,
                ..placement(0, running(GUEST_HOST))
            });
        }
        self.forget_old_paths();
        let views = views.to_vec();
        self.call(|routers| routers.set(Revision(1), views));
    }

    /// Gives frames to a router's FIB agent, as the graph would, and waits until they are in force.
    pub fn hear(&self, id: u16, interface: u16, frames: Vec<Vec<u8>>) {
        let inlet = self
            .worker()
            .call(|it| it.state.features.get_mut::<Routing>().fib_agent.clone())
            .unwrap();
        for frame in frames {
            inlet.blocking_send((RouterId(id.into()), interface, frame)).unwrap();
        }
        eventually(|| inlet.capacity() == inlet.max_capacity());
        self.call(|_| {});
    }

    /// Has the neighbours of router `id` make themselves known.
    pub fn introduce(&self, id: u16) {
        for number in [10, 11, 12] {
            let (mac, address) = (neighbour_mac(number), [192, 168, number as u8, 2]);
            let arp = [&[0, 1, 8, 0, 6, 4, 0, 1][..], &mac.0, &address, &[0; 10]].concat();
            self.hear(id, number, vec![frame(Mac([0xff; 6]), mac, &arp)]);
        }
    }

    /// Connects a zebra, which then says this.
    pub fn feed(&self, id: u16, port: u16, messages: &[Vec<u8>]) -> Zebra {
        let (mut zebra, syn) = Zebra::connect(vm(id).mac, port);
        self.hear(
            id,
            MANAGEMENT,
            [vec![report(id, [0; 2]), syn], zebra.say(&messages.concat())].concat(),
        );
        zebra
    }

    pub fn planes(&self) -> Vec<DataPlaneReport> {
        self.call(|routers| routers.data_planes(None))
    }

    /// Waits until it reports something else of its connection to another data plane than `old`.
    pub fn await_twinning(&mut self, old: Option<&Twinning>) -> Twinning {
        loop {
            if let ToController::Feature(message) = self.reports.blocking_recv().unwrap()
                && let Some(Ok(FromNode::Routers { states, .. })) = message.read()
                && let Some((_, new)) = states.into_iter().find_map(|(_, it)| it.twinning)
                && Some(&new) != old
            {
                return new;
            }
        }
    }

    /// Clones the data plane of `view` to host `to`, and returns when the clone has it in force.
    pub fn clone_to(&self, view: &RouterView, (to, clone): (u16, &mut Self), move_id: u64) {
        let second = Some((locator(to), segue_api::MoveId(move_id)));
        let view = RouterView { second, is_cloning: true, ..view.clone() };
        while clone.reports.try_recv().is_ok() {}
        clone.set(std::slice::from_ref(&view));
        let waiting @ Twinning::Waiting(feed) = clone.await_twinning(None) else {
            panic!("the clone does not listen")
        };
        self.set(&[RouterView { feed: Some(feed), ..view }]);
        assert_eq!(clone.await_twinning(Some(&waiting)), Twinning::Ready);
    }
}

impl RouterRig {
    /// The frames that have left, but for the FIB agents' own: each with its last segment.
    pub fn departures(&self) -> Vec<(Ipv6Addr, Vec<u8>)> {
        self.settle();
        let split = |packet: Vec<u8>| {
            let last = Ipv6Addr::from_octets(*packet[48..].first_chunk().unwrap());
            (last, packet[48 + 8 * usize::from(packet[41])..].to_vec())
        };
        let is_own =
            |frame: &[u8]| frame[12..14] == [8, 6] || frame.get(26..30) == Some(&[169, 254, 0, 1]);
        self.fabric.take().into_iter().map(split).filter(|(_, frame)| !is_own(frame)).collect()
    }
}
