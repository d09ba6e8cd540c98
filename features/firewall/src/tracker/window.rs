//! The bounds on the numbers of a TCP connection's segments, after Guido van Rooij's "Real Stateful TCP Packet
//! Filtering in IP Filter".

use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout};

use super::segment::{Segment, precedes};

/// An acknowledgement may be this old, however small the windows are.
const ACK_SLACK: u32 = 66_000;

/// What is known of one end.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct End {
    /// The number after the last that it has sent.
    pub sent: u32,
    /// The number up to which the other end has allowed it to send.
    allowed: u32,
    /// The largest window that it has offered, and 0 until it has been heard.
    window: u32,
    /// The furthest that it has acknowledged, if it has `HAS_ACKED`.
    pub acked: u32,
    scale: u16,
    pub flags: u16,
}

pub enum Fit {
    Inside,
    /// Such as an old retransmission. Its receiver can deal with it, and nothing is learnt from it.
    Harmless,
    Outside,
}

impl End {
    const SCALES: u16 = 1;
    const TAKES_SACK: u16 = 2;
    pub const HAS_ACKED: u16 = 4;
    pub const IS_UNACKED: u16 = 8;
    /// Its windows cannot be known, so all its segments fit.
    pub const IS_UNBOUNDED: u16 = 16;

    /// The sender of a SYN.
    pub fn opening(syn: &Segment<'_>) -> Self {
        let mut end = Self::new_zeroed();
        end.restart(syn);
        end
    }

    /// Both ends of a connection whose opening was missed, the sender of `first` first.
    pub fn midstream(first: &Segment<'_>) -> [Self; 2] {
        let unknown = Self { flags: Self::TAKES_SACK | Self::IS_UNBOUNDED, ..Self::new_zeroed() };
        let window = u32::from(first.window).max(1);
        [
            Self { sent: first.end, allowed: first.end.wrapping_add(window), window, ..unknown },
            unknown,
        ]
    }

    /// As much of [`opening`](Self::opening) as must be remembered beside the SYN's numbers.
    pub fn options(&self) -> u8 {
        (self.scale << 4 | self.flags & (Self::SCALES | Self::TAKES_SACK)) as u8
    }

    pub fn reopen(&mut self, end: u32, window: u16, options: u8) {
        (self.sent, self.allowed, self.window) = (end, end, u32::from(window).max(1));
        (self.scale, self.flags) = (u16::from(options >> 4), u16::from(options & 15));
    }

    pub fn forget(&mut self) {
        *self = Self { flags: self.flags & Self::IS_UNBOUNDED, ..Self::new_zeroed() };
    }

    /// A repeated SYN without options may be answered as the first was, so the first's options stay.
    fn restart(&mut self, syn: &Segment<'_>) {
        (self.sent, self.allowed, self.window) = (syn.end, syn.end, u32::from(syn.window).max(1));
        if syn.has_options() {
            let scale = syn.window_scale();
            self.scale = scale.unwrap_or(0).into();
            self.flags &= Self::IS_UNBOUNDED;
            self.flags |= if scale.is_some() { Self::SCALES } else { 0 };
            self.flags |= if syn.permits_sack() { Self::TAKES_SACK } else { 0 };
        }
    }

    #[inline]
    pub fn has(&self, flag: u16) -> bool {
        self.flags & flag != 0
    }

    #[inline]
    fn scaled(&self, window: u16) -> u32 {
        u32::from(window).wrapping_shl(self.scale.into())
    }
}

