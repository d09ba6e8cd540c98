//! Identities. One is a PEM file: a key, its certificate, any that lead to an authority, and the
//! authorities that it trusts. A controller's also has a second key, and its certificate, with which it
//! renews the nodes'.
//!
//! A certificate's common name is its holder's name, and its organisational unit says what the holder
//! may do.

use std::{fmt, io, path::Path};

use segue_api::Name;
use serde::{Deserialize, Serialize};
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};
use utoipa::ToSchema;
use x509_parser::x509::X509Name;

/// The organisational units of an authority, and of a controller's key for renewals.
pub const AUTHORITY: &str = "authority";
pub const RENEWER: &str = "renewal";
const MAX_FILE_BYTES: u64 = 1 << 20;
/// An end is near when this much is left, or a third of a shorter life.
const WARNING_S: u64 = 30 * 86_400;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Holder {
    Controller,
    /// May be that host, and nothing else.
    Host,
    Gateway,
    /// May use the whole API, but not be a node.
    Admin,
    /// May read the API and the metrics.
    Reader,
    /// The controllers of another site, who may move VMs to and from this one.
    Site,
    /// May speak OpenFlow with the switches of the network of that name.
    Tenant,
}

impl Holder {
    const ALL: [Self; 7] = [
        Self::Controller,
        Self::Host,
        Self::Gateway,
        Self::Admin,
        Self::Reader,
        Self::Site,
        Self::Tenant,
    ];

    /// Why it may not use the API, or change anything through it. `None` if it may.
    pub fn restriction(self, is_change: bool) -> Option<&'static str> {
        match self {
            Self::Admin => None,
            Self::Reader => is_change.then_some("a reader, and may change nothing"),
            Self::Site => Some("a site, and may only pair"),
            Self::Host | Self::Gateway => Some("a node, and may only report on itself"),
            Self::Tenant => Some("a tenant, and may only speak OpenFlow"),
            Self::Controller => Some("a controller, and may not use the API"),
        }
    }

    pub fn is_node(self) -> bool {
        matches!(self, Self::Host | Self::Gateway)
    }
}

impl fmt::Display for Holder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}").to_lowercase())
    }
}

/// What a serial number says. Of two certificates for one holder, the greater replaces the other.
/// All is zero in one from 0.1.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Serial {
    /// When `segue certs` issued it or the one that it renews, in microseconds since 1970.
    pub issued_us: u64,
    pub renewed_us: u64,
    pub life_s: u32,
}

impl Serial {
    pub fn to_bytes(self) -> Vec<u8> {
        let [issued, renewed] = [self.issued_us, self.renewed_us].map(u64::to_be_bytes);
        [&[1], &issued[1..], &renewed[1..], &self.life_s.to_be_bytes()].concat()
    }

    fn read(bytes: &[u8]) -> Option<Self> {
        let [1, rest @ ..] = <[u8; 19]>::try_from(bytes).ok()? else { return None };
        let number = |bytes: &[u8]| bytes.iter().fold(0, |all, &byte| all << 8 | u64::from(byte));
        let life_s = number(&rest[14..]) as u32;
        Some(Self { issued_us: number(&rest[..7]), renewed_us: number(&rest[7..14]), life_s })
    }
}

/// The facts of any certificate.
pub struct Facts {
    pub unit: String,
    pub name: String,
    pub issuer_unit: String,
    pub issuer_name: String,
    pub serial: Serial,
    /// In seconds since 1970.
    pub expires_s: u64,
}

