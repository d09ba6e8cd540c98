//! Why a packet is dropped. The reasons here are the core's; any node may declare more of its own.

use arrayvec::ArrayVec;

/// A node has at most this many different reasons. Any further one is counted as `impossible-edge`.
const MAX_REASONS: usize = 64;

/// Declare one with [`drop_reasons!`](crate::drop_reasons).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DropReason(#[doc(hidden)] pub &'static [&'static str; 2]);

/// Declares a constant for each reason, with the name and the meaning that `segue show drops` prints.
#[macro_export]
macro_rules! drop_reasons {
    ($($constant:ident = $name:literal: $meaning:literal,)*) => {
        $(
            #[doc = $meaning]
            pub const $constant: $crate::graph::DropReason = $crate::graph::DropReason(&[$name, $meaning]);
        )*
    };
}

impl DropReason {
    drop_reasons! {
        TRUNCATED = "truncated": "The frame is shorter than its headers say",
        FRAME_TOO_LONG = "frame-too-long": "The frame does not fit the buffer that should take it",
        NOT_IP = "not-ip": "The frame or tunnel does not carry the IPv4 or IPv6 that belongs there",
        BAD_IPV4_HEADER = "bad-ipv4-header": "The IPv4 header's length, options or checksum is wrong",
        WRONG_MAC = "wrong-mac": "The frame is addressed to another station",
        BAD_ADDRESS = "bad-address": "The source or destination cannot be routed: multicast, link-local, loopback, IPv4-mapped or unspecified",
        SPOOFED_SOURCE = "spoofed-source": "The sender may not use this source address",
        SPOOFED_MAC = "spoofed-mac": "A guest sent from a MAC address that is not its VM's",
        UNREGISTERED = "unregistered": "The guest's NIC belongs to no VM that this host knows",
        FABRIC_ADDRESS = "fabric-address": "A guest or the outside addressed a SID or another fabric address",
        ROUTING_HEADER = "routing-header": "The packet has a routing header that Segue did not put there, or an IPv4 source route",
        BAD_EXTENSION_HEADER = "bad-extension-header": "The extension headers are cut short, out of order, or more than eight",
        UNKNOWN_OPTION = "unknown-option": "A destination option before the SRH must not be skipped",
        FRAGMENTED_SRH = "fragmented-srh": "A fragment header comes before the SRH; Segue does not reassemble",
        BAD_SRH = "bad-srh": "The routing header's type, length, Last Entry or Segments Left is wrong",
        NO_SEGMENTS_LEFT = "no-segments-left": "The packet ends at a SID",
        FABRIC_ERROR = "fabric-error": "A router of the fabric has sent an ICMPv6 error about a steered packet to a guest or the outside, who must not see its addresses",
        UNKNOWN_SID = "unknown-sid": "The destination is in this node's locator but is not one of its SIDs",
        HOP_LIMIT = "hop-limit": "The hop limit ran out",
        TOO_BIG = "too-big": "The packet is larger than the MTU",
        PATH_MTU = "path-mtu": "The packet is larger than the MTU of its route, or of the path through the fabric",
        NO_HEADROOM = "no-headroom": "The buffer has no room for another header",
        NO_LOCATION = "no-location": "No registered VM in the packet's network has the destination address",
        STALE_LOCATION = "stale-location": "The sender's location for the VM is out of date, and this host no longer relays for it",
        STRAY_MARKER = "stray-marker": "An end marker came back too late, or was still queued when the link came up",
        NO_ROUTE = "no-route": "No route leads to the destination through the right interface",
        NO_NEIGHBOUR = "no-neighbour": "The next hop did not answer neighbour discovery, or too many packets waited for it",
        CONGESTION = "congestion": "A tunnel was marked as congested, and the packet in it cannot carry the mark",
        UPLINK_FULL = "uplink-full": "The transmit ring or the socket of the interface is full",
        UPLINK_DOWN = "uplink-down": "The uplink has no NIC that is open and active",
        LINK_DOWN = "link-down": "The VM's link is down, and its move is in a mode that holds nothing or its port is closing",
        STALE_ANSWER = "stale-answer": "The host's own answer to a guest, such as an ARP reply, was still queued when the VM paused or left this host",
        RECALLED = "recalled": "The move failed, and its source delivers its own copy of the packet. Nothing is lost",
        HOLD_FULL = "hold-full": "The port's queue has reached its limit in packets",
        HOLD_MEMORY = "hold-memory": "All queues together have reached their limit in bytes",
        HOLD_EXPIRED = "hold-expired": "The packet was held for longer than the limit",
        BAD_DESCRIPTOR = "bad-descriptor": "The guest described its frame wrongly; its port is down until it resets the device",
        GUEST_OFFLOAD = "guest-offload": "The guest asked for an offload that was not offered, or that does not fit the packet",
        NOT_FOR_ROUTER = "not-for-router": "Link-local or multicast traffic from a guest that needs no answer",
        IMPOSSIBLE_EDGE = "impossible-edge": "The packet was sent to a part that this daemon does not have. That is a bug in Segue",
    }

    pub fn name(self) -> &'static str {
        self.0[0]
    }

    pub fn meaning(self) -> &'static str {
        self.0[1]
    }
}

/// The reasons that one node has given so far.
pub(super) struct DropCounters(ArrayVec<(DropReason, u64), MAX_REASONS>);

impl Default for DropCounters {
    fn default() -> Self {
        Self(ArrayVec::from_iter([(DropReason::IMPOSSIBLE_EDGE, 0)]))
    }
}

impl DropCounters {
    /// Returns the reason's number among this node's, which is below 128.
    #[cold]
    pub fn count(&mut self, reason: DropReason) -> u8 {
        let index = match self.0.iter().position(|(known, _)| known.name() == reason.name()) {
            Some(index) => index,
            None if self.0.try_push((reason, 0)).is_ok() => self.0.len() - 1,
            None => 0,
        };
        self.0[index].1 += 1;
        index as u8
    }

    pub fn reason(&self, number: u8) -> DropReason {
        self.0[usize::from(number)].0
    }

    /// The counters that are not zero.
    pub fn iter(&self) -> impl Iterator<Item = (DropReason, u64)> {
        self.0.iter().copied().filter(|&(_, count)| count > 0)
    }
}
