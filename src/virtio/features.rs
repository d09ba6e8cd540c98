//! The feature bits that a port offers, and what those that a guest accepts mean.

use serde::{Deserialize, Serialize};
use vhost::vhost_user::message::{VhostUserProtocolFeatures as Protocol, VhostUserVirtioFeatures};
use virtio_bindings::{
    virtio_config::{VIRTIO_F_ANY_LAYOUT, VIRTIO_F_IN_ORDER, VIRTIO_F_VERSION_1},
    virtio_net::{
        VIRTIO_NET_F_CSUM, VIRTIO_NET_F_GUEST_ANNOUNCE, VIRTIO_NET_F_GUEST_CSUM,
        VIRTIO_NET_F_GUEST_ECN, VIRTIO_NET_F_GUEST_TSO4, VIRTIO_NET_F_GUEST_TSO6,
        VIRTIO_NET_F_GUEST_UFO, VIRTIO_NET_F_HOST_ECN, VIRTIO_NET_F_HOST_TSO4,
        VIRTIO_NET_F_HOST_TSO6, VIRTIO_NET_F_MQ, VIRTIO_NET_F_MRG_RXBUF, VIRTIO_NET_F_MTU,
    },
    virtio_ring::{VIRTIO_RING_F_EVENT_IDX, VIRTIO_RING_F_INDIRECT_DESC},
};

use super::{frames::Framing, ring::RingFeatures};
use crate::{
    ip,
    offload::{self, Offload},
};

/// vhost-user's own, among those of the device.
pub const LOG_ALL: u64 = VhostUserVirtioFeatures::LOG_ALL.bits();
const PROTOCOL_FEATURES: u64 = VhostUserVirtioFeatures::PROTOCOL_FEATURES.bits();

pub const REPLY_ACK: u64 = Protocol::REPLY_ACK.bits();
pub const MEMORY_SLOTS: u64 = Protocol::CONFIGURE_MEM_SLOTS.bits();
pub const OFFERED_PROTOCOL_FEATURES: u64 = Protocol::MQ.bits()
    | Protocol::LOG_SHMFD.bits()
    | Protocol::RARP.bits()
    | Protocol::MTU.bits()
    | Protocol::PAGEFAULT.bits()
    | REPLY_ACK
    | MEMORY_SLOTS;

/// By the names of QEMU's device properties.
const OFFLOADS: [(u32, &str); 9] = [
    (VIRTIO_NET_F_CSUM, "csum"),
    (VIRTIO_NET_F_HOST_TSO4, "host_tso4"),
    (VIRTIO_NET_F_HOST_TSO6, "host_tso6"),
    (VIRTIO_NET_F_HOST_ECN, "host_ecn"),
    (VIRTIO_NET_F_GUEST_CSUM, "guest_csum"),
    (VIRTIO_NET_F_GUEST_TSO4, "guest_tso4"),
    (VIRTIO_NET_F_GUEST_TSO6, "guest_tso6"),
    (VIRTIO_NET_F_GUEST_ECN, "guest_ecn"),
    (VIRTIO_NET_F_GUEST_UFO, "guest_ufo"),
];

/// The features that a release offers. A guest can move only to a host that offers all that it uses.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum FeatureSet {
    #[serde(rename = "0.1")]
    Release0_1,
    #[default]
    #[serde(rename = "0.2")]
    Release0_2,
}

impl FeatureSet {
    pub(crate) fn bits(self) -> u64 {
        match self {
            Self::Release0_1 => SINCE_0_1,
            Self::Release0_2 => SINCE_0_1 | SINCE_0_2,
        }
    }
}

/// OVS-DPDK offers these. GUEST_UFO only allows what Segue never sends.
const SINCE_0_2: u64 =
    1 << VIRTIO_NET_F_HOST_ECN | 1 << VIRTIO_NET_F_GUEST_ECN | 1 << VIRTIO_NET_F_GUEST_UFO;

const SINCE_0_1: u64 = 1 << VIRTIO_F_VERSION_1
    | 1 << VIRTIO_F_ANY_LAYOUT
    | 1 << VIRTIO_F_IN_ORDER
    | 1 << VIRTIO_RING_F_EVENT_IDX
    | 1 << VIRTIO_RING_F_INDIRECT_DESC
    | 1 << VIRTIO_NET_F_MRG_RXBUF
    | 1 << VIRTIO_NET_F_GUEST_ANNOUNCE
    | 1 << VIRTIO_NET_F_MTU
    | 1 << VIRTIO_NET_F_MQ
    | 1 << VIRTIO_NET_F_CSUM
    | 1 << VIRTIO_NET_F_HOST_TSO4
    | 1 << VIRTIO_NET_F_HOST_TSO6
    | 1 << VIRTIO_NET_F_GUEST_CSUM
    | 1 << VIRTIO_NET_F_GUEST_TSO4
    | 1 << VIRTIO_NET_F_GUEST_TSO6
    | LOG_ALL
    | PROTOCOL_FEATURES;

#[derive(Clone, Copy, Default)]
pub struct Features(pub u64);

impl Features {
    fn has(self, bit: u32) -> bool {
        self.0 & 1 << bit != 0
    }

    pub fn logging(self) -> bool {
        self.0 & LOG_ALL != 0
    }

    /// The front end does not enable rings one by one.
    pub fn always_enabled(self) -> bool {
        self.0 & PROTOCOL_FEATURES == 0
    }

    pub fn multiqueue(self) -> bool {
        self.has(VIRTIO_NET_F_MQ) && !self.always_enabled()
    }

    pub fn framing(self) -> Framing {
        let mergeable = self.has(VIRTIO_NET_F_MRG_RXBUF);
        let header_len = if mergeable || self.has(VIRTIO_F_VERSION_1) { 12 } else { 10 };
        Framing { header_len, mergeable }
    }

    pub fn of_rings(self) -> RingFeatures {
        RingFeatures {
            event_index: self.has(VIRTIO_RING_F_EVENT_IDX),
            indirect: self.has(VIRTIO_RING_F_INDIRECT_DESC),
        }
    }

    #[inline]
    pub fn accepts(self, frame: &super::Frame<'_>) -> bool {
        let (packet, offload) = (frame.packet, frame.offload);
        let segments =
            if ip::is_ipv4(packet) { VIRTIO_NET_F_GUEST_TSO4 } else { VIRTIO_NET_F_GUEST_TSO6 };
        match offload {
            Offload::None => true,
            Offload::Checksum { .. } => self.has(VIRTIO_NET_F_GUEST_CSUM),
            Offload::Segment { tail, .. } => {
                self.has(VIRTIO_NET_F_GUEST_CSUM)
                    && self.has(segments)
                    && (self.has(VIRTIO_NET_F_GUEST_ECN)
                        || !offload::has_cwr(packet, frame.packet_len() - usize::from(tail)))
            }
            Offload::Fragment { .. } => false,
        }
    }

    pub fn offloads(self) -> Vec<String> {
        OFFLOADS.iter().filter(|&&(bit, _)| self.has(bit)).map(|&(_, name)| name.into()).collect()
    }
}