/// Checks a segment, and learns from it if it fits. `phase` says how far the handshake is.
#[inline(always)]
pub fn fit(sender: &mut End, receiver: &mut End, segment: &Segment<'_>, phase: Phase) -> Fit {
    let mut furthest =
        if receiver.has(End::TAKES_SACK) { segment.furthest_ack() } else { segment.ack };
    if (sender.window == 0 || segment.is_syn()) && meet(sender, receiver, segment, furthest, phase)
    {
        return Fit::Inside;
    }
    let Segment { mut seq, mut end, mut ack, .. } = *segment;
    let is_reset = segment.control == super::segment::Control::Rst;
    if !segment.has_ack || (is_reset && ack == 0) {
        (ack, furthest) = (receiver.sent, receiver.sent);
    }
    if is_reset && seq == 0 && phase.awaits_syn_ack {
        (seq, end) = (sender.sent, sender.sent);
    }

    let is_too_new = precedes(sender.allowed, seq);
    let is_too_old =
        receiver.window != 0 && precedes(end, sender.sent.wrapping_sub(receiver.window));
    let acks_unsent = precedes(receiver.sent, furthest);
    let acks_late = precedes(furthest, receiver.sent.wrapping_sub(sender.window.max(ACK_SLACK)));
    if is_too_new || is_too_old || acks_unsent || acks_late {
        // A sender may overrun its peer's window a little. Its peer may then acknowledge that.
        let is_near = receiver.window != 0
            && end.wrapping_sub(sender.allowed).wrapping_add(1) <= receiver.window;
        let overruns = is_too_new && is_near && !(is_too_old || acks_unsent || acks_late);
        if overruns {
            sender.sent = end;
            sender.flags |= End::IS_UNACKED;
        }
        return match (is_too_new && !overruns) || acks_unsent {
            _ if sender.has(End::IS_UNBOUNDED) => Fit::Inside,
            true => Fit::Outside,
            false => Fit::Harmless,
        };
    }

    let window =
        if segment.is_syn() { segment.window.into() } else { sender.scaled(segment.window) };
    sender.window = sender.window.max(window.wrapping_add(furthest.wrapping_sub(ack)));
    if precedes(sender.sent, end) {
        sender.sent = end;
        sender.flags |= End::IS_UNACKED;
    }
    if segment.has_ack && (!sender.has(End::HAS_ACKED) || precedes(sender.acked, ack)) {
        sender.acked = ack;
        sender.flags |= End::HAS_ACKED;
    }
    if receiver.window != 0 && precedes(sender.allowed, end) {
        receiver.window = receiver.window.wrapping_add(end.wrapping_sub(sender.allowed));
    }
    let edge = furthest.wrapping_add(window);
    if !precedes(edge, receiver.allowed) {
        // A closed window takes a probe of one byte.
        receiver.allowed = edge.wrapping_add(u32::from(window == 0));
    }
    if ack == receiver.sent {
        receiver.flags &= !End::IS_UNACKED;
    }
    Fit::Inside
}

#[derive(Clone, Copy)]
pub struct Phase {
    pub is_reply: bool,
    pub awaits_syn_ack: bool,
    pub is_opening: bool,
}

/// Takes the numbers of an end that is heard for the first time, or that opens again with higher ones. True for a
/// SYN that crosses the other end's, of which nothing more can be checked.
#[inline(never)]
fn meet(
    sender: &mut End,
    receiver: &mut End,
    segment: &Segment<'_>,
    furthest: u32,
    phase: Phase,
) -> bool {
    let is_first = sender.window == 0;
    if !segment.is_syn() {
        sender.window = sender.scaled(segment.window).max(1);
        (sender.sent, sender.allowed) = (segment.end, segment.end.wrapping_add(sender.window));
        if receiver.window == 0 {
            (receiver.sent, receiver.allowed) = (furthest, furthest);
        } else if furthest == receiver.sent.wrapping_add(1) {
            // The other end's segment was a keep-alive, which is one below its true number.
            receiver.sent = furthest;
        }
        return false;
    }
    // An answer that has not fitted, such as one from an old connection, must not keep the true one out.
    let is_true_answer =
        phase.awaits_syn_ack && phase.is_reply && segment.has_ack && segment.ack == receiver.sent;
    let opens_again = is_true_answer || (phase.is_opening && precedes(sender.sent, segment.end));
    if !is_first && !opens_again {
        return false;
    }
    sender.restart(segment);
    if phase.is_reply && !(sender.has(End::SCALES) && receiver.has(End::SCALES)) {
        (sender.scale, receiver.scale) = (0, 0);
    }
    !segment.has_ack && (is_first || phase.is_reply)
}
