//! Change Priority, as a shared extension message (RFC 9304). `docs/sites.md` has the format.

use std::time::Duration;

use segue_api::sites::Key;

use super::{
    Mapping, Seal,
    record::{Malformed, Reader},
};

pub(super) const EXTENSION: u8 = 15;
const TYPE_AND_SUB_TYPE: [u8; 2] = [EXTENSION << 4 | 0xc, 0x50];
const H: u8 = 0x80;
const C: u8 = 0x40;
const ACKNOWLEDGEMENT: u8 = 0x20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ChangeKind {
    /// The H bit: from the host on which the VM has resumed, to its site's xTRs.
    Hypervisor,
    /// Neither bit: from those xTRs to the ones that the VM has left.
    Group,
    /// The C bit: from there to the clients' xTRs.
    Cache,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Change {
    pub kind: ChangeKind,
    /// It repeats the message that it acknowledges, with this bit set.
    pub is_acknowledgement: bool,
    /// The sender's time in microseconds since 1970. It rises with each message.
    pub nonce: u64,
    pub mapping: Mapping,
}

impl Change {
    /// How long each of the tries waits for its acknowledgement.
    pub const ACK_TIMEOUTS: [Duration; 4] = [
        Duration::from_millis(100),
        Duration::from_millis(400),
        Duration::from_millis(500),
        Duration::from_millis(1000),
    ];

    pub(super) fn read(header: [u8; 4], reader: &mut Reader<'_>) -> Result<Self, Malformed> {
        let [high, low, flags, count] = header;
        if [high, low] != TYPE_AND_SUB_TYPE {
            return Err(Malformed::Unsupported("this extension"));
        }
        let kind = match (flags & (H | C), count) {
            (H, 1) => ChangeKind::Hypervisor,
            (0, 1) => ChangeKind::Group,
            (C, 1) => ChangeKind::Cache,
            _ => return Err(Malformed::Invalid("the header")),
        };
        let nonce = reader.nonce()?;
        reader.skip_seal()?;
        let is_acknowledgement = flags & ACKNOWLEDGEMENT != 0;
        Ok(Self { kind, is_acknowledgement, nonce, mapping: reader.mapping()? })
    }

    pub fn write(&self, key: &Key) -> Vec<u8> {
        let kind = match self.kind {
            ChangeKind::Hypervisor => H,
            ChangeKind::Group => 0,
            ChangeKind::Cache => C,
        };
        let flags = kind | (ACKNOWLEDGEMENT * u8::from(self.is_acknowledgement));
        let ([high, low], mut body) = (TYPE_AND_SUB_TYPE, Vec::new());
        self.mapping.write(&mut body, &[], None);
        Seal::from(key).close([high, low, flags, 1], self.nonce, &body)
    }
}
