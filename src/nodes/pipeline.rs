//! The graph that hosts and gateways have in common, and the points at which features add to it.

use super::{
    bfw::{self, Bfw},
    dead_end::DeadEnd,
    decap::{self, Decap},
    dt::Dt,
    ethernet_input::{self, EthernetInput},
    feature::{FeatureSource, Polled},
    fw::{self, Fw},
    fwp::{self, Fwp},
    h_encaps::HEncaps,
    handoff::{self, Handoff},
    ingress_filter::IngressFilter,
    ip_input::{self, Ipv4Input, Ipv6Input},
    l2_encaps::L2Encaps,
    local_sid::{self, LocalSid},
    locate::{self, Locate},
    lookup::{self, Lookup},
    marker_barrier::MarkerBarrier,
    marker_echo::MarkerEcho,
    marker_return::{self, MarkerReturn},
    port_output::{self, PortOutput},
    reorder_buffer::ReorderBuffer,
    rewrite::Rewrite,
    sid_ping::SidPing,
    sources::{
        BarrierMarkers, EndMarkers, HandoffInput, IcmpErrors, NeighbourQueues, PortInput,
        PortQueues, ReorderRelease, UplinkInput,
    },
    srh_remove::SrhRemove,
    steer::{self, Steer},
    t_insert::TInsert,
    uplink_output::UplinkOutput,
};
use crate::{
    graph::{Builder, Done, Graph, Handle, Junction, Node, Position, Target},
    ip,
    state::{Feature, Features, Resume, Side, WorkerState},
};

crate::edges! {
    /// What a role does with a packet that is for no known VM.
    pub enum Unlocated {
        /// Steer it by the policy that the node has set.
        Steer,
        /// Route it on the side that the node has set.
        Lookup,
    }
}

/// Where a feature's node can come in. Nodes at one point form a chain, in the order they were inserted.
#[derive(Clone, Copy)]
pub enum Point {
    /// Whole frames from Ethernet ports. A frame that no node takes is dropped as `impossible-edge`.
    PortFrame,
    /// Packets from the outside for one of the gateway's tunnel ends. The same holds for them.
    OutsideTunnel,
    /// IP packets from guests on a host, and from the outside on a gateway, once `edge` has admitted them.
    Ingress,
    /// Packets for no VM that has a location here, before the role sends them out.
    LookupMiss,
    /// Packets on their way to a port here, before its queue.
    PortEgress,
}

/// The end of a point's chain, and its place in the order of the nodes.
#[derive(Clone, Copy)]
struct Chain {
    end: Junction,
    position: Position,
}

impl Chain {
    /// Its position is after the nodes that have been added so far.
    fn new(graph: &mut Builder<WorkerState>) -> Self {
        Self { end: graph.junction(Target::DONE), position: graph.mark() }
    }
}

/// The IP and SRv6 nodes, to which a role and its features add their own nodes and sources.
pub struct Pipeline {
    pub builder: Builder<WorkerState>,
    /// The nodes that a feature's edges may lead to.
    pub ingress_filter: Target,
    pub locate: Target,
    pub steer: Target,
    pub lookup: Target,
    /// By [`Point`].
    chains: [Chain; 5],
    features: Features,
    /// Where guests' packets go that are for their router.
    link_local: Junction,
    /// After the nodes at [`Point::LookupMiss`].
    way_out: Position,
    ethernet_input: Target,
    port_output: Target,
}

impl Pipeline {
    /// `unlocated` gets the packets that are for no known VM, and that no feature takes.
    pub fn new(unlocated: impl Node<WorkerState, Next = Unlocated>) -> Self {
        let mut pipeline = Self::base();
        let Self { ref mut builder, steer, lookup, chains, way_out, .. } = pipeline;
        let unlocated = builder.add_at(way_out, unlocated);
        builder.divert(chains[Point::LookupMiss as usize].end, unlocated.input);
        builder.wire(unlocated, |next| match next {
            Unlocated::Steer => steer,
            Unlocated::Lookup => lookup,
        });
        pipeline
    }

