//! Dirty logging for a front end that never asks for it. A relay passes the front end's messages on
//! while it starts, and from then on speaks to the port itself, as QEMU does in a migration.

use std::{
    fs::File,
    io::{IoSliceMut, Read, Write},
    mem::MaybeUninit,
    ops::Range,
    os::{
        fd::{AsRawFd, OwnedFd},
        unix::{
            fs::FileExt,
            net::{UnixListener, UnixStream},
        },
    },
    path::{Path, PathBuf},
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
};

use anyhow::{Context, ensure};
use rustix::{
    event::{PollFd, PollFlags, Timespec, poll},
    fs::{MemfdFlags, memfd_create},
    net::{RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, recvmsg},
};
use segue_testkit::{Socket, request::*};

const LOG_ALL: u64 = 1 << 26;
const LOG_SHMFD: u64 = 1 << 1;
/// The guest memory that one byte of the log stands for.
const LOG_UNIT: u64 = 8 * 4096;
const TICK: Timespec = Timespec { tv_sec: 0, tv_nsec: 10_000_000 };

pub struct Relay {
    front_end: UnixStream,
    port: Socket,
    features: u64,
    log: File,
    /// The parts of the log that stand for memory.
    covered: Vec<Range<u64>>,
}

impl Relay {
    /// Relays from each of `listen_at` to its port while `start` runs.
    pub fn during<T>(
        listen_at: &[PathBuf],
        ports: &[PathBuf],
        start: impl FnOnce() -> anyhow::Result<T>,
    ) -> anyhow::Result<(T, Vec<Self>)> {
        let listeners = listen_at.iter().map(UnixListener::bind).collect::<Result<Vec<_>, _>>()?;
        let done = &AtomicBool::new(false);
        thread::scope(|scope| {
            let threads: Vec<_> = (listeners.iter().zip(ports))
                .map(|(listener, port)| scope.spawn(move || Self::serve(listener, port, done)))
                .collect();
            let started = start();
            done.store(true, Relaxed);
            let relays =
                threads.into_iter().map(|it| it.join().ok().context("a relay has failed")?);
            Ok((started?, relays.collect::<anyhow::Result<_>>()?))
        })
    }

    fn serve(listener: &UnixListener, port: &Path, done: &AtomicBool) -> anyhow::Result<Self> {
        while poll(&mut [PollFd::new(listener, PollFlags::IN)], Some(&TICK))? == 0 {
            ensure!(!done.load(Relaxed), "no front end has connected");
        }
        let mut relay = Self {
            front_end: listener.accept()?.0,
            port: Socket::new(UnixStream::connect(port)?),
            features: 0,
            log: memfd_create("log", MemfdFlags::CLOEXEC)?.into(),
            covered: Vec::new(),
        };
        while !done.load(Relaxed) {
            let mut ends =
                [&relay.front_end, &relay.port.stream].map(|end| PollFd::new(end, PollFlags::IN));
            poll(&mut ends, Some(&TICK))?;
            match ends.map(|end| !end.revents().is_empty()) {
                [true, _] => relay.pass_request()?,
                [_, true] => {
                    let mut answer = [0; 64];
                    let len = relay.port.stream.read(&mut answer)?;
                    ensure!(len > 0, "the port has refused the front end");
                    relay.front_end.write_all(&answer[..len])?;
                }
                _ => {}
            }
        }
        let len = relay.covered.iter().map(|part| part.end).max().context("no memory table")?;
        relay.log.set_len(len)?;
        relay.port.ask(SET_LOG_BASE, &[len, 0], &[relay.log.as_raw_fd()])?;
        Ok(relay)
    }

    fn pass_request(&mut self) -> anyhow::Result<()> {
        let (mut header, mut space) = ([[0; 4]; 3], [MaybeUninit::uninit(); 128]);
        let mut control = RecvAncillaryBuffer::new(&mut space);
        let into = &mut [IoSliceMut::new(header.as_flattened_mut())];
        let len = recvmsg(&self.front_end, into, &mut control, RecvFlags::WAITALL)?.bytes;
        ensure!(len > 0, "the front end has gone");
        let files: Vec<OwnedFd> = match control.drain().next() {
            Some(RecvAncillaryMessage::ScmRights(files)) => files.collect(),
            _ => Vec::new(),
        };
        let [request, flags, len] = header.map(u32::from_ne_bytes);
        let mut body = vec![[0; 8]; len as usize / 8];
        self.front_end.read_exact(body.as_flattened_mut())?;
        let mut body: Vec<_> = body.into_iter().map(u64::from_ne_bytes).collect();
        match (request, &mut body[..]) {
            (SET_PROTOCOL_FEATURES, [features]) => *features |= LOG_SHMFD,
            (SET_FEATURES, [features]) => self.features = *features,
            (SET_MEM_TABLE, [_, regions @ ..]) => {
                let part = |&[start, len, ..]: &[u64; 4]| {
                    start / LOG_UNIT..(start + len).div_ceil(LOG_UNIT)
                };
                self.covered = regions.as_chunks().0.iter().map(part).collect();
            }
            _ => {}
        }
        let files: Vec<_> = files.iter().map(AsRawFd::as_raw_fd).collect();
        Ok(self.port.post(request, flags, &body, &files)?)
    }

    pub fn set_logging(&self, on: bool) -> anyhow::Result<()> {
        self.port.post(SET_FEATURES, 1, &[self.features | if on { LOG_ALL } else { 0 }], &[])?;
        // Messages are applied in order, so the answer says that the change is in force.
        Ok(self.port.ask(GET_FEATURES, &[], &[]).map(drop)?)
    }

    pub fn is_log_clear(&self) -> std::io::Result<bool> {
        self.covered.iter().try_fold(true, |is_clear, part| {
            let mut bits = vec![0; (part.end - part.start) as usize];
            self.log.read_exact_at(&mut bits, part.start)?;
            Ok(is_clear && bits.iter().all(|&byte| byte == 0))
        })
    }

    pub fn clear_log(&self) -> std::io::Result<()> {
        self.covered.iter().try_for_each(|part| {
            self.log.write_all_at(&vec![0; (part.end - part.start) as usize], part.start)
        })
    }
}
