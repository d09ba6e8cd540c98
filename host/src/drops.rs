//! The reasons for which only this crate's nodes drop a packet.

segue_forwarder::drop_reasons! {
    NO_GATEWAY = "no-gateway": "No gateway is known to the controller",
    BAD_SOLICITATION = "bad-solicitation": "A neighbour or router solicitation, or an ARP request, is malformed",
    BAD_DHCP = "bad-dhcp": "A DHCP or DHCPv6 message is malformed",
}
