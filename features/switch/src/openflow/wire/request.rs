//! What a controller sends.

use super::{Fault, NO_BUFFER, Reader, VERSION, kind, part};
use crate::openflow::{Action, Instructions, Pattern, Rule, port};

const ALL_TABLES: u8 = 0xff;
const ANY_GROUP: u32 = u32::MAX;
const VERSION_BITMAP: u16 = 1;
/// From an Ethernet header alone up to a tagged jumbo frame.
const FRAME_LENS: std::ops::RangeInclusive<usize> = 14..=9216;

/// The rules that a request is about (section 6.4).
#[derive(Debug)]
pub struct Selection {
    /// None for all.
    pub table: Option<u8>,
    pub pattern: Pattern,
    /// Only the rule with this priority and exactly this pattern.
    pub strict: Option<u16>,
    pub cookie: u64,
    pub cookie_mask: u64,
    pub out_port: Option<u32>,
    /// Only the rules that output to a group, of which there are none.
    pub has_group: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Command {
    Add,
    Modify,
    Delete,
}

#[derive(Debug)]
pub struct FlowMod {
    pub command: Command,
    /// An addition's is strict, and has its cookie.
    pub selection: Selection,
    pub idle_s: u16,
    pub hard_s: u16,
    pub flags: u16,
    pub instructions: Vec<u8>,
}

impl FlowMod {
    pub const SEND_REMOVED: u16 = 1;
    pub const CHECK_OVERLAP: u16 = 2;
    pub const RESET_COUNTS: u16 = 4;
    /// The other two say that counts are not needed; they are kept all the same.
    const FLAGS: u16 = 0x1f;

    fn read(mut from: Reader<'_>) -> Result<Self, Fault> {
        let (cookie, cookie_mask, table, code) = (from.u64()?, from.u64()?, from.u8()?, from.u8()?);
        let (idle_s, hard_s, priority, buffer) =
            (from.u16()?, from.u16()?, from.u16()?, from.u32()?);
        let (out_port, out_group, flags) = (from.u32()?, from.u32()?, from.u16()?);
        let pattern = Pattern::read(from.skip(2)?)?;
        let command = match code {
            0 => Command::Add,
            1 | 2 => Command::Modify,
            3 | 4 => Command::Delete,
            _ => return Err(Fault::FLOW_COMMAND),
        };
        let deletes = command == Command::Delete;
        if table >= Rule::TABLES && !(deletes && table == ALL_TABLES) {
            return Err(Fault::FLOW_TABLE);
        } else if flags & !Self::FLAGS != 0 {
            return Err(Fault::FLOW_FLAGS);
        } else if !deletes && buffer != NO_BUFFER {
            return Err(Fault::BUFFER_UNKNOWN);
        }
        let instructions = if deletes { &[] } else { from.rest() };
        Instructions::read(instructions, &pattern, table)?;
        let selection = Selection {
            table: (table != ALL_TABLES).then_some(table),
            pattern,
            strict: code.is_multiple_of(2).then_some(priority),
            cookie,
            cookie_mask: if command == Command::Add { 0 } else { cookie_mask },
            out_port: (deletes && out_port != port::ANY).then_some(out_port),
            has_group: deletes && out_group != ANY_GROUP,
        };
        Ok(Self { command, selection, idle_s, hard_s, flags, instructions: instructions.into() })
    }
}

#[derive(Debug)]
pub enum Request {
    /// Whether the sender speaks 1.3.
    Hello(bool),
    Echo(Vec<u8>),
    /// An error, or the answer to an echo.
    Ignored,
    Features,
    GetConfig,
    SetConfig {
        miss_send_len: u16,
    },
    PacketOut {
        in_port: u32,
        actions: Vec<u8>,
        frame: Vec<u8>,
    },
    FlowMod(Box<FlowMod>),
    Barrier,
    Description,
    Flows {
        selection: Box<Selection>,
        aggregate: bool,
    },
    /// Of one port, or of all.
    PortCounts(Option<u32>),
    TableFeatures,
    Ports,
}

impl Request {
    /// Also returns the transaction id.
    pub fn read(message: &[u8]) -> Result<(u32, Self), Fault> {
        let mut from = Reader::new(message, Fault::LEN);
        let (version, kind, xid) = (from.u8()?, from.u8()?, from.skip(2)?.u32()?);
        let bare = |request| if message.len() == 8 { Ok(request) } else { Err(Fault::LEN) };
        let request = match kind {
            kind::HELLO => Self::Hello(speaks_our_version(version, from)),
            kind::ERROR => Self::Ignored,
            _ if version != VERSION => return Err(Fault::VERSION),
            kind::ECHO_REQUEST => Self::Echo(from.rest().into()),
            kind::ECHO_REPLY => Self::Ignored,
            kind::FEATURES_REQUEST => bare(Self::Features)?,
            kind::GET_CONFIG_REQUEST => bare(Self::GetConfig)?,
            kind::BARRIER_REQUEST => bare(Self::Barrier)?,
            kind::SET_CONFIG => match (from.u16()?, from.u16()?, from.len()) {
                (0, miss_send_len, 0) => Self::SetConfig { miss_send_len },
                (_, _, 0) => return Err(Fault::CONFIG_FLAGS),
                _ => return Err(Fault::LEN),
            },
            kind::PACKET_OUT => Self::packet_out(from)?,
            kind::FLOW_MOD => Self::FlowMod(Box::new(FlowMod::read(from)?)),
            kind::MULTIPART_REQUEST => Self::multipart(from)?,
            kind::EXPERIMENTER => return Err(Fault::EXPERIMENTER),
            _ => return Err(Fault::TYPE),
        };
        Ok((xid, request))
    }

