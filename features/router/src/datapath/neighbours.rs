//! A router's neighbours. FPM says nothing of them, so they are learned from the ARP and neighbour
//! discovery that come in for the guest, and asked for in its name.

use std::{
    collections::{BTreeSet, HashMap},
    net::{Ipv4Addr, Ipv6Addr},
    time::{Duration, Instant},
};

use segue_api::Mac;
use segue_forwarder::{
    arp::Arp,
    checksum::Sum,
    ethernet, ip, ipv4, ipv6,
    ndp::{self, ADVERTISEMENT, SOLICITATION},
};

use super::table::Change;

const MAX_NEIGHBOURS: usize = 16_384;
const MAX_OWN: usize = 1024;
/// A neighbour is asked again after this much silence, and forgotten after three times as much.
const REFRESH: Duration = Duration::from_secs(15);
/// Among an advertisement's flags.
const OVERRIDE: u8 = 0x20;

/// An interface, and an address on it.
pub type Neighbour = (u16, Ipv6Addr);

#[derive(Default)]
pub struct Neighbours {
    known: HashMap<Neighbour, (Mac, Instant)>,
    /// The IPv4 addresses that the guest has sent ARP from, by interface.
    pub own: BTreeSet<(u16, Ipv4Addr)>,
}

/// Whether an untagged frame could tell of a neighbour, or of the link.
#[inline]
pub fn is_telling(frame: &[u8]) -> bool {
    match frame.get(12..) {
        Some([8, 6, ..]) => true,
        Some(rest) if rest.starts_with(&super::links::NOTICE) => true,
        Some([0x86, 0xdd, packet @ ..]) => {
            packet.get(6) == Some(&ipv6::ICMP)
                && matches!(packet.get(40), Some(&SOLICITATION | &ADVERTISEMENT))
        }
        _ => false,
    }
}

/// What a frame says of its sender.
struct Claim {
    address: Ipv6Addr,
    mac: Option<Mac>,
    /// Whether it replaces a MAC that is known (RFC 4861, section 7.2.5).
    overrides: bool,
}

fn claim(frame: &[u8]) -> Option<Claim> {
    let (header, packet) = frame.split_first_chunk::<{ ethernet::HEADER_LEN }>()?;
    if header[12..] == ethernet::ARP {
        let (mac, ip) = Arp::read(packet)?.sender;
        return Some(Claim { address: ip.to_ipv6_mapped(), mac: Some(mac), overrides: true });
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
    let overrides = fixed[0] == SOLICITATION || fixed[4] & OVERRIDE != 0;
    (!segue_api::is_ipv4(address)).then_some(Claim { address, mac, overrides })
}

impl Neighbours {
    pub fn iter(&self) -> impl Iterator<Item = (Neighbour, Mac)> {
        self.known.iter().map(|(&neighbour, &(mac, _))| (neighbour, mac))
    }

    pub fn insert(&mut self, neighbour: Neighbour, mac: Mac, now: Instant) -> Option<Change> {
        let fits = self.known.len() < MAX_NEIGHBOURS || self.known.contains_key(&neighbour);
        let is_sound = !mac.is_multicast() && !neighbour.1.to_canonical().is_unspecified();
        let is_new = fits
            && is_sound
            && self.known.insert(neighbour, (mac, now)).is_none_or(|(old, _)| old != mac);
        is_new.then_some(Change::Neighbour(neighbour, Some(mac)))
    }

    /// An address that the router claims with its `own` MAC is no longer a neighbour's.
    pub fn hear(&mut self, interface: u16, frame: &[u8], own: Mac, now: Instant) -> Option<Change> {
        match Arp::in_frame(frame) {
            Some(Arp { sender: (mac, ip), .. }) if mac == own => {
                let fits = self.own.len() < MAX_OWN && !ip.is_unspecified();
                self.own.extend(fits.then_some((interface, ip)));
            }
            // If the guest still has the address, it will defend it.
            Some(Arp { sender: (_, ip), target: (_, wanted), .. }) => {
                self.own.remove(&(interface, if ip.is_unspecified() { wanted } else { ip }));
            }
            None => {}
        }
        let Claim { address, mac, overrides } = claim(frame)?;
        let neighbour = (interface, address);
        match (mac, self.known.get(&neighbour).map(|&(mac, _)| mac)) {
            (Some(mac), _) if mac == own => {
                self.known.remove(&neighbour).map(|_| Change::Neighbour(neighbour, None))
            }
            (Some(mac), Some(known)) if mac != known && !overrides => None,
            (mac, known) => self.insert(neighbour, mac.or(known)?, now),
        }
    }

    pub fn forget(
        &mut self,
        is_gone: impl Fn(Neighbour, Instant) -> bool,
        changes: &mut Vec<Change>,
    ) {
        let gone = self.known.extract_if(|&neighbour, &mut (_, heard)| is_gone(neighbour, heard));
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
        let old =
            self.known.iter().filter(|(_, (_, heard))| now - *heard > REFRESH).map(|(&it, _)| it);
        let mut all: Vec<_> = old.chain(needed.filter(|it| !self.known.contains_key(it))).collect();
        all.sort();
        all.dedup();
        all
    }

    /// A request from 0.0.0.0 would keep its target from taking the address (RFC 5227, section 2.1.1).
    fn sender(&self, interface: u16, target: Ipv4Addr) -> Ipv4Addr {
        let all =
            self.own.range((interface, Ipv4Addr::UNSPECIFIED)..=(interface, Ipv4Addr::BROADCAST));
        let others = all.map(|&(_, own)| own).filter(|&own| own != target);
        others.min_by_key(|own| own.to_bits() ^ target.to_bits()).unwrap_or(ipv4::DUMMY_ADDRESS)
    }

    /// The frame that asks for a neighbour, with the tag of its interface, as if from the guest.
    pub fn probe(&self, own: Mac, (interface, address): Neighbour) -> Vec<u8> {
        let [a, b, c, d, e, f] = own.0;
        let link_local = [0xfe, 0x80, 0, 0, 0, 0, 0, 0, a ^ 2, b, c, 0xff, 0xfe, d, e, f];
        let mut frame = match address.to_ipv4_mapped() {
            Some(address) => Arp::request((own, self.sender(interface, address)), address).frame(),
            None => ndp::solicitation(own, link_local.into(), address),
        };
        if let Some((Mac(known), _)) = self.known.get(&(interface, address)) {
            frame[..6].copy_from_slice(known);
        }
        let [high, low] = interface.to_be_bytes();
        frame.splice(12..12, [0x81, 0, high, low]);
        frame
    }
}

/// The answer, if the frame asks for the MAC of `address`.
pub fn arp_reply(frame: &[u8], address: Ipv4Addr, own: Mac) -> Option<Vec<u8>> {
    Arp::in_frame(frame).filter(|arp| arp.target.1 == address)?.reply(own).map(Arp::frame)
}
