//! A TCP connection as a filter between its ends sees it. The states and the verdicts are meant to be those of
//! Linux's conntrack, which a lab test compares them with.

use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout};

use super::{
    segment::{Control, Segment, precedes},
    window::{self, End, Fit, Phase},
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    SynSent,
    /// Both ends have sent a SYN.
    SynCrossed,
    SynReceived,
    Established,
    FinWait,
    CloseWait,
    LastAck,
    TimeWait,
    Closed,
}

impl State {
    /// Each with its name, and the seconds of silence after which it is forgotten.
    const ALL: [(Self, &str, u32); 9] = [
        (Self::SynSent, "syn-sent", 120),
        (Self::SynCrossed, "syn-sent", 120),
        (Self::SynReceived, "syn-received", 60),
        (Self::Established, "established", 432_000),
        (Self::FinWait, "fin-wait", 120),
        (Self::CloseWait, "close-wait", 60),
        (Self::LastAck, "last-ack", 30),
        (Self::TimeWait, "time-wait", 120),
        (Self::Closed, "closed", 10),
    ];

    pub fn name(self) -> &'static str {
        Self::ALL[self as usize].1
    }
}

/// While data waits to be acknowledged, or one end has not been heard.
const UNACKED_S: u32 = 300;

pub enum Step {
    /// It passes, and the connection now lasts this many seconds.
    Taken(u32),
    /// It passes, and tells nothing certain. If it is wrong, its receiver will say so.
    Ignored,
    Invalid,
    /// It begins another connection on the same ports.
    Reopens,
    /// It passes, and refuses a connection that was never answered.
    Refuses,
}

/// What a segment's flags alone make of a state.
enum Next {
    To(State),
    Ignore,
    Invalid,
}

/// The last segment that passed. The numbers are those of the last that was ignored, or was a plain ACK.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Last {
    end: u32,
    ack: u32,
    window: u16,
    control: u8,
    is_reply: u8,
}

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Tcp {
    /// The opener's first.
    ends: [End; 2],
    last: Last,
    /// Of the last SYN that was ignored.
    syn_options: u8,
    state: u8,
    flags: u16,
}

impl Tcp {
    /// The handshake has been seen to end.
    const IS_ASSURED: u16 = 1;
    const HAS_CROSSED: u16 = 2;
    /// An ACK may answer a stray SYN (RFC 5961, section 4), and not the last FIN.
    const EXPECTS_CHALLENGE: u16 = 4;
    /// By end: it was the first to send a FIN.
    const HAS_CLOSED: [u16; 2] = [8, 16];

    /// With the seconds that it lasts. `None` if no connection can begin with this segment.
    pub fn open(segment: &Segment<'_>) -> Option<(Self, u32)> {
        let (ends, state) = match segment.control {
            Control::Syn => ([End::opening(segment), End::new_zeroed()], State::SynSent),
            Control::Ack => (End::midstream(segment), State::Established),
            _ => return None,
        };
        let mut tcp = Self { ends, state: state as u8, ..Self::new_zeroed() };
        match tcp.take(segment, false, false) {
            Step::Taken(seconds) => Some((tcp, seconds)),
            _ => Some((tcp, State::ALL[0].2)),
        }
    }

    #[inline]
    pub fn state(&self) -> State {
        State::ALL.get(usize::from(self.state)).map_or(State::Closed, |it| it.0)
    }

    /// Data can still flow.
    pub fn is_alive(&self) -> bool {
        self.flags & Self::IS_ASSURED != 0
            && !matches!(self.state(), State::TimeWait | State::Closed)
    }

    #[inline]
    fn last_was(&self, control: Control) -> bool {
        self.last.control == control as u8
    }

    #[inline]
    fn last_came_from(&self, is_reply: bool) -> bool {
        (self.last.is_reply != 0) == is_reply
    }