    /// Not generic, so that the nodes are compiled once, in this crate.
    fn base() -> Self {
        let mut graph = Builder::default();
        let ethernet_input = graph.add(EthernetInput);
        let ipv6_input = graph.add(Ipv6Input);
        let ipv4_input = graph.add(Ipv4Input);
        let port_frame = Chain::new(&mut graph);
        let outside_tunnel = Chain::new(&mut graph);
        let ingress_filter = graph.add(IngressFilter);
        let ingress = Chain::new(&mut graph);
        let resume = graph.add(handoff::Resume);
        let local_sid = graph.add(LocalSid);
        let marker_barrier = graph.add(MarkerBarrier);
        let fwp = graph.add(Fwp);
        let fw = graph.add(Fw);
        let bfw = graph.add(Bfw);
        let dt4 = graph.add(Dt::<{ ip::IPV4 }>);
        let dt6 = graph.add(Dt::<{ ip::IPV6 }>);
        let srh_remove = graph.add(SrhRemove);
        let decap = graph.add(Decap);
        let locate = graph.add(Locate);
        let reorder_buffer = graph.add(ReorderBuffer);
        let marker_echo = graph.add(MarkerEcho);
        let marker_return = graph.add(MarkerReturn);
        let sid_ping = graph.add(SidPing);
        let lookup_miss = Chain::new(&mut graph);
        let way_out = graph.mark();
        let steer = graph.add(Steer);
        let t_insert = graph.add(TInsert);
        let h_encaps = graph.add(HEncaps);
        let l2_encaps = graph.add(L2Encaps);
        let lookup = graph.add(Lookup);
        let rewrite = graph.add(Rewrite);
        let port_egress = Chain::new(&mut graph);
        // An end marker leaves only after the packets of its vector have reached their ports.
        let port_output = graph.add(PortOutput);
        let uplink_output = graph.add(UplinkOutput);
        let handoff = graph.add(Handoff);
        let dead_end = graph.add(DeadEnd);

        // Only guests' packets take this edge, and a gateway has none.
        let link_local = graph.junction(dead_end.input);
        graph.divert(port_frame.end, dead_end.input);
        graph.divert(outside_tunnel.end, dead_end.input);
        graph.divert(ingress.end, locate.input);
        graph.divert(port_egress.end, port_output.input);

        graph.wire(ethernet_input, |next| match next {
            ethernet_input::Next::Ipv6 => ipv6_input.input,
            ethernet_input::Next::Ipv4 => ipv4_input.input,
            ethernet_input::Next::Arp => link_local.input(),
            ethernet_input::Next::Frame => port_frame.end.input(),
        });
        for input in [ipv6_input, ipv4_input] {
            graph.wire(input, |next| match next {
                ip_input::Next::Fabric => local_sid.input,
                ip_input::Next::Edge => ingress_filter.input,
                ip_input::Next::Tunnel => outside_tunnel.end.input(),
                ip_input::Next::LinkLocal => link_local.input(),
            });
        }
        graph.wire(ingress_filter, |Done::Done| ingress.end.input());
        graph.wire(resume, |next| match next {
            Resume::LocalSid => local_sid.input,
            Resume::Barrier => marker_barrier.input,
            Resume::Fwp => fwp.input,
            Resume::Locate => locate.input,
            Resume::MarkerReturn => marker_return.input,
            Resume::PortOutput => port_output.input,
        });
        graph.wire(local_sid, |next| match next {
            local_sid::Next::Fw => fw.input,
            local_sid::Next::Fwp => fwp.input,
            local_sid::Next::Bfw => bfw.input,
            local_sid::Next::Marker => marker_return.input,
            local_sid::Next::Dt4 => dt4.input,
            local_sid::Next::Dt6 => dt6.input,
            local_sid::Next::Barrier => marker_barrier.input,
        });
        graph.wire(fwp, |next| match next {
            fwp::Next::Remove => srh_remove.input,
            fwp::Next::Decap => decap.input,
            fwp::Next::End => fw.input,
            fwp::Next::HandOff => handoff.input,
        });
        graph.wire(fw, |next| match next {
            fw::Next::Lookup => lookup.input,
            fw::Next::Remove => srh_remove.input,
            fw::Next::Decap => decap.input,
        });
        graph.wire(bfw, |next| match next {
            bfw::Next::Remove => srh_remove.input,
            bfw::Next::Decap => decap.input,
        });
        graph.wire(dt4, |Done::Done| decap.input);
        graph.wire(dt6, |Done::Done| decap.input);
        graph.wire(srh_remove, |Done::Done| locate.input);
        graph.wire(decap, |next| match next {
            decap::Next::Locate => locate.input,
            decap::Next::Ping => sid_ping.input,
        });
        graph.wire(locate, |next| match next {
            locate::Next::Deliver => port_egress.end.input(),
            locate::Next::Steer => steer.input,
            locate::Next::HandOff => handoff.input,
            locate::Next::ReorderBuffer => reorder_buffer.input,
            locate::Next::Marker => marker_echo.input,
            locate::Next::Fabric => lookup.input,
            locate::Next::Unknown => lookup_miss.end.input(),
        });
        graph.wire(marker_return, |next| match next {
            marker_return::Next::Opened => Target::DONE,
            marker_return::Next::HandOff => handoff.input,
            marker_return::Next::Ping => sid_ping.input,
        });
        graph.wire(steer, |next| match next {
            steer::Next::Insert => t_insert.input,
            steer::Next::Encap => h_encaps.input,
            steer::Next::Frame => l2_encaps.input,
        });
        for node in [marker_echo, sid_ping, t_insert, h_encaps, l2_encaps] {
            graph.wire(node, |Done::Done| lookup.input);
        }
        graph.wire(lookup, |next| match next {
            lookup::Next::Rewrite => rewrite.input,
            lookup::Next::Waiting => Target::DONE,
        });
        graph.wire(rewrite, |Done::Done| uplink_output.input);
        graph.wire(port_output, |next| match next {
            port_output::Next::Sent => Target::DONE,
            port_output::Next::HandOff => handoff.input,
        });
        for node in [marker_barrier, reorder_buffer, uplink_output, handoff, dead_end] {
            graph.wire(node, |Done::Done| Target::DONE);
        }

        graph.source("neighbour-queues", NeighbourQueues, rewrite.input);
        graph.source("end-markers", EndMarkers, steer.input);
        graph.source("reorder-release", ReorderRelease, locate.input);
        graph.source("icmp-errors", IcmpErrors, locate.input);
        graph.source(HandoffInput::NAME, HandoffInput, resume.input);
        graph.source("fabric-input", UplinkInput(Side::Fabric), ethernet_input.input);

        graph.source(BarrierMarkers::NAME, BarrierMarkers, handoff.input);

        Self {
            builder: graph,
            ingress_filter: ingress_filter.input,
            locate: locate.input,
            steer: steer.input,
            lookup: lookup.input,
            chains: [port_frame, outside_tunnel, ingress, lookup_miss, port_egress],
            features: Features::default(),
            link_local,
            way_out,
            ethernet_input: ethernet_input.input,
            port_output: port_output.input,
        }
    }

