//! What the sender of an IPv4 or IPv6 packet may be told by ICMP.

use crate::graph::DropReason;

/// Why a packet cannot go on, and what its sender is to be told (RFC 792 and RFC 4443).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Problem {
    Silent(DropReason),
    TimeExceeded,
    TooBig {
        mtu: u16,
    },
    PortUnreachable,
    /// There is no route, or else no such host.
    Unreachable(DropReason),
    Parameter {
        reason: DropReason,
        code: u8,
        pointer: u16,
    },
}

impl Problem {
    pub fn reason(self) -> DropReason {
        match self {
            Self::Silent(reason) | Self::Unreachable(reason) | Self::Parameter { reason, .. } => {
                reason
            }
            Self::TimeExceeded => DropReason::HOP_LIMIT,
            Self::TooBig { .. } => DropReason::TOO_BIG,
            Self::PortUnreachable => DropReason::NO_SEGMENTS_LEFT,
        }
    }
}
