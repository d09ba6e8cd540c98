//! A tenant's end of OpenFlow 1.3, written from the specification and not from Segue's parser.

use std::io::{Read, Write};

use segue_api::Mac;

pub const IN_PORT: u32 = 0xffff_fff8;
pub const TABLE: u32 = 0xffff_fff9;
pub const FLOOD: u32 = 0xffff_fffb;
pub const CONTROLLER: u32 = 0xffff_fffd;

pub fn message(kind: u8, body: &[u8]) -> Vec<u8> {
    [&[4, kind][..], &(8 + body.len() as u16).to_be_bytes(), &[0, 0, 0, 7], body].concat()
}

pub fn hello() -> Vec<u8> {
    message(0, &[])
}

pub fn barrier() -> Vec<u8> {
    message(20, &[])
}

pub fn multipart(kind: u8, body: &[u8]) -> Vec<u8> {
    message(18, &[&[0, kind, 0, 0, 0, 0, 0, 0], body].concat())
}

pub fn all_flows() -> Vec<u8> {
    multipart(1, &[&[0xff, 0, 0, 0][..], &[0xff; 8], &[0; 20], &element(1, &[])].concat())
}

pub fn all_ports() -> Vec<u8> {
    multipart(4, &[0xff, 0xff, 0xff, 0xff, 0, 0, 0, 0])
}

/// Its length is without the padding in a match, and with it in an action or instruction.
fn element(kind: u16, body: &[u8]) -> Vec<u8> {
    let mut bytes =
        [&kind.to_be_bytes()[..], &(4 + body.len() as u16).to_be_bytes(), body].concat();
    bytes.resize(bytes.len().next_multiple_of(8), 0);
    bytes
}

fn padded(kind: u16, body: &[u8]) -> Vec<u8> {
    element(kind, &element(kind, body)[4..])
}

/// A field of a match, by its number.
pub fn field(number: u8, value: &[u8]) -> Vec<u8> {
    [&[0x80, 0, number << 1, value.len() as u8], value].concat()
}

pub fn masked(number: u8, value: &[u8], mask: &[u8]) -> Vec<u8> {
    let value: Vec<_> = value.iter().zip(mask).map(|(value, mask)| value & mask).collect();
    [&[0x80, 0, number << 1 | 1, 2 * value.len() as u8], &value[..], mask].concat()
}

pub fn in_port(number: u32) -> Vec<u8> {
    field(0, &number.to_be_bytes())
}

pub fn to_mac(mac: Mac) -> Vec<u8> {
    field(3, &mac.0)
}

pub fn output(port: u32) -> Vec<u8> {
    padded(0, &[&port.to_be_bytes()[..], &[0xff; 2]].concat())
}

pub fn set(number: u8, value: &[u8]) -> Vec<u8> {
    padded(25, &field(number, value))
}

pub fn packet_out(from: u32, actions: &[Vec<u8>], frame: &[u8]) -> Vec<u8> {
    let (from, actions) = (from.to_be_bytes(), actions.concat());
    let len = (actions.len() as u16).to_be_bytes();
    message(13, &[&[0xff; 4][..], &from, &len, &[0; 6], &actions, frame].concat())
}

#[derive(Clone, Default)]
pub struct Flow {
    pub cookie: u64,
    pub table: u8,
    pub priority: u16,
    pub idle_s: u16,
    pub hard_s: u16,
    pub flags: u16,
    pub fields: Vec<Vec<u8>>,
    pub apply: Vec<Vec<u8>>,
    pub goto: Option<u8>,
}

impl Flow {
    pub fn new(priority: u16, fields: &[Vec<u8>], apply: &[Vec<u8>]) -> Self {
        Self { priority, fields: fields.into(), apply: apply.into(), ..Self::default() }
    }

    pub fn add(&self) -> Vec<u8> {
        self.command(0)
    }

    pub fn modify(&self) -> Vec<u8> {
        self.command(1)
    }

    /// Every rule that it covers, and that has the bits of its cookie.
    pub fn delete(&self) -> Vec<u8> {
        self.command(3)
    }

    fn command(&self, command: u8) -> Vec<u8> {
        let mut body = [self.cookie.to_be_bytes(); 2].concat();
        body.extend([self.table, command]);
        body.extend(
            [self.idle_s, self.hard_s, self.priority].into_iter().flat_map(u16::to_be_bytes),
        );
        body.extend([0xff; 12].into_iter().chain(self.flags.to_be_bytes()).chain([0; 2]));
        body.extend(element(1, &self.fields.concat()));
        body.extend(padded(4, &[vec![0; 4], self.apply.concat()].concat()));
        body.extend(self.goto.iter().flat_map(|&table| padded(1, &[table])));
        message(14, &body)
    }
}

/// The big-endian number in `bytes`.
pub fn number(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0, |all, &byte| all << 8 | u64::from(byte))
}

/// Splits a stream into messages, or a reply into entries, each of which has its length `at` this offset.
pub fn split(mut bytes: &[u8], at: usize) -> Vec<Vec<u8>> {
    let next = || bytes.split_off(..number(bytes.get(at..at + 2)?) as usize).map(Vec::from);
    std::iter::from_fn(next).collect()
}

/// The packets that each rule in these replies has counted, by its priority.
pub fn flow_counts(replies: &[Vec<u8>]) -> Vec<(u16, u64)> {
    let entries = replies.iter().filter(|it| it[1] == 19).flat_map(|it| split(&it[16..], 0));
    entries.map(|it| (number(&it[12..14]) as u16, number(&it[32..40]))).collect()
}

/// Sends `requests` to a switch that has just been connected to, and returns all that it says until
/// they are done.
pub fn converse(
    mut stream: impl Read + Write,
    requests: &[Vec<u8>],
) -> std::io::Result<Vec<Vec<u8>>> {
    stream.write_all(&[hello(), requests.concat(), barrier()].concat())?;
    let mut answers = Vec::new();
    loop {
        let mut answer = vec![0; 8];
        stream.read_exact(&mut answer)?;
        answer.resize(number(&answer[2..4]) as usize, 0);
        stream.read_exact(&mut answer[8..])?;
        match answer[1] {
            0 => {}
            21 => return Ok(answers),
            _ => answers.push(answer),
        }
    }
}