    /// `is_answered` if a reply has passed before.
    #[inline(always)]
    pub fn take(&mut self, segment: &Segment<'_>, is_reply: bool, is_answered: bool) -> Step {
        let mut old = self.state();
        let (new, is_checked) = if old == State::Established && segment.control == Control::Ack {
            (old, true)
        } else {
            match self.turn(segment, is_reply, is_answered, &mut old) {
                Ok(turn) => turn,
                Err(step) => return step,
            }
        };
        if segment.is_partial {
            self.ends.iter_mut().for_each(|end| end.flags |= End::IS_UNBOUNDED);
        }
        if is_checked {
            let now = self.state();
            let phase = Phase {
                is_reply,
                awaits_syn_ack: now == State::SynSent,
                is_opening: matches!(now, State::SynSent | State::SynReceived),
            };
            let [opener, other] = &mut self.ends;
            let (sender, receiver) = if is_reply { (other, opener) } else { (opener, other) };
            match window::fit(sender, receiver, segment, phase) {
                Fit::Inside if segment.control == Control::Ack => {
                    (self.last.end, self.last.ack, self.last.window) =
                        (segment.end, segment.ack, segment.window)
                }
                Fit::Inside => {}
                Fit::Harmless => return Step::Ignored,
                Fit::Outside => return self.refuse(segment.control, is_reply),
            }
        }
        (self.last.control, self.last.is_reply, self.state) =
            (segment.control as u8, is_reply.into(), new as u8);
        if new == State::FinWait && old != new {
            self.flags |= Self::HAS_CLOSED[usize::from(is_reply)];
        }
        if is_answered
            && new == State::Established
            && matches!(old, State::SynReceived | State::Established)
        {
            self.flags |= Self::IS_ASSURED;
        }
        let seconds = State::ALL[new as usize].2;
        match segment.control {
            Control::Rst if !is_answered => Step::Refuses,
            // Repeating a SYN does not keep a connection that nobody answers.
            Control::Syn if !is_answered && old == State::SynSent => Step::Ignored,
            _ if !is_answered || self.ends.iter().any(|end| end.has(End::IS_UNACKED)) => {
                Step::Taken(seconds.min(UNACKED_S))
            }
            _ => Step::Taken(seconds),
        }
    }

    /// The new state, and whether the segment's numbers must fit. Or else what becomes of it anyway.
    #[inline(never)]
    fn turn(
        &mut self,
        segment: &Segment<'_>,
        is_reply: bool,
        is_answered: bool,
        old: &mut State,
    ) -> Result<(State, bool), Step> {
        let new = match next(*old, segment.control, is_reply) {
            Next::To(State::SynSent) if *old != State::SynSent => {
                let has_closed = self.flags & (Self::HAS_CLOSED[0] | Self::HAS_CLOSED[1]) != 0;
                if has_closed || (self.last_was(Control::Rst) && self.last_came_from(is_reply)) {
                    return Err(Step::Reopens);
                }
                return Err(self.ignore(segment, is_reply));
            }
            Next::Ignore if self.resynchronise(segment, is_reply) => {
                *old = State::SynSent;
                State::SynReceived
            }
            Next::Ignore => return Err(self.ignore(segment, is_reply)),
            Next::Invalid => return Err(Step::Invalid),
            Next::To(State::TimeWait)
                if *old == State::LastAck
                    && self.flags & Self::EXPECTS_CHALLENGE != 0
                    && self.last_was(Control::Syn)
                    && self.last_came_from(!is_reply) =>
            {
                self.flags &= !Self::EXPECTS_CHALLENGE;
                return Err(Step::Ignored);
            }
            Next::To(State::SynCrossed) => {
                self.flags |= Self::HAS_CROSSED;
                State::SynCrossed
            }
            Next::To(State::SynReceived)
                if is_reply
                    && segment.control == Control::Ack
                    && self.flags & Self::HAS_CROSSED != 0 =>
            {
                State::Established
            }
            Next::To(_) if segment.control == Control::Rst => {
                return self.reset(segment, is_reply, is_answered);
            }
            Next::To(new) => new,
        };
        Ok((new, true))
    }

    /// An end that tries to close, even with wrong numbers, is no longer opening.
    #[cold]
    fn refuse(&mut self, control: Control, is_reply: bool) -> Step {
        let other_has_closed = self.last_came_from(!is_reply)
            && (self.last_was(Control::Fin) || self.last_was(Control::Rst));
        if self.flags & Self::IS_ASSURED != 0
            && matches!(control, Control::Fin | Control::Rst)
            && !other_has_closed
        {
            (self.last.control, self.last.is_reply) = (control as u8, is_reply.into());
        }
        Step::Invalid
    }