impl Facts {
    pub fn of(certificate: &[u8]) -> Option<Self> {
        /// Certificates from 0.1 are valid from 1975, and their serial numbers mean nothing.
        const YEAR_2000: i64 = 946_684_800;
        let (_, parsed) = x509_parser::parse_x509_certificate(certificate).ok()?;
        let names = |of: &X509Name<'_>| {
            let unit = of.iter_organizational_unit().next()?.as_str().ok()?.to_owned();
            Some((unit, of.iter_common_name().next()?.as_str().ok()?.to_owned()))
        };
        let ((unit, name), (issuer_unit, issuer_name)) =
            (names(parsed.subject())?, names(parsed.issuer())?);
        let validity = parsed.validity();
        let serial = Serial::read(parsed.raw_serial())
            .filter(|_| validity.not_before.timestamp() > YEAR_2000);
        let expires_s = validity.not_after.timestamp().try_into().ok()?;
        Some(Self {
            unit,
            name,
            issuer_unit,
            issuer_name,
            serial: serial.unwrap_or_default(),
            expires_s,
        })
    }

    pub fn is_authority(&self) -> bool {
        self.unit == AUTHORITY && self.name == self.issuer_name
    }
}

/// Who a verified certificate belongs to.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Credential {
    pub holder: Holder,
    pub name: Name,
    pub serial: Serial,
    pub expires_s: u64,
    /// The name of the authority behind it.
    pub authority: String,
}

impl Credential {
    /// `chain` begins with the holder's own certificate. A renewer's key makes none but a node's.
    pub fn of(chain: &[CertificateDer<'_>]) -> Option<Self> {
        let own = Facts::of(chain.first()?)?;
        let holder = Holder::ALL.into_iter().find(|holder| holder.to_string() == own.unit)?;
        let authority = match own.issuer_unit.as_str() {
            AUTHORITY => own.issuer_name,
            RENEWER if holder.is_node() => Facts::of(chain.get(1)?)?.issuer_name,
            _ => return None,
        };
        let (name, serial, expires_s) = (own.name.parse().ok()?, own.serial, own.expires_s);
        Some(Self { holder, name, serial, expires_s, authority })
    }

    pub fn status(&self) -> CertificateStatus {
        CertificateStatus {
            name: self.name.to_string(),
            holder: self.holder.to_string(),
            authority: Some(self.authority.clone()),
            expires_s: Some(self.expires_s),
            life_s: self.serial.life_s,
            revoked: false,
        }
    }
}

impl fmt::Display for Credential {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.holder, self.name)
    }
}

/// A certificate that a controller has, or the newest that it has been shown of one holder.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct CertificateStatus {
    pub name: String,
    /// As the option of `segue certs`; or `authority`; or `pairing`, for one that another site has issued.
    /// Empty for a revoked name that has never connected.
    pub holder: String,
    pub authority: Option<String>,
    /// In seconds since 1970.
    pub expires_s: Option<u64>,
    /// Zero for one from 0.1, which does not expire.
    pub life_s: u32,
    pub revoked: bool,
}

impl CertificateStatus {
    /// Negative once it has expired.
    pub fn seconds_left(&self) -> Option<i64> {
        let now_s = segue_api::unix_micros() / 1_000_000;
        self.expires_s.filter(|_| !self.revoked).map(|end| end as i64 - now_s as i64)
    }

    pub fn is_near_its_end(&self) -> bool {
        let margin = WARNING_S.min(u64::from(self.life_s) / 3);
        self.seconds_left().is_some_and(|left| left <= margin as i64)
    }

    /// Such as "expires in 20 days".
    pub fn fate(&self) -> String {
        match self.seconds_left() {
            None => "revoked".into(),
            Some(_) if self.life_s == 0 => "does not expire".into(),
            Some(..0) => "has expired".into(),
            Some(left @ 0..7200) => format!("expires in {left} s"),
            Some(left @ 7200..172_800) => format!("expires in {} hours", left / 3600),
            Some(left) => format!("expires in {} days", left / 86_400),
        }
    }

    pub fn add_metrics(all: &[Self], page: &mut crate::metrics::Page) {
        let valid = all.iter().filter(|it| !it.revoked);
        let ends = valid.clone().filter_map(|it| Some(([&*it.holder, &*it.name], it.expires_s?)));
        page.add(
            "certificate_expiry_timestamp_seconds",
            "When a certificate expires.",
            ["holder", "name"],
            ends,
        );
        let near = valid.filter(|it| it.is_near_its_end()).count() as u64;
        page.one("certificates_expiring", "Certificates whose end is near, or has come.", near);
    }
}

