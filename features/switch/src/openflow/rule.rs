//! A rule as a host gets it: its id, switch, table and priority, and then its match and its
//! instructions as OpenFlow writes them, the latter after their length.

use crate::{
    messages::RuleId,
    openflow::{
        Instructions, Pattern,
        wire::{Fault, Reader, put},
    },
};

#[derive(Clone, Debug)]
pub struct Rule {
    pub id: RuleId,
    /// The datapath id.
    pub switch: u64,
    pub table: u8,
    pub priority: u16,
    pub pattern: Pattern,
    pub instructions: Instructions,
}

impl Rule {
    /// How many tables a switch has.
    pub const TABLES: u8 = 254;
    /// The bytes of a rule, apart from its match and instructions.
    pub(crate) const FIXED_LEN: usize = 21;

    pub(crate) fn write(
        out: &mut Vec<u8>,
        id: RuleId,
        flow: &crate::openflow::ensemble::StoredFlow,
    ) {
        put!(out; id.0, flow.switch, flow.table, flow.priority);
        out.extend(&flow.pattern.0);
        put!(out; flow.instructions.0.len() as u16);
        out.extend(&flow.instructions.0);
    }

    pub fn read_all(bytes: &[u8]) -> impl Iterator<Item = Result<Self, Fault>> {
        let mut from = Reader::new(bytes, Fault::LEN);
        std::iter::from_fn(move || {
            (!from.is_empty()).then(|| Self::read(&mut from).inspect_err(|_| _ = from.rest()))
        })
    }

    /// The id and the bytes of each, as far as they are whole.
    pub fn split_all(mut bytes: &[u8]) -> impl Iterator<Item = (RuleId, &[u8])> {
        std::iter::from_fn(move || {
            let number =
                |at: usize| Some(usize::from(u16::from_be_bytes(*bytes.get(at..)?.first_chunk()?)));
            let pattern_len = number(Self::FIXED_LEN)?.next_multiple_of(8);
            let len = Self::FIXED_LEN + pattern_len + number(Self::FIXED_LEN - 2 + pattern_len)?;
            Some((RuleId(u64::from_be_bytes(*bytes.first_chunk()?)), bytes.split_off(..len)?))
        })
    }

    fn read(from: &mut Reader<'_>) -> Result<Self, Fault> {
        let (id, switch, table, priority) =
            (RuleId(from.u64()?), from.u64()?, from.u8()?, from.u16()?);
        if table >= Self::TABLES {
            return Err(Fault::FLOW_TABLE);
        }
        let (pattern, len) = (Pattern::read(from)?, from.u16()?);
        let instructions = Instructions::read(from.take(len.into())?, &pattern, table)?;
        Ok(Self { id, switch, table, priority, pattern, instructions })
    }
}
