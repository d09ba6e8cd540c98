//! OPEN, and the capabilities in it (RFC 5492).

use std::net::Ipv4Addr;

use netgauze_bgp_pkt::{
    BgpMessage,
    capabilities::{
        BgpCapability, ExperimentalCapability, ExperimentalCapabilityCode, FourOctetAsCapability,
        MultiProtocolExtensionsCapability,
    },
    notification::OpenMessageError,
    open::{BGP_VERSION, BgpOpenMessage, BgpOpenMessageParameter},
};
use netgauze_parse_utils::{error::ParseError, reader::SliceReader, traits::ParseFrom};
use segue_forwarder::srv6::Stop;

use super::{ADDRESS_TYPES, AS_TRANS, Families, Notification};

const CAPABILITIES: u8 = 2;
const MULTIPROTOCOL: u8 = 1;
/// As the length and first type of the parameters, says that lengths have two bytes (RFC 9072).
const EXTENDED: u8 = 255;
/// The capability of a gateway is this, which has the version of its notices, and then its locator.
const GATEWAY: (ExperimentalCapabilityCode, &[u8]) =
    (ExperimentalCapabilityCode::Experimental239, b"Segue\x01");

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Open {
    pub asn: u32,
    pub hold_time: u16,
    pub id: Ipv4Addr,
    pub families: Families,
    /// Its AS numbers have four bytes.
    pub wide: bool,
    pub refresh: bool,
    /// The sender is a Segue gateway at this place in the fabric.
    pub gateway: Option<Stop>,
}

struct Refusal(OpenMessageError);

impl From<ParseError> for Refusal {
    fn from(_: ParseError) -> Self {
        Self(OpenMessageError::Unspecific { value: [].into() })
    }
}

impl Open {
    pub(super) fn read(body: &[u8]) -> Result<Self, Notification> {
        Self::parse(&mut SliceReader::new(body)).map_err(|it| Notification::OpenMessageError(it.0))
    }

    fn parse(body: &mut SliceReader<'_>) -> Result<Self, Refusal> {
        if body.read_u8()? != BGP_VERSION {
            let value = [0, BGP_VERSION].into();
            return Err(Refusal(OpenMessageError::UnsupportedVersionNumber { value }));
        }
        let (asn, hold_time) = (u32::from(body.read_u16_be()?), body.read_u16_be()?);
        if asn == 0 {
            return Err(Refusal(OpenMessageError::BadPeerAs { value: [].into() }));
        }
        let (id, (families, wide, refresh, gateway)) =
            (body.read_u32_be()?.into(), Default::default());
        let mut open = Self { asn, hold_time, id, families, wide, refresh, gateway };

        let is_extended = matches!(body.as_slice(), [1..=255, EXTENDED, ..]);
        if is_extended {
            body.read_u16_be()?;
        }
        let length = |from: &mut SliceReader<'_>| match is_extended {
            true => from.read_u16_be().map(usize::from),
            false => from.read_u8().map(usize::from),
        };
        if length(body)? != body.remaining() {
            return Err(Refusal(OpenMessageError::Unspecific { value: [].into() }));
        }
        let mut names_families = false;
        while !body.is_empty() {
            if body.read_u8()? != CAPABILITIES {
                let value = [].into();
                return Err(Refusal(OpenMessageError::UnsupportedOptionalParameter { value }));
            }
            let len = length(body)?;
            let mut list = body.take_slice(len)?;
            while !list.is_empty() {
                let [code, len] = list.peek_array()?;
                names_families |= code == MULTIPROTOCOL;
                // One that is not understood is ignored.
                if let Ok(known) = BgpCapability::parse(&mut list.take_slice(2 + usize::from(len))?)
                {
                    open.note(known);
                }
            }
        }
        open.families[1] |= !names_families;
        Ok(open)
    }

    fn note(&mut self, capability: BgpCapability) {
        match capability {
            BgpCapability::FourOctetAs(it) => (self.wide, self.asn) = (true, it.asn4()),
            BgpCapability::RouteRefresh => self.refresh = true,
            BgpCapability::MultiProtocolExtensions(it) => {
                for (is_on, family) in self.families.iter_mut().zip(ADDRESS_TYPES) {
                    *is_on |= family == it.address_type();
                }
            }
            BgpCapability::Experimental(it) if it.code() == GATEWAY.0 => {
                let locator = it.value().strip_prefix(GATEWAY.1);
                self.gateway = locator.and_then(|bytes| bytes.try_into().ok()).map(Stop);
            }
            _ => {}
        }
    }

    pub fn write(&self, output: &mut Vec<u8>) {
        let families = super::chosen(self.families).map(MultiProtocolExtensionsCapability::new);
        let gateway = |Stop(locator)| {
            ExperimentalCapability::new(GATEWAY.0, [GATEWAY.1, &locator[..]].concat())
        };
        let capabilities: Vec<_> = (families.map(BgpCapability::MultiProtocolExtensions))
            .chain(self.refresh.then_some(BgpCapability::RouteRefresh))
            .chain(
                self.wide.then(|| BgpCapability::FourOctetAs(FourOctetAsCapability::new(self.asn))),
            )
            .chain(self.gateway.map(gateway).map(BgpCapability::Experimental))
            .collect();
        let parameters = [BgpOpenMessageParameter::new_capabilities(capabilities)];
        let asn = self.asn.try_into().unwrap_or(AS_TRANS);
        let open = BgpOpenMessage::new(asn, self.hold_time, self.id, parameters);
        super::write(BgpMessage::Open(open), output);
    }
}
