//! A gateway's AF_XDP rings against an independent implementation, `xsk-rs`, on both sides.

#![allow(unsafe_code)]

use std::{io::Write, os::fd::AsFd};

use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};
use segue_api::Mac;
use segue_lab::{guest::light::LightGuest, wait_until};
use segue_testkit::{
    ip,
    packets::{CLIENT, NEXT_HOP_MAC, frame, udp},
};
use xsk_rs::{
    CompQueue, FillQueue, FrameDesc, RxQueue, Socket, TxQueue, Umem,
    config::{SocketConfig, UmemConfig},
};

use super::*;

const FRAMES: u32 = 256;
/// Copy mode sends no more in one system call.
const BURST: u32 = 32;

/// A socket that only sends, or only receives.
struct Peer {
    tx: TxQueue,
    rx: RxQueue,
    fill: FillQueue,
    completions: CompQueue,
    umem: Umem,
    frames: Vec<FrameDesc>,
}

impl Peer {
    /// On the far end of one of the gateway's veths. The thread stays in that namespace.
    fn open(lab: &Lab, place: &str) -> Self {
        let anchor = lab.pid(&format!("{place}.anchor")).unwrap().unwrap();
        let namespace = File::open(format!("/proc/{anchor}/ns/net")).unwrap();
        move_into_link_name_space(namespace.as_fd(), Some(LinkNameSpaceType::Network)).unwrap();
        let (umem, frames) =
            Umem::new(UmemConfig::default(), FRAMES.try_into().unwrap(), false).unwrap();
        // SAFETY: The memory is not shared with another socket.
        let socket =
            unsafe { Socket::new(SocketConfig::default(), &umem, &"gw1".parse().unwrap(), 0) };
        let (tx, rx, queues) = socket.unwrap();
        let (fill, completions) = queues.unwrap();
        Self { tx, rx, fill, completions, umem, frames }
    }

    fn send(&mut self, burst: &[Vec<u8>]) {
        let own = &mut self.frames[..burst.len()];
        for (descriptor, bytes) in own.iter_mut().zip(burst) {
            // SAFETY: The kernel has given every frame back.
            let mut data = unsafe { self.umem.data_mut(descriptor) };
            data.cursor().set_pos(0);
            data.cursor().write_all(bytes).unwrap();
        }
        // SAFETY: The frames are of this socket's memory, and are left alone until they come back.
        assert_eq!(unsafe { self.tx.produce(own) }, burst.len());
        let mut done = 0;
        wait_until("the kernel has sent the burst", 10, || {
            self.tx.wakeup()?;
            // SAFETY: The same frames.
            done += unsafe { self.completions.consume(&mut own[done..]) };
            Ok((done == burst.len()).then_some(()))
        })
        .unwrap();
    }

    fn offer(&mut self, count: usize) {
        // SAFETY: The frames are of this socket's memory, and are read only when they come back.
        assert_eq!(unsafe { self.fill.produce(&self.frames[..count]) }, count);
    }

    fn receive(&mut self) -> Vec<u8> {
        // SAFETY: The kernel writes a descriptor of this socket's memory, whose frame is then ours.
        let bytes = unsafe {
            assert_eq!(
                self.rx.poll_and_consume(&mut self.frames[..1], 5000).unwrap(),
                1,
                "nothing comes"
            );
            self.umem.data(&self.frames[0]).contents().to_vec()
        };
        self.offer(1);
        bytes
    }
}

#[test]
fn frames_of_every_size_pass_whole_and_in_order_while_the_rings_wrap() {
    let lab = without_guests();
    let guest = LightGuest::boot(&lab, "host1").unwrap();
    await_answers(&guest);
    // The receiver takes neighbour discovery too.
    let nobody = lab.node("gw1").unwrap().link_address(9);
    lab.sh("gw1", &format!("ip neighbour add {nobody} lladdr {NEXT_HOP_MAC} dev eth0; ip route add fc00:0:1::/48 via {nobody}"));
    let_traffic_flow();
    let mac: Mac = lab.sh("gw1", "cat /sys/class/net/eth1/address").trim().parse().unwrap();

    let exchange = || {
        let [mut sender, mut receiver] = ["outside", "fabric"].map(|place| Peer::open(&lab, place));
        receiver.offer(FRAMES as usize);
        for first in (0..10_000).step_by(BURST as usize) {
            let packets = (first..first + BURST)
                .map(|number| udp(CLIENT, ip(1), number, 64 + number as usize % 1437));
            let burst: Vec<_> = packets.map(|packet| frame(mac, NEXT_HOP_MAC, &packet)).collect();
            sender.send(&burst);
            for (number, sent) in (first..).zip(&burst) {
                // The gateway's own probes come this way too.
                let is_clients = |frame: &Vec<u8>| frame[22..38] == CLIENT.octets();
                let came = std::iter::repeat_with(|| receiver.receive()).find(is_clients).unwrap();
                assert!(came.ends_with(&sent[54..]), "frame {number} is missing or damaged");
            }
        }
    };
    std::thread::scope(|scope| scope.spawn(exchange).join().unwrap());
}
