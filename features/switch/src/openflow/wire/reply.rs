//! What a switch sends.

use segue_api::Mac;

use super::{Fault, HEADER_LEN, NO_BUFFER, VERSION, kind, message, part, put};
use crate::{
    messages::{Count, PacketIn},
    openflow::{
        Field, Pattern, Rule,
        action::{ACTIONS, INSTRUCTIONS},
        ensemble::StoredFlow,
        pattern::Entry,
    },
};

const MAX_BODY: usize = u16::MAX as usize - HEADER_LEN;
/// The value of a counter that is not kept.
const UNCOUNTED: u64 = u64::MAX;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Removal {
    Idle = 0,
    Hard = 1,
    Deleted = 2,
}

#[derive(Clone, Copy)]
pub enum PortEvent {
    Added = 0,
    Removed = 1,
    Changed = 2,
}

/// It is cut to fit, and ends in a zero.
fn text(out: &mut Vec<u8>, text: &str, len: usize) {
    let end = out.len() + len;
    out.extend(text.bytes().take(len - 1));
    out.resize(end, 0);
}

fn duration(out: &mut Vec<u8>, micros: u64) {
    put!(out; (micros / 1_000_000) as u32, (micros % 1_000_000 * 1000) as u32);
}

pub fn hello() -> Vec<u8> {
    message(kind::HELLO, 0, &[0, 1, 0, 8, 0, 0, 0, 1 << VERSION])
}

pub fn error(Fault(class, code): Fault, request: &[u8]) -> Vec<u8> {
    let xid =
        request.get(4..).and_then(<[u8]>::first_chunk).map_or(0, |&it| u32::from_be_bytes(it));
    let mut body = Vec::new();
    put!(body; class, code);
    if Fault(class, code) != Fault::INCOMPATIBLE {
        body.extend(request.iter().take(MAX_BODY - 4));
        return message(kind::ERROR, xid, &body);
    }
    body.extend(b"this switch speaks OpenFlow 1.3 only");
    let mut refusal = message(kind::ERROR, xid, &body);
    // Or an older controller could not read it.
    refusal[0] = request.first().map_or(VERSION, |&theirs| theirs.min(VERSION));
    refusal
}

pub fn features(xid: u32, datapath_id: u64) -> Vec<u8> {
    const FLOW_AND_PORT_STATISTICS: u32 = 0b101;
    let mut body = Vec::new();
    put!(body; datapath_id, 0u32, Rule::TABLES, 0u8, 0u16, FLOW_AND_PORT_STATISTICS, 0u32);
    message(kind::FEATURES_REPLY, xid, &body)
}

pub fn config(xid: u32, miss_send_len: u16) -> Vec<u8> {
    message(kind::GET_CONFIG_REPLY, xid, &u32::from(miss_send_len).to_be_bytes())
}

pub fn packet_in(event: &PacketIn, cookie: u64, is_miss: bool) -> Vec<u8> {
    let (mut body, frame) = (Vec::new(), &event.frame.0);
    put!(body; NO_BUFFER, frame.len() as u16, u8::from(!is_miss), event.table, cookie);
    let mut context = Pattern::ANY.with(Field::InPort, &event.from.1.to_be_bytes());
    if event.metadata != 0 {
        context = context.with(Field::Metadata, &event.metadata.to_be_bytes());
    }
    context.write(&mut body);
    put!(body; 0u16);
    body.extend(frame.iter().take(MAX_BODY - body.len()));
    message(kind::PACKET_IN, 0, &body)
}

pub fn flow_removed(flow: &StoredFlow, why: Removal, count: Count, now_us: u64) -> Vec<u8> {
    let mut body = Vec::new();
    put!(body; flow.cookie, flow.priority, why as u8, flow.table);
    duration(&mut body, now_us.saturating_sub(flow.added_us));
    put!(body; flow.idle_s, flow.hard_s, count.0, count.1);
    body.extend(&flow.pattern.0);
    message(kind::FLOW_REMOVED, 0, &body)
}

pub fn port_status(event: PortEvent, port: &[u8]) -> Vec<u8> {
    message(kind::PORT_STATUS, 0, &[&[event as u8, 0, 0, 0, 0, 0, 0, 0], port].concat())
}

