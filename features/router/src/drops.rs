//! The reasons for which only this crate's nodes drop a packet.

segue_forwarder::drop_reasons! {
    BLACKHOLE = "blackhole": "A virtual router's route says to drop the packet",
    IP_OPTIONS = "ip-options": "Too many packets with IPv4 or hop-by-hop options came to a virtual router, whose guest must forward them",
    FPM_BUSY = "fpm-busy": "Too many frames from routers' guests wait to be read. FRR sends them again",
    NO_WIRE = "no-wire": "A virtual router's interface has no link, or its attachment or data plane is not there",
}
