//! What gateways tell one another over iBGP after a graft, in the place of UPDATEs. A notice is its
//! kind in one byte, and then its fields. A session is named by its MAC.

use std::net::Ipv4Addr;

use netgauze_parse_utils::reader::SliceReader;
use segue_api::Mac;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Notice {
    /// The session has left, and the sender has sent the last of its routes.
    Exported(Mac),
    /// Take the session's routes that gateway `from` has announced as announced by the sender too,
    /// wherever that has announced none. They must have this digest.
    Copy {
        session: Mac,
        from: Ipv4Addr,
        digest: u64,
    },
    /// Asks for `Synced`.
    Sync,
    Synced,
    /// The sender withdraws all of the session's routes.
    Drop(Mac),
}

impl Notice {
    pub(super) fn read(body: &[u8]) -> Option<Self> {
        let mut body = SliceReader::new(body);
        let kind = body.read_u8().ok()?;
        let mut session = || body.read_array().ok().map(Mac);
        let notice = match kind {
            1 => Self::Exported(session()?),
            2 => Self::Copy {
                session: session()?,
                from: body.read_u32_be().ok()?.into(),
                digest: body.read_u64_be().ok()?,
            },
            3 => Self::Sync,
            4 => Self::Synced,
            5 => Self::Drop(session()?),
            _ => return None,
        };
        body.is_empty().then_some(notice)
    }

    pub fn write(self, output: &mut Vec<u8>) {
        let mut write = |parts: &[&[u8]]| super::write_parts(super::NOTICE, parts, output);
        match self {
            Self::Exported(session) => write(&[&[1], &session.0]),
            Self::Copy { session, from, digest } => {
                write(&[&[2], &session.0, &from.octets(), &digest.to_be_bytes()])
            }
            Self::Sync => write(&[&[3]]),
            Self::Synced => write(&[&[4]]),
            Self::Drop(session) => write(&[&[5], &session.0]),
        }
    }
}
