//! The reasons for which only this crate drops a packet.

use segue_forwarder::graph::DropReason;

segue_forwarder::drop_reasons! {
    NO_RULE = "no-rule": "The packet belongs to no connection, and no rule of the NIC's security groups allows it",
    CONNECTION_ENDED = "connection-ended": "The security groups have changed, and no longer allow the packet's connection",
    CONNECTION_INVALID = "connection-invalid": "The packet's TCP flags or numbers do not fit its connection, or its headers are cut short or overlap",
    CONNECTION_LIMIT = "connection-limit": "The NIC has its limit of connections, or the host has no memory for another",
    LONE_FRAGMENT = "lone-fragment": "The first fragment of the packet was refused or did not come in time, or too many fragments waited for theirs",
}

pub const ALL: [DropReason; 5] =
    [NO_RULE, CONNECTION_ENDED, CONNECTION_INVALID, CONNECTION_LIMIT, LONE_FRAGMENT];
