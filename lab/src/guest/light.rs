//! A guest without QEMU: a vhost-user front end in this process, with a reflector for probes behind
//! it. It moves in milliseconds, and to Segue it looks like any other.

use std::{
    fs,
    os::unix::net::UnixListener,
    path::PathBuf,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    thread::{self, sleep},
    time::Duration,
};

use segue_api::{Move, NewVm, Vm};
use segue_probe::turn_round;
use segue_testkit::{FrontEnd, Nic, Socket};

use crate::{
    Lab, block_on,
    traffic::{Flow, Probe},
    wait_until,
};

const VM: &str = "vm1";
const POLL: Duration = Duration::from_micros(500);

/// Removes its file when dropped, as QEMU does.
struct Listener(UnixListener, PathBuf);

impl Drop for Listener {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.1);
    }
}

impl Listener {
    fn on(lab: &Lab, host: &str) -> anyhow::Result<Self> {
        let path = lab.sockets_of(host).join(format!("{VM}.sock"));
        let listener = Self(UnixListener::bind(&path)?, path);
        listener.0.set_nonblocking(true)?;
        Ok(listener)
    }

    /// Returns once the host has dialled, and has let the front end in.
    fn greet(&self) -> anyhow::Result<Socket> {
        Ok(Socket::greet(wait_until("the host dials", 20, || Ok(self.0.accept().ok()))?.0))
    }
}

/// It is `vm1`, in a lab that has no VMs of its own.
pub struct LightGuest<'a> {
    lab: &'a Lab,
    pub host: &'static str,
    listener: Listener,
    nic: Arc<Mutex<FrontEnd>>,
}

fn lock(nic: &Mutex<FrontEnd>) -> MutexGuard<'_, FrontEnd> {
    nic.lock().unwrap_or_else(PoisonError::into_inner)
}

/// What it has no room to answer stays in its receive ring.
fn reflect(nic: &mut FrontEnd) {
    while nic.can_send()
        && let Some(mut packet) = nic.try_receive()
    {
        if packet.get_mut(48..).is_some_and(turn_round) {
            packet[8..40].rotate_left(16);
            packet[40..44].rotate_left(2);
            nic.send(&packet);
        }
    }
    nic.refill();
}

impl<'a> LightGuest<'a> {
    pub fn boot(lab: &'a Lab, host: &'static str) -> anyhow::Result<Self> {
        let vm = Vm { ipv4: None, ..segue_testkit::vm(1) };
        block_on(lab.controller().add_vm(&NewVm { vm: vm.clone(), host: None, force: false }))?;
        let listener = Listener::on(lab, host)?;
        let nic = Nic { jumbo: lab.plan.options.mtu > crate::MTU, ..Nic::default() };
        let mut nic = FrontEnd::new(listener.greet()?, vm.mac, nic);
        nic.start();
        let nic = Arc::new(Mutex::new(nic));
        let running = Arc::downgrade(&nic);
        thread::spawn(move || {
            while running.upgrade().map(|nic| reflect(&mut lock(&nic))).is_some() {
                sleep(POLL);
            }
        });
        Ok(Self { lab, host, listener, nic })
    }

    /// From the client.
    pub fn probe(&self, rate: u32, timeout: Duration) -> anyhow::Result<Flow> {
        let to = segue_testkit::ip(1).into();
        // Less the IPv6, UDP and probe headers.
        let max_len = usize::from(self.lab.plan.options.mtu) - 52;
        self.lab.probe("client", Probe { to, port: Some(7), rate, max_len, timeout })
    }

    /// Moves to the other of two hosts.
    pub fn migrate(&mut self, mode: segue_api::Mode, pause: Duration) -> anyhow::Result<Move> {
        let to = if self.host == "host1" { "host2" } else { "host1" };
        if mode != segue_api::Mode::ZeroLoss {
            self.lab.announce(VM, to, mode)?;
        }
        let listener = Listener::on(self.lab, to)?;
        let socket = listener.greet()?;
        lock(&self.nic).set_logging(true);
        sleep(4 * POLL);

        let mut nic = lock(&self.nic);
        nic.stop();
        sleep(pause);
        let source = std::mem::replace(&mut nic.socket, socket);
        nic.logging = false;
        nic.start();
        drop((nic, source));
        (self.host, self.listener) = (to, listener);
        self.lab.await_rest(VM, to)
    }

    /// What is in its rings is lost.
    pub fn reboot(&self, time: Duration) {
        let mut nic = lock(&self.nic);
        nic.stop();
        sleep(time);
        nic.clear_rings();
        nic.start();
    }

    /// Neither reads nor sends for a while, with its link up.
    pub fn stall(&self, time: Duration) {
        let _held = lock(&self.nic);
        sleep(time);
    }

    /// The buffers that it has sent and not got back.
    pub fn unreturned(&self) -> usize {
        lock(&self.nic).tx.outstanding()
    }
}
