//! BFD's control packet, and the answer to one (RFC 5880).
//!
//! The gateway has the passive role, and sends one packet for each that it gets. It asks for the peer's
//! own intervals, so that this is also the pace that they agree on. The answer depends on nothing
//! but the packet, so it makes no difference which process or gateway gives it.

use std::time::Duration;

pub const LEN: usize = 24;
const VERSION: u8 = 1 << 5;
const POLL: u8 = 0x20;
const FINAL: u8 = 0x10;
/// Authentication, demand mode and multipoint.
const UNSUPPORTED: u8 = 0x07;
const NEIGHBOUR_IS_DOWN: u8 = 3;
const SHORTEST_US: u32 = 50_000;

const ADMIN_DOWN: u8 = 0;
const DOWN: u8 = 1;
const INIT: u8 = 2;
const UP: u8 = 3;

#[derive(Debug, PartialEq, Eq)]
pub struct Answer {
    pub packet: [u8; LEN],
    /// While the session is up: the silence after which the peer is dead.
    pub detection_time: Option<Duration>,
}

/// `own` is the session's discriminator, which is not zero.
pub fn answer(bytes: &[u8], own: u32) -> Option<Answer> {
    let (&[first, flags, multiplier, len], rest) = bytes.split_first_chunk()?;
    let words: &[_; 5] = rest.as_chunks().0.first_chunk()?;
    let [theirs, named, sends_us, takes_us, _] = words.map(u32::from_be_bytes);
    let state = flags >> 6;
    let is_valid = first & 0xe0 == VERSION
        && (LEN..=bytes.len()).contains(&len.into())
        && flags & UNSUPPORTED == 0
        && ![multiplier.into(), theirs, takes_us].contains(&0)
        && (named == own || state <= DOWN);
    let (diagnosis, own_state) = match state {
        _ if !is_valid => return None,
        ADMIN_DOWN => (NEIGHBOUR_IS_DOWN, DOWN),
        DOWN => (0, INIT),
        _ => (0, UP),
    };
    let interval_us = sends_us.max(takes_us).max(SHORTEST_US);
    let flags = own_state << 6 | (FINAL * u8::from(flags & POLL != 0));
    let head = u32::from_be_bytes([VERSION | diagnosis, flags, multiplier, LEN as u8]);
    let takes_us = takes_us.max(SHORTEST_US);
    let words = [head, own, theirs, interval_us, takes_us, 0].map(u32::to_be_bytes);
    let detection_time = Duration::from_micros(interval_us.into()) * multiplier.into();
    let packet = *words.as_flattened().first_chunk()?;
    Some(Answer {
        packet,
        detection_time: (state == UP && flags & FINAL == 0).then_some(detection_time),
    })
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    fn packet(flags: u8, [theirs, named]: [u32; 2], [sends_us, takes_us]: [u32; 2]) -> Vec<u8> {
        let head = u32::from_be_bytes([VERSION, flags, 3, 24]);
        [head, theirs, named, sends_us, takes_us, 0].map(u32::to_be_bytes).concat()
    }

    #[test]
    fn a_session_comes_up_at_the_peers_pace() {
        let (slow, fast) = ([1_000_000, 100_000], [100_000; 2]);
        for (theirs, ours, timeout_ms) in [
            (packet(DOWN << 6, [9, 0], slow), packet(INIT << 6, [7, 9], slow), None),
            (packet(UP << 6 | POLL, [9, 7], fast), packet(UP << 6 | FINAL, [7, 9], fast), None),
            (packet(UP << 6, [9, 7], fast), packet(UP << 6, [7, 9], fast), Some(300)),
            (packet(UP << 6, [9, 7], [1; 2]), packet(UP << 6, [7, 9], [50_000; 2]), Some(150)),
        ] {
            let Answer { packet, detection_time } = answer(&theirs, 7).unwrap();
            assert_eq!(
                (packet.to_vec(), detection_time),
                (ours, timeout_ms.map(Duration::from_millis))
            );
        }
        assert_eq!(answer(&packet(UP << 6, [9, 8], fast), 7), None);
        assert_eq!(answer(&packet(ADMIN_DOWN, [9, 7], fast), 7).unwrap().detection_time, None);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn an_answer_names_the_peer_and_is_no_longer_than_its_packet(
            flags: u8, rest in prop::collection::vec(any::<u8>(), 0..30),
        ) {
            let bytes = [&[VERSION, flags & !UNSUPPORTED, 3, 24][..], &rest].concat();
            if let Some(Answer { packet, .. }) = answer(&bytes, 7) {
                prop_assert!(bytes.len() >= LEN && packet[8..12] == bytes[4..8]);
            }
        }
    }
}
