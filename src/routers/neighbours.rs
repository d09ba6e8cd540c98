//! A router's neighbours. FPM says nothing of them, so they are learned from the ARP and neighbour
//! discovery that come in for the guest, and asked for with probes that claim no address.

use std::{
    collections::HashMap,
    net::{Ipv4Addr, Ipv6Addr},
    time::{Duration, Instant},
};

use etherparse::PacketBuilder;
use segue_api::Mac;

use super::table::Change;
use crate::{checksum::Sum, ethernet, ip, ipv6};

const MAX_NEIGHBOURS: usize = 16_384;
/// A neighbour is asked again after this much silence, and forgotten after three times as much.
const REFRESH: Duration = Duration::from_secs(15);
const SOLICITATION: u8 = 135;
const ADVERTISEMENT: u8 = 136;

/// An interface, and an address on it.
pub type Neighbour = (u16, Ipv6Addr);

#[derive(Default)]
pub struct Neighbours(HashMap<Neighbour, (Mac, Instant)>);

/// Whether an untagged frame could tell of a neighbour.
#[inline]
pub fn is_telling(frame: &[u8]) -> bool {
    match frame.get(12..) {
        Some([8, 6, ..]) => true,
        Some([0x86, 0xdd, packet @ ..]) => {
            packet.get(6) == Some(&ipv6::ICMP)
                && matches!(packet.get(40), Some(&SOLICITATION | &ADVERTISEMENT))
        }
        _ => false,
    }
}

/// The address that a frame's sender has, and its MAC if the frame gives it.
fn claim(frame: &[u8]) -> Option<(Ipv6Addr, Option<Mac>)> {
    let (header, packet) = frame.split_first_chunk::<{ ethernet::HEADER_LEN }>()?;
    if header[12..] == ethernet::ARP {
        let (mac, rest) =
            packet.strip_prefix(&ethernet::ARP_FOR_IPV4)?.get(2..)?.split_first_chunk()?;
        return Some((
            Ipv4Addr::from_octets(*rest.first_chunk()?).to_ipv6_mapped(),
            Some(Mac(*mac)),
        ));
    }
    let message = packet.get(ipv6::HEADER_LEN..ipv6::checked_len(packet).ok()?)?;
    let sum = Sum::pseudo_header(ip::addresses(packet), ipv6::ICMP, message.len()).and(message);
    let (fixed, mut options) = message.split_first_chunk::<24>()?;
    let (address, wanted) = match fixed[0] {
        _ if ip::hop_limit(packet) != 255 || !sum.is_intact() => return None,
        SOLICITATION => (ip::source(packet), 1),
        _ => (Ipv6Addr::from_octets(*fixed.last_chunk()?), 2),
    };
    let mut mac = None;
    while let &[kind, units @ 1..=255, a, b, c, d, e, f, ..] = options {
        mac = mac.or((kind == wanted).then_some(Mac([a, b, c, d, e, f])));
        options = options.get(8 * usize::from(units)..)?;
    }
    (!segue_api::is_ipv4(address)).then_some((address, mac))
}

impl Neighbours {
    pub fn iter(&self) -> impl Iterator<Item = (Neighbour, Mac)> {
        self.0.iter().map(|(&neighbour, &(mac, _))| (neighbour, mac))
    }

    pub fn insert(&mut self, neighbour: Neighbour, mac: Mac, now: Instant) -> Option<Change> {
        let fits = self.0.len() < MAX_NEIGHBOURS || self.0.contains_key(&neighbour);
        let is_sound = !mac.is_multicast() && !neighbour.1.to_canonical().is_unspecified();
        let is_new = fits
            && is_sound
            && self.0.insert(neighbour, (mac, now)).is_none_or(|(old, _)| old != mac);
        is_new.then_some(Change::Neighbour(neighbour, Some(mac)))
    }

    pub fn hear(&mut self, interface: u16, frame: &[u8], now: Instant) -> Option<Change> {
        let (address, mac) = claim(frame)?;
        let mac = mac.or(self.0.get(&(interface, address)).map(|&(mac, _)| mac))?;
        self.insert((interface, address), mac, now)
    }

    pub fn forget(
        &mut self,
        is_gone: impl Fn(Neighbour, Instant) -> bool,
        changes: &mut Vec<Change>,
    ) {
        let gone = self.0.extract_if(|&neighbour, &mut (_, heard)| is_gone(neighbour, heard));
        changes.extend(gone.map(|(neighbour, _)| Change::Neighbour(neighbour, None)));
    }

    /// Forgets the silent, and returns whom to ask: those that are becoming so, and the `needed` that
    /// are not known.
    pub fn review(
        &mut self,
        needed: impl Iterator<Item = Neighbour>,
        now: Instant,
        changes: &mut Vec<Change>,
    ) -> Vec<Neighbour> {
        self.forget(|_, heard| now - heard > 3 * REFRESH, changes);
        let old = self.0.iter().filter(|(_, (_, heard))| now - *heard > REFRESH).map(|(&it, _)| it);
        let mut all: Vec<_> = old.chain(needed.filter(|it| !self.0.contains_key(it))).collect();
        all.sort();
        all.dedup();
        all
    }

    /// The frame that asks for a neighbour, with the tag of its interface, as if from the guest.
    pub fn probe(&self, own: Mac, (interface, address): Neighbour) -> Vec<u8> {
        let [.., x, y, z] = address.octets();
        let (known, [high, low]) =
            (self.0.get(&(interface, address)).map(|(mac, _)| mac.0), interface.to_be_bytes());
        let header = |group: [u8; 6], kind: [u8; 2]| {
            [&known.unwrap_or(group)[..], &own.0, &[0x81, 0, high, low], &kind].concat()
        };
        if let Some(address) = address.to_ipv4_mapped() {
            // RFC 5227, section 2.1.1.
            let arp = [&ethernet::ARP_FOR_IPV4[..], &[0, 1], &own.0, &[0; 10], &address.octets()]
                .concat();
            return [header([0xff; 6], ethernet::ARP), arp].concat();
        }
        let [a, b, c, d, e, f] = own.0;
        let source = [0xfe, 0x80, 0, 0, 0, 0, 0, 0, a ^ 2, b, c, 0xff, 0xfe, d, e, f];
        let group = [0xff, 2, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1, 0xff, x, y, z];
        let mut frame = header([0x33, 0x33, 0xff, x, y, z], ethernet::IPV6);
        let body = [&address.octets()[..], &[1, 1], &own.0].concat();
        let question = PacketBuilder::ipv6(source, group, 255).icmpv6_raw(SOLICITATION, 0, [0; 4]);
        question.write(&mut frame, &body).expect("a solicitation fits");
        frame
    }
}

/// The answer, if the frame asks for the MAC of `address`.
pub fn arp_reply(frame: &[u8], address: Ipv4Addr, own: Mac) -> Option<Vec<u8>> {
    let question =
        frame.get(12..)?.strip_prefix(&ethernet::ARP)?.strip_prefix(&ethernet::ARP_FOR_IPV4)?;
    let (asker, target) = question.strip_prefix(&[0, 1])?.split_at_checked(10)?;
    let parts = [
        &asker[..6],
        &own.0,
        &ethernet::ARP,
        &ethernet::ARP_FOR_IPV4,
        &[0, 2],
        &own.0,
        &address.octets(),
        asker,
    ];
    (target.get(6..10)? == address.octets()).then(|| parts.concat())
}