pub struct Identity {
    pub key: PrivateKeyDer<'static>,
    pub chain: Vec<CertificateDer<'static>>,
    pub authorities: Vec<CertificateDer<'static>>,
    pub renewer: Option<(PrivateKeyDer<'static>, CertificateDer<'static>)>,
    pub credential: Credential,
}

impl Identity {
    pub fn read(path: &Path) -> io::Result<Self> {
        let mut pem = Vec::new();
        let read = std::fs::File::open(path).and_then(|file| {
            io::Read::read_to_end(&mut io::Read::take(file, MAX_FILE_BYTES), &mut pem)
        });
        read.and_then(|_| Self::parse(&pem)).map_err(|error| {
            let path = path.display();
            io::Error::other(format!(
                "cannot use {path} as an identity: {error}; `segue certs` issues them"
            ))
        })
    }

    pub fn parse(pem: &[u8]) -> io::Result<Self> {
        let invalid = |_| io::Error::other("its PEM is damaged");
        let mut keys = PrivateKeyDer::pem_slice_iter(pem).map(|key| key.map_err(invalid));
        let key = keys.next().ok_or(io::Error::other("it has no key"))??;
        let mut second_key = keys.next().transpose()?;
        let (mut chain, mut authorities, mut renewer) = (Vec::new(), Vec::new(), None);
        for certificate in CertificateDer::pem_slice_iter(pem) {
            let certificate = certificate.map_err(invalid)?;
            let facts =
                Facts::of(&certificate).ok_or(io::Error::other("a certificate is not Segue's"))?;
            if facts.is_authority() {
                authorities.push(certificate);
            } else if let Some(key) = second_key.take_if(|_| facts.unit == RENEWER) {
                renewer = Some((key, certificate));
            } else {
                chain.push(certificate);
            }
        }
        let credential = Credential::of(&chain).filter(|_| !authorities.is_empty());
        let credential = credential
            .ok_or(io::Error::other("it lacks its own certificate or the authority's"))?;
        Ok(Self { key, chain, authorities, renewer, credential })
    }

    /// Differs between two identities unless they trust the same authorities.
    pub fn trust(&self) -> String {
        fingerprint(&self.authorities.iter().flat_map(|it| it.iter().copied()).collect::<Vec<_>>())
    }
}

pub(crate) fn fingerprint(bytes: &[u8]) -> String {
    let digest = ring::digest::digest(&ring::digest::SHA256, bytes);
    digest.as_ref().iter().map(|byte| format!("{byte:02x}")).collect()
}

pub fn pem(certificate: &[u8]) -> String {
    let text = base64::Engine::encode(&base64::prelude::BASE64_STANDARD, certificate);
    let lines: Vec<_> = text.as_bytes().chunks(64).map(String::from_utf8_lossy).collect();
    format!("-----BEGIN CERTIFICATE-----\n{}\n-----END CERTIFICATE-----\n", lines.join("\n"))
}

/// Puts a file that only its owner can read in the place of any old one, whole and for good.
pub fn replace_secret(path: &Path, text: &str) -> io::Result<()> {
    use std::{fs, io::Write, os::unix::fs::OpenOptionsExt};

    let (draft, directory) = (path.with_added_extension("new"), path.with_file_name("."));
    let write = || {
        fs::create_dir_all(path.parent().unwrap_or(&directory))?;
        let _ = fs::remove_file(&draft);
        let mut file = fs::File::options().write(true).create_new(true).mode(0o600).open(&draft)?;
        file.write_all(text.as_bytes()).and_then(|()| file.sync_all())?;
        fs::rename(&draft, path).and_then(|()| fs::File::open(&directory)?.sync_all())
    };
    write().map_err(|error: io::Error| {
        io::Error::other(format!("cannot write {}: {error}", path.display()))
    })
}
