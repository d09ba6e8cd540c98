//! Actions and instructions (sections 7.2.4 and 7.2.5).

use crate::openflow::{
    Field, Pattern,
    pattern::{Entry, exceeds},
    wire::{Fault, Reader},
};

/// The reserved ports.
pub mod port {
    pub const MAX: u32 = 0xffff_ff00;
    pub const IN_PORT: u32 = 0xffff_fff8;
    pub const TABLE: u32 = 0xffff_fff9;
    pub const FLOOD: u32 = 0xffff_fffb;
    pub const ALL: u32 = 0xffff_fffc;
    pub const CONTROLLER: u32 = 0xffff_fffd;
    pub const ANY: u32 = 0xffff_ffff;
}

/// The most actions in one list.
const MAX_ACTIONS: usize = 256;

const OUTPUT: u16 = 0;
const PUSH_VLAN: u16 = 17;
const POP_VLAN: u16 = 18;
const SET_FIELD: u16 = 25;
pub(crate) const ACTIONS: [u16; 4] = [OUTPUT, PUSH_VLAN, POP_VLAN, SET_FIELD];

const GOTO_TABLE: u16 = 1;
const WRITE_METADATA: u16 = 2;
const WRITE_ACTIONS: u16 = 3;
const APPLY_ACTIONS: u16 = 4;
const CLEAR_ACTIONS: u16 = 5;
const METER: u16 = 6;
const EXPERIMENTER: u16 = 0xffff;
/// Going to a table is first.
pub(crate) const INSTRUCTIONS: [u16; 5] =
    [GOTO_TABLE, WRITE_METADATA, WRITE_ACTIONS, APPLY_ACTIONS, CLEAR_ACTIONS];

/// They sort in the order in which an action set is carried out (section 5.10).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Action {
    PopVlan,
    /// With the tag's Ethernet type.
    PushVlan([u8; 2]),
    /// The value is in the first bytes.
    Set(Field, [u8; 16]),
    Output(u32),
}

/// The type and the body of the next action or instruction.
fn element<'a>(from: &mut Reader<'a>, short: Fault) -> Result<(u16, Reader<'a>), Fault> {
    let (kind, len) = (from.u16()?, usize::from(from.u16()?));
    if len < 8 || !len.is_multiple_of(8) {
        return Err(short);
    }
    Ok((kind, Reader::new(from.take(len - 4)?, short)))
}

impl Action {
    /// An action set has one action of each kind.
    pub fn is_like(self, other: Self) -> bool {
        match (self, other) {
            (Self::Set(field, _), Self::Set(other, _)) => field == other,
            _ => std::mem::discriminant(&self) == std::mem::discriminant(&other),
        }
    }

    /// The actions of a rule with this `pattern`, or without one those of a packet-out.
    pub fn read_list(bytes: &[u8], pattern: Option<&Pattern>) -> Result<Box<[Self]>, Fault> {
        let mut from = Reader::new(bytes, Fault::ACTION_LEN);
        let mut actions = Vec::with_capacity(bytes.len() / 16);
        while !from.is_empty() {
            let (kind, body) = element(&mut from, Fault::ACTION_LEN)?;
            actions.push(Self::read(kind, body, pattern)?);
            if actions.len() > MAX_ACTIONS {
                return Err(Fault::ACTIONS_TOO_MANY);
            }
        }
        Ok(actions.into())
    }