    /// Puts a node at the end of a point's chain. Returns it, to be wired, and the target for the packets
    /// that it passes on.
    pub fn insert<N: Node<WorkerState>>(
        &mut self,
        point: Point,
        node: N,
    ) -> (Handle<N::Next>, Target) {
        let handle = self.add_beside(point, node);
        let chain = &mut self.chains[point as usize];
        let onwards = self.builder.divert(chain.end, handle.input);
        chain.end = self.builder.junction(onwards);
        (handle, chain.end.input())
    }

    /// The same for a node that passes on every packet that it does not drop.
    pub fn filter(&mut self, point: Point, node: impl Node<WorkerState, Next = Done>) {
        let (handle, onwards) = self.insert(point, node);
        self.builder.wire(handle, |Done::Done| onwards);
    }

    /// Adds a node that only the feature's own edges lead to. It runs after those that are at `point`.
    pub fn add_beside<N: Node<WorkerState>>(&mut self, point: Point, node: N) -> Handle<N::Next> {
        self.builder.add_at(self.chains[point as usize].position, node)
    }

    /// Gives each worker a state of this type.
    pub fn add_state<F: Feature + Default>(&mut self) {
        self.features.get_mut::<F>();
    }

    pub fn add_source<S: FeatureSource>(&mut self, source: S, to: Target) {
        self.builder.source(S::NAME, Polled(source), to);
    }

    /// Adds VM ports. `link_local` adds the nodes that turn what a guest sends to its router into the
    /// answer; it is told where answers go, and returns the first of them.
    pub fn add_ports(
        &mut self,
        link_local: impl FnOnce(&mut Builder<WorkerState>, Target) -> Target,
    ) {
        let first = link_local(&mut self.builder, self.port_output);
        self.builder.divert(self.link_local, first);
        self.add_port_sources();
    }

    fn add_port_sources(&mut self) {
        self.builder.source("port-queues", PortQueues, self.steer);
        self.builder.source("port-input", PortInput, self.ethernet_input);
    }

    /// Adds an uplink to the outside.
    pub fn add_outside(&mut self) {
        self.builder.source("outside-input", UplinkInput(Side::Outside), self.ethernet_input);
    }

    pub fn build(self) -> (Graph<WorkerState>, Features) {
        (self.builder.build(), self.features)
    }
}
