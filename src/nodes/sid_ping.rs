//! Answers an echo request to a SID (RFC 9259, section 3.1).

use crate::{
    checksum::Sum,
    gateway_probe::GatewayState,
    graph::{Done, DropReason, Node},
    ip::{self, Problem},
    ipv6::{self, Link},
    srv6,
    state::{Packet, WorkerState},
};

const ECHO_REQUEST: u8 = 128;
const ECHO_REPLY: u8 = 129;
const HOP_LIMIT: u8 = 64;

pub struct SidPing;

impl Node<WorkerState> for SidPing {
    const NAME: &'static str = "sid-ping";
    type Next = Done;

    fn process(
        &mut self,
        packet: &mut Packet,
        state: &mut WorkerState,
    ) -> Result<Done, DropReason> {
        answer(packet, state).map_err(|problem| state.reject(packet, problem))
    }
}

fn answer(packet: &mut Packet, state: &WorkerState) -> Result<Done, Problem> {
    let (kind, offset) = ip::upper_layer(packet).ok_or(DropReason::NO_SEGMENTS_LEFT)?;
    let (header, message) = (ipv6::header(packet)?, &packet[offset..]);
    let (sender, sid) = (header.source(), header.destination());
    let sum = Sum::pseudo_header(ip::addresses(packet), ipv6::ICMP, message.len());
    let is_request = kind == ipv6::ICMP && message.len() >= 8 && message[0] == ECHO_REQUEST;
    if !is_request || !sum.and(message).is_intact() || !state.settings.fabric.contains(sender) {
        return Err(srv6::ends_here(Link { kind, offset, named_at: 0 }));
    }

    packet.strip(offset - ipv6::HEADER_LEN);
    let (header, message) = packet.split_at_mut(ipv6::HEADER_LEN);
    let [high, low] = (message.len() as u16).to_be_bytes();
    header[..8].copy_from_slice(&[0x60, 0, 0, 0, high, low, ipv6::ICMP, HOP_LIMIT]);
    header[8..24].copy_from_slice(&sid.octets());
    header[24..].copy_from_slice(&sender.octets());
    message[..4].copy_from_slice(&[ECHO_REPLY, 0, 0, 0]);
    GatewayState { grade: state.grade(), ..state.gateway_state }.answer(message);
    let checksum = sum.and(message).checksum();
    message[2..4].copy_from_slice(&checksum);
    Ok(Done::Done)
}
