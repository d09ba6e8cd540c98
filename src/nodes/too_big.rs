//! What `lookup` does with a packet that may be longer than its path's MTU (RFC 2473, section 7).

use crate::{
    graph::DropReason,
    ip::{self, Problem},
    ipv4, ipv6,
    offload::Offload,
    srv6::{Policy, Srh},
    state::{Meta, Packet, Side, WorkerState},
};

/// Lets the packet pass, has it fragmented as it leaves, or tells its sender the MTU that would fit.
#[inline(never)]
pub(super) fn fit(packet: &mut Packet, state: &mut WorkerState) -> Result<(), DropReason> {
    let &Meta { side, offload, .. } = packet.meta();
    let len = offload.longest(packet);
    // The answer to a probe must not have its asker probed.
    let is_for_sid = side == Side::Fabric && packet.get(6) != Some(&ipv6::ICMP);
    let destination = ip::destination(packet);
    let mtu = match is_for_sid {
        true => state.fib.path_mtu((destination, len as u16), state.millis),
        false => state.fib.route_mtu(side, destination),
    };
    if len <= mtu.into() { Ok(()) } else { refuse(packet, mtu, state) }
}

#[cold]
fn refuse(packet: &mut Packet, path_mtu: u16, state: &mut WorkerState) -> Result<(), DropReason> {
    let is_fabric = packet.meta().side == Side::Fabric;
    let source = ip::source(packet);
    let is_ours =
        state.settings.fabric.contains(source) || state.settings.tunnel_ends.contains(&source);
    let start = match ip::upper_layer(packet) {
        _ if !is_ours => 0,
        Some((ip::IPV4 | ip::IPV6, inner)) if is_fabric => inner,
        // An Ethernet frame or a tunnel to the outside.
        _ => return Err(DropReason::PATH_MTU),
    };
    // The sender leaves room for the headers of a move, or the next move would lose its packets.
    let headers = if is_fabric { Policy::MAX_OVERHEAD.max(start) } else { 0 };
    let mtu = path_mtu.saturating_sub(headers as u16);

    let mut offload = packet.meta().offload;
    let inner = &packet[start..];
    let may_fragment = ip::is_ipv4(inner) && ipv4::header(inner)?.may_fragment();
    if may_fragment && mtu >= ipv4::MIN_MTU && !matches!(offload, Offload::Segment { .. }) {
        let tail = inner.len() as u16;
        offload.finish_checksum(packet);
        packet.meta_mut().offload = Offload::Fragment { tail, mtu };
        return Ok(());
    }

    packet.strip(start);
    if start == 0
        && is_fabric
        && let Ok(srh) = Srh::find(packet)
    {
        let removed = srh.remove()?;
        packet.strip(removed);
    }
    let least = if ip::is_ipv4(packet) { ipv4::MIN_MTU } else { ipv6::MIN_MTU as u16 };
    state.reject(packet, Problem::TooBig { mtu: mtu.max(least) });
    Err(DropReason::PATH_MTU)
}
