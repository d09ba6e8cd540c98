//! The reasons for which only this crate's nodes drop a packet.

segue_forwarder::drop_reasons! {
    TABLE_MISS = "table-miss": "No rule of a virtual switch matched the frame",
    RULE_DROP = "rule-drop": "The rules of a virtual switch sent the frame nowhere",
    SWITCH_LOOP = "switch-loop": "The frame went round a loop of virtual links, or took too many searches and actions",
    PACKET_IN_LIMIT = "packet-in-limit": "The network has sent its controller too many frames",
    NO_SWITCH_PORT = "no-switch-port": "The sender is no longer, or not yet, plugged into a virtual switch",
}
