//! The receiving end of FRR's TCP connection, on the untagged link of a router's guest.
//!
//! FPM goes one way, so this end never sends data and needs no timer for it. Its whole state is a
//! port and a sequence number, which is why a second data plane can have it too. It takes only the
//! next bytes in order; the guest repeats whatever else it has sent.

use etherparse::{NetSlice, PacketBuilder, SlicedPacket, TransportSlice};
use segue_api::Mac;
use segue_forwarder::{
    checksum::Sum,
    ip,
    state::{ROUTER_IPV4, ROUTER_MAC},
};
use serde::{Deserialize, Serialize};

const FPM_PORT: u16 = 2620;
/// The guest's end is always this address.
pub const GUEST_IPV4: [u8; 4] = [169, 254, 0, 2];
/// A SYN has number 0.
const OWN_NUMBER: u32 = 1;
/// It fits the least MTU.
const MSS: u16 = 1240;

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Connection {
    pub port: u16,
    /// The number of the next byte.
    next: u32,
}

pub enum Event<'a> {
    Opened,
    Data(&'a [u8]),
    /// Bytes before these are missing.
    Gap,
    Closed,
    /// It says nothing new.
    Repeated,
    /// It is of a connection that is not known here.
    Stranger(u16),
}

/// None for a frame that is not FPM's.
pub fn receive<'a>(connection: &mut Option<Connection>, frame: &'a [u8]) -> Option<Event<'a>> {
    let sliced = SlicedPacket::from_ethernet(frame).ok()?;
    let (NetSlice::Ipv4(packet), TransportSlice::Tcp(tcp)) = (sliced.net?, sliced.transport?)
    else {
        return None;
    };
    let ends = [packet.header().source(), packet.header().destination()];
    let sum = Sum::pseudo_header(ends.as_flattened(), ip::TCP, tcp.slice().len()).and(tcp.slice());
    if ends != [GUEST_IPV4, ROUTER_IPV4.octets()]
        || tcp.destination_port() != FPM_PORT
        || !sum.is_intact()
    {
        return None;
    }
    let (port, number, payload) = (tcp.source_port(), tcp.sequence_number(), tcp.payload());
    let known = connection.as_mut().filter(|known| known.port == port);
    Some(match known {
        Some(known) if tcp.syn() && known.next.wrapping_sub(number) <= 1 << 16 => Event::Repeated,
        _ if tcp.syn() => {
            *connection = Some(Connection { port, next: number.wrapping_add(1) });
            Event::Opened
        }
        None if tcp.rst() => return None,
        None => Event::Stranger(port),
        Some(known) => match known.next.wrapping_sub(number).cast_signed().try_into() {
            Ok(seen) if seen < payload.len() => {
                known.next = number.wrapping_add(payload.len() as u32);
                Event::Data(&payload[seen..])
            }
            _ if tcp.rst() || tcp.fin() => {
                *connection = None;
                Event::Closed
            }
            Ok(_) => Event::Repeated,
            Err(_) => Event::Gap,
        },
    })
}

fn headers(
    guest: Mac,
    port: u16,
    number: u32,
) -> etherparse::PacketBuilderStep<etherparse::TcpHeader> {
    let ip =
        PacketBuilder::ethernet2(ROUTER_MAC.0, guest.0).ipv4(ROUTER_IPV4.octets(), GUEST_IPV4, 64);
    ip.tcp(FPM_PORT, port, number, u16::MAX)
}

fn written(headers: etherparse::PacketBuilderStep<etherparse::TcpHeader>) -> Vec<u8> {
    let mut frame = Vec::new();
    headers.write(&mut frame, &[]).expect("a header without a payload fits");
    frame
}

/// `frame` is the one that is answered.
pub fn acknowledgement(guest: Mac, Connection { port, next }: Connection, frame: &[u8]) -> Vec<u8> {
    let transport = SlicedPacket::from_ethernet(frame).ok().and_then(|sliced| sliced.transport);
    if !matches!(transport, Some(TransportSlice::Tcp(tcp)) if tcp.syn()) {
        return written(headers(guest, port, OWN_NUMBER).ack(next));
    }
    let options = [etherparse::TcpOptionElement::MaximumSegmentSize(MSS)];
    written(headers(guest, port, 0).syn().ack(next).options(&options).expect("one option fits"))
}

/// An old sequence number, which the guest must answer (RFC 9293, section 3.8.4).
pub fn keepalive(guest: Mac, Connection { port, next }: Connection) -> Vec<u8> {
    written(headers(guest, port, OWN_NUMBER - 1).ack(next))
}

/// FRR then connects again, and gives all its routes.
pub fn reset(guest: Mac, port: u16) -> Vec<u8> {
    written(headers(guest, port, OWN_NUMBER).rst())
}