    fn packet_out(mut from: Reader<'_>) -> Result<Self, Fault> {
        let (buffer, in_port, len) = (from.u32()?, from.u32()?, from.u16()?);
        let (actions, frame) = (from.skip(6)?.take(len.into())?, from.rest());
        Action::read_list(actions, None)?;
        if buffer != NO_BUFFER {
            Err(Fault::BUFFER_UNKNOWN)
        } else if !matches!(in_port, 1..=port::MAX | port::CONTROLLER | port::ANY) {
            Err(Fault::PORT)
        } else if !FRAME_LENS.contains(&frame.len()) {
            Err(Fault::PACKET)
        } else {
            Ok(Self::PacketOut { in_port, actions: actions.into(), frame: frame.into() })
        }
    }

    fn multipart(mut from: Reader<'_>) -> Result<Self, Fault> {
        let (kind, has_more) = (from.u16()?, from.u16()? & 1 == 1);
        from.skip(4)?;
        let request = match kind {
            part::DESCRIPTION => Self::Description,
            part::PORTS => Self::Ports,
            part::TABLE_FEATURES if from.is_empty() => Self::TableFeatures,
            part::TABLE_FEATURES => return Err(Fault::TABLE_FEATURES_FIXED),
            part::PORT_COUNTS => {
                let number = from.u32()?;
                from.skip(4)?;
                Self::PortCounts((number != port::ANY).then_some(number))
            }
            part::FLOWS | part::AGGREGATE => {
                let (table, out_port, out_group) = (from.u8()?, from.skip(3)?.u32()?, from.u32()?);
                if table == Rule::TABLES {
                    return Err(Fault::TABLE);
                }
                let selection = Box::new(Selection {
                    table: (table != ALL_TABLES).then_some(table),
                    strict: None,
                    cookie: from.skip(4)?.u64()?,
                    cookie_mask: from.u64()?,
                    pattern: Pattern::read(&mut from)?,
                    out_port: (out_port != port::ANY).then_some(out_port),
                    has_group: out_group != ANY_GROUP,
                });
                Self::Flows { selection, aggregate: kind == part::AGGREGATE }
            }
            part::EXPERIMENTER => return Err(Fault::EXPERIMENTER),
            _ => return Err(Fault::MULTIPART),
        };
        match (has_more, from.is_empty()) {
            (true, _) => Err(Fault::MULTIPART_OVERFLOW),
            (_, false) => Err(Fault::LEN),
            _ => Ok(request),
        }
    }
}

/// Section 6.3.1: by the bitmap if there is one, and else by the highest version.
fn speaks_our_version(highest: u8, mut elements: Reader<'_>) -> bool {
    let mut bitmap = || -> Result<u32, Fault> {
        loop {
            let (kind, len) = (elements.u16()?, usize::from(elements.u16()?));
            if kind == VERSION_BITMAP && len >= 8 {
                return elements.u32();
            }
            elements.skip(len.max(4).next_multiple_of(8) - 4)?;
        }
    };
    bitmap().map_or(highest >= VERSION, |bitmap| bitmap & 1 << VERSION != 0)
}
