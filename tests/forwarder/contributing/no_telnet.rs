//! Drops Telnet, and counts the SSH packets that it lets through.

use segue_forwarder::{
    graph::{Done, DropReason, Node},
    ip,
    state::{Packet, WorkerState},
};

segue_forwarder::drop_reasons! {
    TELNET = "telnet": "The packet is for TCP port 23",
}

#[derive(Default)]
pub struct NoTelnet {
    ssh: u64,
}

impl Node<WorkerState> for NoTelnet {
    const NAME: &'static str = "no-telnet";
    const HEADERS_ONLY: bool = true;
    type Next = Done;

    fn process(&mut self, packet: &mut Packet, _: &mut WorkerState) -> Result<Done, DropReason> {
        if let Some((ip::TCP, start)) = ip::upper_layer(packet) {
            match packet.get(start + 2..start + 4) {
                Some([0, 23]) => return Err(TELNET),
                Some([0, 22]) => self.ssh += 1,
                _ => {}
            }
        }
        Ok(Done::Done)
    }

    fn counters(&self) -> Vec<(&'static str, u64)> {
        vec![("ssh", self.ssh)]
    }
}
