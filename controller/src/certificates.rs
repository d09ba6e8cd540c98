//! The fleet's certificate authority. A certificate's common name is its holder's name, and its
//! organisational unit says what the holder may do.

use std::{
    fs::{self, File},
    io::Write,
    os::unix::fs::{DirBuilderExt, OpenOptionsExt},
    path::{Path, PathBuf},
};

use anyhow::Context;
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa,
    Issuer, KeyPair,
};
use segue_api::{Name, tls::CONTROLLER_NAME};

const AUTHORITY: &str = "authority.pem";
const CERTIFICATE_BEGINS: &str = "-----BEGIN CERTIFICATE-----";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Holder {
    Controller,
    /// May be that host, and nothing else.
    Host,
    Gateway,
    /// May use the whole API, but not be a node.
    Admin,
    /// The controllers of another site, who may move VMs to and from this one.
    Site,
}

impl Holder {
    fn as_str(self) -> &'static str {
        match self {
            Self::Controller => "controller",
            Self::Host => "host",
            Self::Gateway => "gateway",
            Self::Admin => "admin",
            Self::Site => "site",
        }
    }
}

/// Writes `directory/NAME.pem` for each holder, and the authority first if there is none yet.
/// No file is ever overwritten.
pub fn issue(directory: &Path, holders: &[(Holder, Name)]) -> anyhow::Result<Vec<PathBuf>> {
    let paths: Vec<_> =
        holders.iter().map(|(_, name)| directory.join(format!("{name}.pem"))).collect();
    let authority = directory.join(AUTHORITY);
    for (index, path) in paths.iter().enumerate() {
        let taken = path.exists() || *path == authority || paths[..index].contains(path);
        anyhow::ensure!(
            !taken,
            "{} is taken; choose another name, or remove the file",
            path.display()
        );
    }
    fs::DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(directory)
        .with_context(|| format!("cannot create {}", directory.display()))?;
    if !authority.exists() {
        let (key, mut root) = (KeyPair::generate()?, parameters("Segue fleet", "authority"));
        root.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        write_secret(&authority, &(key.serialize_pem() + &root.self_signed(&key)?.pem()))?;
    }

    let read = || {
        let pem = fs::read_to_string(&authority)?;
        let (key, root) =
            pem.split_at(pem.find(CERTIFICATE_BEGINS).context("it has no certificate")?);
        anyhow::Ok((Issuer::from_ca_cert_pem(root, KeyPair::from_pem(key)?)?, root.to_owned()))
    };
    let (issuer, root) = read().with_context(|| format!("cannot use {}", authority.display()))?;
    for ((holder, name), path) in holders.iter().zip(&paths) {
        let (key, mut leaf) = (KeyPair::generate()?, parameters(name.as_str(), holder.as_str()));
        if *holder == Holder::Controller {
            leaf.subject_alt_names = vec![rcgen::SanType::DnsName(CONTROLLER_NAME.try_into()?)];
            leaf.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
        } else {
            leaf.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth];
        }
        write_secret(path, &(key.serialize_pem() + &leaf.signed_by(&key, &issuer)?.pem() + &root))?;
    }
    Ok(paths)
}

fn parameters(name: &str, unit: &str) -> CertificateParams {
    let mut parameters = CertificateParams::default();
    parameters.distinguished_name = DistinguishedName::new();
    parameters.distinguished_name.push(DnType::OrganizationalUnitName, unit);
    parameters.distinguished_name.push(DnType::CommonName, name);
    parameters
}

fn write_secret(path: &Path, pem: &str) -> anyhow::Result<()> {
    let file = File::options().write(true).create_new(true).mode(0o600).open(path);
    file.and_then(|mut file| file.write_all(pem.as_bytes()))
        .with_context(|| format!("cannot write {}", path.display()))
}

/// Who a verified certificate belongs to.
pub(crate) fn holder(certificate: &[u8]) -> Option<(Holder, Name)> {
    let (_, parsed) = x509_parser::parse_x509_certificate(certificate).ok()?;
    let unit = parsed.subject().iter_organizational_unit().next()?.as_str().ok()?;
    let holder = [Holder::Host, Holder::Gateway, Holder::Admin, Holder::Site]
        .into_iter()
        .find(|holder| holder.as_str() == unit)?;
    Some((holder, parsed.subject().iter_common_name().next()?.as_str().ok()?.parse().ok()?))
}
