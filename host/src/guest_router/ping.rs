//! Answers echo requests to the router's own addresses.

use segue_forwarder::{
    checksum::Sum,
    graph::{Done, DropReason, Node},
    ip, ipv4, ipv6,
    state::{Packet, ROUTER_ADDRESS, ROUTER_IPV4, WorkerState},
};

use super::ON_LINK;

pub struct Ping;

impl Node<WorkerState> for Ping {
    const NAME: &'static str = "router-ping";
    type Next = Done;

    fn process(&mut self, packet: &mut Packet, _: &mut WorkerState) -> Result<Done, DropReason> {
        let (len, is_ipv4) = (super::message(packet)?.1.len(), ip::is_ipv4(packet));
        let (router, header_len, reply, sum) = if is_ipv4 {
            (ROUTER_IPV4.to_ipv6_mapped(), ipv4::HEADER_LEN, 0, Sum::default())
        } else {
            let sum = Sum::pseudo_header(ip::addresses(packet), ipv6::ICMP, len);
            (ROUTER_ADDRESS, ipv6::HEADER_LEN, 129, sum)
        };
        if ip::destination(packet) != router
            || packet.len() != header_len + len
            || len < 8
            || !sum.and(&packet[header_len..]).is_intact()
        {
            return Err(DropReason::NOT_FOR_ROUTER);
        }
        let message = &mut packet[header_len..];
        message[..4].copy_from_slice(&[reply, 0, 0, 0]);
        let checksum = sum.and(message).checksum();
        message[2..4].copy_from_slice(&checksum);
        if is_ipv4 {
            packet[8] = ON_LINK;
            packet[12..20].rotate_left(4);
            ipv4::seal(packet);
        } else {
            packet[7] = ON_LINK;
            packet[8..40].rotate_left(16);
        }
        Ok(Done::Done)
    }
}