    fn read(kind: u16, mut body: Reader<'_>, pattern: Option<&Pattern>) -> Result<Self, Fault> {
        match (kind, body.len()) {
            (OUTPUT, 12) => match body.u32()? {
                port::TABLE if pattern.is_none() => Ok(Self::Output(port::TABLE)),
                number @ (1..=port::MAX
                | port::IN_PORT
                | port::FLOOD
                | port::ALL
                | port::CONTROLLER) => Ok(Self::Output(number)),
                _ => Err(Fault::ACTION_PORT),
            },
            (PUSH_VLAN, 4) => match body.u16()? {
                kind @ (0x8100 | 0x88a8) => Ok(Self::PushVlan(kind.to_be_bytes())),
                _ => Err(Fault::ACTION_ARGUMENT),
            },
            (POP_VLAN, 4) => Ok(Self::PopVlan),
            (SET_FIELD, _) => {
                let Entry { field, is_masked, bytes } =
                    Entry::read(&mut body).or(Err(Fault::SET_LEN))?;
                let field = field.filter(|field| field.can_be_set()).ok_or(Fault::SET_TYPE)?;
                if is_masked || exceeds(bytes, &field.full_mask()) {
                    return Err(Fault::SET_ARGUMENT);
                } else if bytes.len() != field.size() || body.len() >= 8 {
                    return Err(Fault::SET_LEN);
                } else if field != Field::VlanPcp && pattern.is_some_and(|it| !it.has(field)) {
                    // An earlier action may have pushed a tag, but none makes a frame TCP.
                    return Err(Fault::ACTION_INCONSISTENT);
                }
                let mut value = [0; 16];
                value[..bytes.len()].copy_from_slice(bytes);
                Ok(Self::Set(field, value))
            }
            (OUTPUT | PUSH_VLAN | POP_VLAN, _) => Err(Fault::ACTION_LEN),
            (EXPERIMENTER, _) => Err(Fault::ACTION_EXPERIMENTER),
            _ => Err(Fault::ACTION_TYPE),
        }
    }
}

/// In the order in which they are carried out (section 5.9).
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Instructions {
    pub apply: Box<[Action]>,
    pub clear: bool,
    pub write: Box<[Action]>,
    /// Value and mask.
    pub metadata: [u64; 2],
    pub goto: Option<u8>,
}

impl Instructions {
    /// Those of a rule with this `pattern`, in this `table`.
    pub fn read(bytes: &[u8], pattern: &Pattern, table: u8) -> Result<Self, Fault> {
        let (mut from, mut all) = (Reader::new(bytes, Fault::INSTRUCTION_LEN), Self::default());
        let mut seen = 0u8;
        while !from.is_empty() {
            let (kind, mut body) = element(&mut from, Fault::INSTRUCTION_LEN)?;
            match (kind, body.len()) {
                (GOTO_TABLE, 4) => {
                    let is_later =
                        |next: &u8| (table + 1..crate::openflow::Rule::TABLES).contains(next);
                    all.goto = Some(Some(body.u8()?).filter(is_later).ok_or(Fault::GOTO_TABLE)?);
                }
                (WRITE_METADATA, 20) => all.metadata = [body.skip(4)?.u64()?, body.u64()?],
                (WRITE_ACTIONS, _) => {
                    all.write = Action::read_list(body.skip(4)?.rest(), Some(pattern))?
                }
                (APPLY_ACTIONS, _) => {
                    all.apply = Action::read_list(body.skip(4)?.rest(), Some(pattern))?
                }
                (CLEAR_ACTIONS, 4) => all.clear = true,
                (GOTO_TABLE | WRITE_METADATA | CLEAR_ACTIONS, _) => {
                    return Err(Fault::INSTRUCTION_LEN);
                }
                (METER, _) => return Err(Fault::INSTRUCTION_UNSUPPORTED),
                (EXPERIMENTER, _) => return Err(Fault::INSTRUCTION_EXPERIMENTER),
                _ => return Err(Fault::INSTRUCTION_UNKNOWN),
            }
            if seen & 1 << kind != 0 {
                return Err(Fault::INSTRUCTION_UNSUPPORTED);
            }
            seen |= 1 << kind;
        }
        Ok(all)
    }

    pub(crate) fn outputs_to(&self, port: u32) -> bool {
        self.apply.iter().chain(&self.write).any(|&action| action == Action::Output(port))
    }
}
