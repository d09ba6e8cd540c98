//! The fleet's certificate authority, and the key with which a controller renews the nodes' certificates.
//!
//! `authority.pem` has the authority's key and certificate. While it replaces another, that one's
//! certificate follows, and one by which that vouches for the new.

use std::{
    fs,
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, ensure};
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa,
    Issuer, KeyPair, SanType, SubjectPublicKeyInfo,
};
use segue_api::{Name, unix_micros};
use segue_transport::{
    identity::{
        AUTHORITY, CertificateStatus, Credential, Facts, Holder, Identity, RENEWER, Serial, pem,
        replace_secret,
    },
    renewal::RenewalRequest,
    tls::{CONTROLLER_NAME, TENANT_NAME},
};
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};

const FILE: &str = "authority.pem";
const YEAR_S: u32 = 365 * 86_400;
const AUTHORITY_LIFE_S: u32 = 20 * YEAR_S;
/// Nobody renews a controller's but by hand.
const CONTROLLER_LIFE_S: u32 = 5 * YEAR_S;
/// A certificate is valid from this long before it was made, for the clocks that are behind.
const SKEW_S: u64 = 86_400;

struct Authority {
    key: KeyPair,
    /// Its own first.
    certificates: Vec<CertificateDer<'static>>,
}

/// A subject's certificate, which ends by `latest_s`.
fn parameters(unit: &str, name: &str, serial: Serial, latest_s: u64) -> CertificateParams {
    let time = |seconds| rcgen::date_time_ymd(1970, 1, 1) + Duration::from_secs(seconds);
    let (mut parameters, now_s) = (CertificateParams::default(), unix_micros() / 1_000_000);
    parameters.distinguished_name = DistinguishedName::new();
    parameters.distinguished_name.push(DnType::OrganizationalUnitName, unit);
    parameters.distinguished_name.push(DnType::CommonName, name);
    parameters.serial_number = Some(serial.to_bytes().into());
    parameters.not_before = time(now_s - SKEW_S);
    parameters.not_after = time(latest_s.min(now_s + u64::from(serial.life_s)));
    parameters
}

fn from_now(life_s: u32) -> Serial {
    Serial { issued_us: unix_micros(), renewed_us: 0, life_s }
}

fn facts(certificate: &[u8]) -> anyhow::Result<Facts> {
    Facts::of(certificate).context("a certificate is not Segue's")
}

impl Authority {
    fn new(predecessor: Option<&Self>) -> anyhow::Result<Self> {
        let (key, serial) = (KeyPair::generate()?, from_now(AUTHORITY_LIFE_S));
        let name = format!("Segue fleet {:x}", serial.issued_us);
        let mut root = parameters(AUTHORITY, &name, serial, u64::MAX);
        root.is_ca = IsCa::Ca(BasicConstraints::Constrained(1));
        let mut certificates = vec![root.self_signed(&key)?.der().clone()];
        if let Some(old) = predecessor {
            certificates.push(root.signed_by(&key, &old.issuer()?)?.der().clone());
            certificates.push(old.certificates[0].clone());
        }
        Ok(Self { key, certificates })
    }

    fn read(directory: &Path) -> anyhow::Result<Self> {
        let path = directory.join(FILE);
        let read = || {
            let text = fs::read(&path)?;
            let key =
                KeyPair::try_from(&PrivateKeyDer::from_pem_slice(&text).context("it has no key")?)?;
            let certificates =
                CertificateDer::pem_slice_iter(&text).collect::<Result<Vec<_>, _>>()?;
            ensure!(!certificates.is_empty(), "it has no certificate");
            Ok(Self { key, certificates })
        };
        read().with_context(|| format!("cannot use {}", path.display()))
    }

    fn write(&self, directory: &Path) -> anyhow::Result<PathBuf> {
        let path = directory.join(FILE);
        replace_secret(&path, &(self.key.serialize_pem() + &self.pem()))?;
        Ok(path)
    }

    fn pem(&self) -> String {
        self.certificates.iter().map(|it| pem(it)).collect()
    }

    fn issuer(&self) -> anyhow::Result<Issuer<'static, &KeyPair>> {
        Ok(Issuer::from_ca_cert_der(&self.certificates[0], &self.key)?)
    }

    fn identity(&self, holder: Holder, name: &Name, life_s: Option<u32>) -> anyhow::Result<String> {
        use ExtendedKeyUsagePurpose::{ClientAuth, ServerAuth};

        let usual = if holder == Holder::Controller { CONTROLLER_LIFE_S } else { YEAR_S };
        let (serial, issuer) = (from_now(life_s.unwrap_or(usual)), self.issuer()?);
        let latest_s = facts(&self.certificates[0])?.expires_s;
        let certify = |parameters: CertificateParams| {
            let key = KeyPair::generate()?;
            anyhow::Ok(key.serialize_pem() + &parameters.signed_by(&key, &issuer)?.pem())
        };
        let mut own = parameters(&holder.to_string(), name.as_str(), serial, latest_s);
        own.extended_key_usages = vec![ClientAuth];
        if let Holder::Controller | Holder::Tenant = holder {
            let server = if holder == Holder::Tenant { TENANT_NAME } else { CONTROLLER_NAME };
            own.subject_alt_names = vec![SanType::DnsName(server.try_into()?)];
            own.extended_key_usages.push(ServerAuth);
        }
        let mut text = certify(own)? + &self.pem();
        if holder == Holder::Controller {
            let mut renewer = parameters(RENEWER, name.as_str(), from_now(serial.life_s), latest_s);
            renewer.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
            text += &certify(renewer)?;
        }
        Ok(text)
    }
}