    /// Remembers a segment that does not fit the state, in case its receiver accepts it.
    fn ignore(&mut self, segment: &Segment<'_>, is_reply: bool) -> Step {
        self.last = Last {
            end: segment.end,
            ack: segment.ack,
            window: segment.window,
            control: segment.control as u8,
            is_reply: is_reply.into(),
        };
        if segment.control == Control::Syn && !is_reply {
            self.syn_options = End::opening(segment).options();
            self.flags &= !(Self::HAS_CROSSED | Self::EXPECTS_CHALLENGE);
            if self.state() == State::LastAck {
                self.flags |= Self::EXPECTS_CHALLENGE;
            }
        }
        Step::Ignored
    }

    /// If this answers a SYN that was ignored, both ends have begun anew.
    fn resynchronise(&mut self, segment: &Segment<'_>, is_reply: bool) -> bool {
        let answers = segment.control == Control::SynAck
            && self.last_was(Control::Syn)
            && self.last_came_from(!is_reply)
            && segment.ack == self.last.end;
        if answers {
            self.ends[usize::from(!is_reply)].reopen(
                self.last.end,
                self.last.window,
                self.syn_options,
            );
            self.ends[usize::from(is_reply)].forget();
            self.flags &= Self::IS_ASSURED | Self::HAS_CROSSED;
        }
        answers
    }

    /// Only a reset with the exact number ends an established connection (RFC 5961, section 3). Others in the
    /// window pass, so that their receiver can challenge them.
    fn reset(
        &self,
        segment: &Segment<'_>,
        is_reply: bool,
        is_answered: bool,
    ) -> Result<(State, bool), Step> {
        let (old, receiver) = (self.state(), &self.ends[usize::from(!is_reply)]);
        if !matches!(
            old,
            State::SynSent | State::SynCrossed | State::SynReceived | State::Established
        ) {
            return Ok((State::Closed, false));
        }
        let is_assured = self.flags & Self::IS_ASSURED != 0;
        let is_established = is_assured && old == State::Established;
        let mut new = State::Closed;
        if receiver.has(End::HAS_ACKED) && !self.last_was(Control::Syn) {
            if precedes(segment.seq, receiver.acked) && (segment.seq != 0 || is_established) {
                return Err(Step::Invalid);
            }
            let follows_data = self.last_was(Control::Ack)
                && self.last_came_from(is_reply)
                && segment.seq == self.last.end;
            if !is_established || segment.seq == receiver.acked || follows_data {
                return Ok((new, true));
            }
            new = old;
        }
        // It may refuse a segment that was ignored, whose numbers were then not learnt.
        let may_refuse = (is_answered && self.last_was(Control::Syn))
            || (!is_assured && self.last_was(Control::Ack));
        // Or it may be the opener's answer to a challenge from the other end's old connection.
        let is_challenged = old == State::SynSent
            && self.last_was(Control::Ack)
            && self.last_came_from(true)
            && segment.seq == self.last.ack;
        Ok((new, !(is_challenged || (may_refuse && segment.ack == self.last.end))))
    }
}

fn next(state: State, control: Control, is_reply: bool) -> Next {
    use Control::{Ack, Fin, Rst, Syn, SynAck};
    use State::*;

    Next::To(match (control, state, is_reply) {
        (Rst, ..) => Closed,

        (Syn, SynSent | Closed, false) | (Syn, TimeWait, _) => SynSent,
        (Syn, SynSent | SynCrossed, _) => SynCrossed,
        (Syn, _, false) => return Next::Ignore,
        (Syn, _, true) => return Next::Invalid,

        (SynAck, SynCrossed, _) | (SynAck, SynSent, true) | (SynAck, SynReceived, false) => {
            SynReceived
        }
        (SynAck, _, true) | (Ack, SynSent | SynCrossed, true) => return Next::Ignore,
        (SynAck, _, false) | (Fin | Ack, SynSent | SynCrossed, _) => return Next::Invalid,

        (Fin | Ack, TimeWait | Closed, _) => state,
        (Fin, SynReceived | Established, _) => FinWait,
        (Fin, FinWait | CloseWait | LastAck, _) => LastAck,
        (Ack, SynReceived, true) => SynReceived,
        (Ack, SynReceived | Established, _) => Established,
        (Ack, FinWait | CloseWait, _) => CloseWait,
        (Ack, LastAck, _) => TimeWait,
    })
}