/// As many messages as the entries need.
pub fn multipart(xid: u32, kind: u16, entries: impl IntoIterator<Item = Vec<u8>>) -> Vec<u8> {
    let (mut out, mut body) = (Vec::new(), Vec::new());
    put!(body; kind, 0u16, 0u32);
    for entry in entries {
        if body.len() + entry.len() > MAX_BODY {
            body[3] = 1;
            out.extend(message(kind::MULTIPART_REPLY, xid, &body));
            body.truncate(8);
            body[3] = 0;
        }
        body.extend(entry);
    }
    out.extend(message(kind::MULTIPART_REPLY, xid, &body));
    out
}

pub fn description(xid: u32, switch: &str) -> Vec<u8> {
    let mut out = Vec::new();
    let version = env!("CARGO_PKG_VERSION");
    for (words, len) in [("Segue", 256), ("Virtual switch", 256), (version, 256), ("", 32)] {
        text(&mut out, words, len);
    }
    text(&mut out, switch, 256);
    multipart(xid, part::DESCRIPTION, [out])
}

pub fn flow(flow: &StoredFlow, count: Count, now_us: u64) -> Vec<u8> {
    let len = 48 + flow.pattern.0.len() + flow.instructions.0.len();
    let mut out = Vec::with_capacity(len);
    put!(out; len as u16, flow.table, 0u8);
    duration(&mut out, now_us.saturating_sub(flow.added_us));
    put!(out; flow.priority, flow.idle_s, flow.hard_s, flow.flags, 0u32);
    put!(out; flow.cookie, count.0, count.1);
    out.extend(&flow.pattern.0);
    out.extend(&flow.instructions.0);
    out
}

pub fn aggregate(count: Count, rules: u32) -> Vec<u8> {
    let mut out = Vec::new();
    put!(out; count.0, count.1, rules, 0u32);
    out
}

pub fn port(number: u32, mac: Mac, name: &str, is_up: bool) -> Vec<u8> {
    const LINK_DOWN: u32 = 1;
    const LIVE: u32 = 4;
    let mut out = Vec::new();
    put!(out; number, 0u32);
    out.extend(mac.0.into_iter().chain([0; 2]));
    text(&mut out, name, 16);
    put!(out; 0u32, if is_up { LIVE } else { LINK_DOWN });
    out.resize(64, 0);
    out
}

pub fn port_counts(number: u32, [received, sent]: [Count; 2], age_us: u64) -> Vec<u8> {
    let mut out = Vec::new();
    put!(out; number, 0u32, received.0, sent.0, received.1, sent.1);
    out.extend([UNCOUNTED; 8].into_iter().flat_map(u64::to_be_bytes));
    duration(&mut out, age_us);
    out
}

/// Section 7.3.5.18. What is said of no table-miss rule holds for it too.
pub fn table_features(table: u8, max_rules: u32) -> Vec<u8> {
    let mut out = Vec::new();
    put!(out; 0u16, table, 0u8, 0u32);
    text(&mut out, "", 32);
    put!(out; u64::MAX, u64::MAX, 0u32, max_rules);
    let ids =
        |all: &[u16]| all.iter().flat_map(|&it| (u32::from(it) << 16 | 4).to_be_bytes()).collect();
    let fields = |is_listed: fn(Field) -> bool, masks: bool| {
        let all = Field::ALL.iter().copied().filter(|&field| is_listed(field));
        all.flat_map(|field| Entry::header(field, masks && field.takes_mask())).collect()
    };
    let is_last = table + 1 == Rule::TABLES;
    let properties: [(u16, Vec<u8>); 8] = [
        (0, ids(&INSTRUCTIONS[usize::from(is_last)..])),
        (2, (table + 1..Rule::TABLES).collect()),
        (4, ids(&ACTIONS)),
        (6, ids(&ACTIONS)),
        (8, fields(|_| true, true)),
        (10, fields(|_| true, false)),
        (12, fields(Field::can_be_set, false)),
        (14, fields(Field::can_be_set, false)),
    ];
    for (kind, body) in properties {
        put!(out; kind, 4 + body.len() as u16);
        out.extend(body);
        out.resize(out.len().next_multiple_of(8), 0);
    }
    let len = (out.len() as u16).to_be_bytes();
    out[..2].copy_from_slice(&len);
    out
}