/// Writes `directory/NAME.pem` for each holder, and the authority first if there is none yet.
/// A file is overwritten only `again`.
pub fn issue(
    directory: &Path,
    holders: &[(Holder, Name)],
    life_s: Option<u32>,
    again: bool,
) -> anyhow::Result<Vec<PathBuf>> {
    let paths: Vec<_> =
        holders.iter().map(|(_, name)| directory.join(format!("{name}.pem"))).collect();
    let authority = directory.join(FILE);
    for (index, path) in paths.iter().enumerate() {
        let is_twice = *path == authority || paths[..index].contains(path);
        ensure!(!is_twice, "{} is taken; choose another name", path.display());
        ensure!(
            again || !path.exists(),
            "{} is taken; choose another name, or give --again",
            path.display()
        );
    }
    if !authority.exists() {
        ensure!(!again, "there is no {}", authority.display());
        let created = fs::DirBuilder::new().recursive(true).mode(0o700).create(directory);
        created.with_context(|| format!("cannot create {}", directory.display()))?;
        Authority::new(None)?.write(directory)?;
    }
    let authority = Authority::read(directory)?;
    for ((holder, name), path) in holders.iter().zip(&paths) {
        replace_secret(path, &authority.identity(*holder, name, life_s)?)?;
    }
    Ok(paths)
}

/// Identities that are issued from now on are the new authority's, and trust the old one too.
pub fn replace_authority(directory: &Path) -> anyhow::Result<PathBuf> {
    let old = Authority::read(directory)?;
    ensure!(
        old.certificates.len() == 1,
        "the authority has been replaced already; finish that with `segue certs retire-authority`"
    );
    Authority::new(Some(&old))?.write(directory)
}

/// And from now on they trust only the new one.
pub fn retire_authority(directory: &Path) -> anyhow::Result<PathBuf> {
    let mut authority = Authority::read(directory)?;
    ensure!(authority.certificates.len() > 1, "there is no old authority to retire");
    authority.certificates.truncate(1);
    authority.write(directory)
}

/// The node's new certificates, if half of the life of its own has passed or the authorities have changed.
pub(crate) fn renew(
    controller: &Identity,
    node: &Credential,
    request: &RenewalRequest,
) -> anyhow::Result<Option<String>> {
    let is_released = node.serial.life_s == 0;
    let (life_s, now_us) = (if is_released { YEAR_S } else { node.serial.life_s }, unix_micros());
    let is_old = node.expires_s.saturating_sub(now_us / 1_000_000) <= u64::from(life_s / 2);
    let Some((key, certificate)) = &controller.renewer else {
        ensure!(!is_old, "the controller's identity is from 0.1 and cannot renew; issue it again");
        return Ok(None);
    };
    let latest_s = facts(certificate)?.expires_s;
    let is_current =
        request.trust == controller.trust() && node.authority == controller.credential.authority;
    if is_current && !is_released && !(is_old && latest_s > node.expires_s) {
        return Ok(None);
    }
    let renewed_us = now_us.max(node.serial.renewed_us + 1);
    let serial = Serial { renewed_us, life_s, ..node.serial };
    let mut own = parameters(&node.holder.to_string(), node.name.as_str(), serial, latest_s);
    own.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth];
    let issuer = Issuer::from_ca_cert_der(certificate, KeyPair::try_from(key)?)?;
    let own = own.signed_by(&SubjectPublicKeyInfo::from_pem(&request.public_key)?, &issuer)?;
    let others = controller.chain[1..].iter().chain(&controller.authorities);
    Ok(Some([own.der(), certificate].into_iter().chain(others).map(|it| pem(it)).collect()))
}

/// A controller's own certificate, and those of its authorities.
pub(crate) fn statuses(controller: &Identity) -> Vec<CertificateStatus> {
    let authorities = controller.authorities.iter().filter_map(|it| Facts::of(it));
    let authorities =
        authorities.map(|Facts { unit, name, serial, expires_s, .. }| CertificateStatus {
            name,
            holder: unit,
            authority: None,
            expires_s: Some(expires_s),
            life_s: serial.life_s,
            revoked: false,
        });
    authorities.chain([controller.credential.status()]).collect()
}

#[cfg(test)]
mod tests;
