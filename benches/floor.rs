//! What the work of two benchmark cases costs with nothing round it: no graph, counters or virtio.

use std::{
    hint::{black_box, spin_loop},
    sync::atomic::{AtomicUsize, Ordering},
    thread,
};

use rustix::thread::{CpuSet, sched_setaffinity};
use segue_forwarder::cpu::cycles;
use segue_testkit::{
    ip,
    packets::{CLIENT, NEXT_HOP_MAC, UPLINK_MAC, frame, udp},
};
use vm_memory::{Bytes, MmapRegion, VolatileMemory};

const VECTOR: usize = 256;
const SLOT: usize = 2048 + 64;
const ROUNDS: usize = 21;
const PACKETS: usize = 1 << 18;

fn median(measure: impl FnMut() -> u64) -> u64 {
    let mut all: Vec<_> = std::iter::repeat_with(measure).take(ROUNDS).collect();
    all.sort_unstable();
    all[ROUNDS / 2] / PACKETS as u64
}

/// The checks of IPv6, one lookup, the SRH and the Ethernet header. The frame begins at byte 40.
fn insert(buffer: &mut [u8; 256], table: &foldhash::HashMap<u128, [u8; 16]>) -> Option<()> {
    let mut header: [u8; 40] = *buffer[54..].first_chunk()?;
    let (len, destination) =
        (u16::from_be_bytes([header[4], header[5]]), *header.last_chunk::<16>()?);
    let is_sound =
        buffer[40..46] == UPLINK_MAC.0 && buffer[52..54] == [0x86, 0xdd] && header[0] >> 4 == 6;
    (is_sound && len <= 1460 && header[6] != 43 && header[7] > 1).then_some(())?;
    let sid = table.get(&u128::from_ne_bytes(destination))?;
    buffer[54..62].copy_from_slice(&[header[6], 4, 4, 1, 1, 0, 0, 0]);
    buffer[62..78].copy_from_slice(&destination);
    buffer[78..94].copy_from_slice(sid);
    header[4..6].copy_from_slice(&(len + 40).to_be_bytes());
    (header[6], header[7]) = (43, header[7] - 1);
    header[24..].copy_from_slice(sid);
    buffer[14..54].copy_from_slice(&header);
    buffer[..14].copy_from_slice(&[2; 14]);
    Some(())
}

fn insertion() -> u64 {
    let frame = frame(UPLINK_MAC, NEXT_HOP_MAC, &udp(CLIENT, ip(1), 0, 64));
    let table = [(u128::from_ne_bytes(ip(1).octets()), [7; 16])].into_iter().collect();
    let mut buffers = vec![[0; SLOT]; VECTOR];
    let mut vector = || {
        buffers.iter_mut().for_each(|buffer| buffer[40..118].copy_from_slice(&frame));
        let start = cycles();
        for buffer in black_box(&mut buffers) {
            insert(buffer.first_chunk_mut().unwrap(), black_box(&table)).unwrap();
        }
        cycles() - start
    };
    median(|| (0..PACKETS / VECTOR).map(|_| vector()).sum())
}

fn pin(cpu: usize) {
    let mut only = CpuSet::new();
    only.set(cpu);
    sched_setaffinity(None, &only).expect("two CPUs");
}

/// One core writes each frame and reads the start of its copy, as a load does. The other copies.
fn copy() -> u64 {
    const BURST: usize = 64;
    let memory = MmapRegion::<()>::new(2 * VECTOR * SLOT).unwrap();
    let slot =
        |ring, number| memory.get_slice((ring * VECTOR + number % VECTOR) * SLOT, 1500).unwrap();
    let await_count = |count: &AtomicUsize, least| {
        while count.load(Ordering::Acquire) < least {
            spin_loop()
        }
    };
    median(|| {
        let (written, copied) = (&AtomicUsize::new(0), &AtomicUsize::new(0));
        thread::scope(|scope| {
            scope.spawn(|| {
                pin(0);
                for first in (0..PACKETS).step_by(BURST) {
                    await_count(copied, (first + BURST).saturating_sub(VECTOR));
                    for number in first..first + BURST {
                        black_box(slot(1, number).read_obj::<u64>(0).unwrap());
                        slot(0, number).copy_from(&[number as u8; 1500]);
                    }
                    written.store(first + BURST, Ordering::Release);
                }
            });
            pin(1);
            let burst = |first| {
                await_count(written, first + BURST);
                let start = cycles();
                (first..first + BURST)
                    .for_each(|it| slot(0, it).copy_to_volatile_slice(slot(1, it)));
                copied.store(first + BURST, Ordering::SeqCst);
                cycles() - start
            };
            (0..PACKETS).step_by(BURST).map(burst).sum()
        })
    })
}

fn main() {
    println!("T.Insert in one loop: {} cycles/packet", insertion());
    println!("Copying 1,500 bytes that another core has written: {} cycles/packet", copy());
}
