//! The HMAC of a Map-Register, a Map-Notify or a Change Priority (RFC 9301, section 5.6). It covers
//! the whole message, with zeros in its own place.

use ring::hmac;
use segue_api::sites::Key;
use serde::Deserialize;
use subtle::ConstantTimeEq;

use super::record::{Malformed, Reader};

/// Where the key's id is, after the header and the nonce, and where the HMAC is.
const ID_AT: usize = 12;
const HMAC_AT: usize = 16;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
pub enum Algorithm {
    #[serde(rename = "hmac-sha1")]
    Sha1 = 1,
    #[default]
    #[serde(rename = "hmac-sha256")]
    Sha256 = 2,
}

/// A key, and how it is used.
#[derive(Clone, Copy)]
pub struct Seal<'a> {
    pub key: &'a Key,
    pub id: u8,
    pub algorithm: Algorithm,
}

impl<'a> From<&'a Key> for Seal<'a> {
    fn from(key: &'a Key) -> Self {
        Self { key, id: 0, algorithm: Algorithm::Sha256 }
    }
}

impl Seal<'_> {
    fn hmac(self, message: &[u8]) -> hmac::Tag {
        let algorithm = match self.algorithm {
            Algorithm::Sha1 => hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY,
            Algorithm::Sha256 => hmac::HMAC_SHA256,
        };
        hmac::sign(&hmac::Key::new(algorithm, self.key.0.as_bytes()), message)
    }

    /// The whole length, which is what routers send, and the shortened one in the algorithm's name.
    fn lengths(self) -> [usize; 2] {
        if self.algorithm == Algorithm::Sha1 { [20, 12] } else { [32, 16] }
    }

    /// Makes a message of its parts.
    pub fn close(self, header: [u8; 4], nonce: u64, body: &[u8]) -> Vec<u8> {
        let [len, _] = self.lengths();
        let field = [self.id, self.algorithm as u8, 0, len as u8];
        let mut message = [&header[..], &nonce.to_be_bytes(), &field, &vec![0; len], body].concat();
        let hmac = self.hmac(&message);
        message[HMAC_AT..][..len].copy_from_slice(hmac.as_ref());
        message
    }

    pub fn is_on(self, message: &[u8]) -> bool {
        let Some(&[id, algorithm, 0, len]) = message.get(ID_AT..HMAC_AT) else { return false };
        let (place, mut blank) = (HMAC_AT..HMAC_AT + usize::from(len), message.to_vec());
        let Some(field) = blank.get_mut(place.clone()) else { return false };
        field.fill(0);
        (id, algorithm) == (self.id, self.algorithm as u8)
            && self.lengths().contains(&place.len())
            && self.hmac(&blank).as_ref()[..place.len()].ct_eq(&message[place]).into()
    }
}

impl Reader<'_> {
    pub(super) fn skip_seal(&mut self) -> Result<(), Malformed> {
        let [_, _, high, low] = self.array()?;
        self.bytes(u16::from_be_bytes([high, low]).into()).map(drop)
    }
}
