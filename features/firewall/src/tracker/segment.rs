//! A TCP header (RFC 9293), with the options that bear on windows (RFC 7323, RFC 2018).

use super::Headers;

const FIN: u8 = 1;
const SYN: u8 = 2;
const RST: u8 = 4;
const ACK: u8 = 16;
const URG: u8 = 32;
const MAX_SCALE: u8 = 14;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Control {
    Syn = 1,
    SynAck,
    Fin,
    Ack,
    Rst,
}

#[derive(Clone, Copy)]
pub struct Segment<'a> {
    pub control: Control,
    pub seq: u32,
    /// The number after its last.
    pub end: u32,
    pub ack: u32,
    pub has_ack: bool,
    pub window: u16,
    /// It is a first fragment, so it goes on beyond `end`.
    pub is_partial: bool,
    options: &'a [u8],
}

/// Whether `one` comes before `other`, across the wrap.
#[inline]
pub fn precedes(one: u32, other: u32) -> bool {
    one.wrapping_sub(other).cast_signed() < 0
}

impl<'a> Segment<'a> {
    /// `None` if the header is cut short, or has flags that no TCP sends together.
    #[inline(always)]
    pub fn read(headers: &Headers<'a>) -> Option<Self> {
        let fixed = headers.transport.first_chunk::<20>()?;
        let word = |at: usize| {
            u32::from_be_bytes([fixed[at], fixed[at + 1], fixed[at + 2], fixed[at + 3]])
        };
        let header_len = usize::from(fixed[12] >> 4) * 4;
        let options = headers.transport.get(20..header_len)?;
        let (flags, is_urgent) = (fixed[13] & (FIN | SYN | RST | ACK), fixed[13] & URG != 0);
        let control = match flags & !ACK {
            0 if flags == ACK => Control::Ack,
            FIN if flags & ACK != 0 => Control::Fin,
            SYN if flags == SYN => Control::Syn,
            SYN if !is_urgent => Control::SynAck,
            RST if !is_urgent => Control::Rst,
            _ => return None,
        };
        let len = headers.len.checked_sub(header_len)? as u32 + u32::from(flags & (SYN | FIN) != 0);
        let (seq, window) = (word(4), word(12) as u16);
        let is_partial = headers.fragment.is_some();
        Some(Self {
            control,
            seq,
            end: seq.wrapping_add(len),
            ack: word(8),
            has_ack: flags & ACK != 0,
            window,
            is_partial,
            options,
        })
    }

    #[inline]
    pub fn is_syn(&self) -> bool {
        matches!(self.control, Control::Syn | Control::SynAck)
    }

    /// Each kind with its data, up to the first that is malformed.
    fn options(&self) -> impl Iterator<Item = (u8, &'a [u8])> {
        let mut rest = self.options;
        std::iter::from_fn(move || {
            while let [1, after @ ..] = rest {
                rest = after;
            }
            let &[kind @ 2..=255, len, ..] = rest else { return None };
            let data = rest.get(2..len.into())?;
            rest = &rest[len.into()..];
            Some((kind, data))
        })
    }

    pub fn has_options(&self) -> bool {
        !self.options.is_empty()
    }

    pub fn window_scale(&self) -> Option<u8> {
        self.options()
            .filter(|&(kind, data)| kind == 3 && data.len() == 1)
            .last()
            .map(|(_, data)| data[0].min(MAX_SCALE))
    }

    pub fn permits_sack(&self) -> bool {
        self.options().any(|(kind, data)| kind == 4 && data.is_empty())
    }

    /// The furthest that it acknowledges, in selective blocks too.
    #[inline]
    pub fn furthest_ack(&self) -> u32 {
        // Most segments have nothing, or only their timestamps.
        if matches!(self.options, [] | [1, 1, 8, 10, _, _, _, _, _, _, _, _]) {
            return self.ack;
        }
        let blocks = self
            .options()
            .find(|&(kind, data)| kind == 5 && !data.is_empty() && data.len() % 8 == 0);
        let ends = blocks
            .iter()
            .flat_map(|(_, data)| data.as_chunks::<8>().0)
            .map(|&[_, _, _, _, end @ ..]| u32::from_be_bytes(end));
        ends.fold(self.ack, |furthest, end| if precedes(furthest, end) { end } else { furthest })
    }
}
