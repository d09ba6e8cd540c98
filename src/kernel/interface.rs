//! Network interfaces, in the process's own namespace.

use std::{
    io,
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    os::{fd::AsRawFd, unix::net::UnixDatagram},
};

use ipnet::IpNet;
use netlink_packet_route::{
    RouteNetlinkMessage as Message,
    address::{AddressAttribute, AddressMessage},
    link::{LinkAttribute, LinkFlags, LinkMessage},
};
use segue_api::Mac;

use super::netlink::Netlink;
use crate::ipv6;

#[derive(Clone, Debug, Default)]
pub struct Interface {
    pub name: String,
    pub index: u32,
    pub mac: Mac,
    pub mtu: usize,
    /// Its IPv6 addresses that are not link-local.
    pub addresses: Vec<Ipv6Addr>,
    pub ipv4_address: Option<Ipv4Addr>,
    /// All its addresses, of both families, each with the length of its subnet.
    pub nets: Vec<IpNet>,
    /// It is up, and has a carrier.
    pub is_running: bool,
}

impl Interface {
    pub fn all() -> io::Result<Vec<Self>> {
        let netlink = Netlink::open(&[])?;
        let addresses = netlink.dump(Message::GetAddress(AddressMessage::default()))?;
        let links = netlink.dump(Message::GetLink(LinkMessage::default()))?;
        let interfaces = links.into_iter().filter_map(|message| match message {
            Message::NewLink(link) => Some(Self::describe(link, &addresses)),
            _ => None,
        });
        Ok(interfaces.collect())
    }

    fn describe(link: LinkMessage, addresses: &[Message]) -> Self {
        let is_running = link.header.flags.contains(LinkFlags::LowerUp);
        let mut interface = Self { index: link.header.index, is_running, ..Self::default() };
        for attribute in link.attributes {
            match attribute {
                LinkAttribute::IfName(name) => interface.name = name,
                LinkAttribute::Mtu(mtu) => interface.mtu = mtu as usize,
                LinkAttribute::Address(mac) => {
                    interface.mac = Mac(mac.try_into().unwrap_or_default())
                }
                _ => {}
            }
        }
        let own = addresses.iter().filter_map(|message| match message {
            Message::NewAddress(address) if address.header.index == interface.index => {
                Some(address)
            }
            _ => None,
        });
        let subnet = |address: &AddressMessage| {
            address.attributes.iter().find_map(|attribute| match *attribute {
                AddressAttribute::Address(ip) => IpNet::new(ip, address.header.prefix_len).ok(),
                _ => None,
            })
        };
        interface.nets = own.clone().filter_map(subnet).collect();
        let own = own.map(|address| &address.attributes);
        interface.ipv4_address = own.clone().flatten().find_map(|attribute| match *attribute {
            AddressAttribute::Local(IpAddr::V4(ip)) => Some(ip),
            _ => None,
        });
        interface.addresses = own
            .flatten()
            .filter_map(|attribute| match *attribute {
                AddressAttribute::Address(IpAddr::V6(ip)) if ipv6::is_routable(ip) => Some(ip),
                _ => None,
            })
            .collect();
        interface
    }

    /// How many receive queues are in use. Route netlink tells only how many there could be.
    #[allow(unsafe_code)]
    pub fn receive_queues(&self) -> io::Result<u32> {
        const ETHTOOL_GCHANNELS: u32 = 0x3c;
        // struct ethtool_channels: the command, four maxima, then rx, tx, other and combined.
        let mut channels = [ETHTOOL_GCHANNELS, 0, 0, 0, 0, 0, 0, 0, 0];
        let mut request = libc::ifreq {
            ifr_name: [0; libc::IFNAMSIZ],
            ifr_ifru: libc::__c_anonymous_ifr_ifru { ifru_data: channels.as_mut_ptr().cast() },
        };
        for (to, from) in request.ifr_name[..libc::IFNAMSIZ - 1].iter_mut().zip(self.name.bytes()) {
            *to = from as libc::c_char;
        }
        let socket = UnixDatagram::unbound()?;
        // SAFETY: `request` is a terminated ifreq that points to `channels`, which has the size
        // that this command writes. Both outlive the call.
        if unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL, &raw mut request) } == 0 {
            return Ok((channels[5] + channels[8]).max(1));
        }
        match io::Error::last_os_error() {
            error if error.raw_os_error() == Some(libc::EOPNOTSUPP) => Ok(1),
            error => Err(error),
        }
    }
}
