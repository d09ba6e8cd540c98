//! A node's identity: the file that it was given, or the one that it has since got from a controller.

use std::{fs, io, path::PathBuf};

use rcgen::KeyPair;
use serde::{Deserialize, Serialize};

use crate::{
    client::Client,
    identity::{Identity, fingerprint, replace_secret},
};

/// The body of `POST /v1/renewal`. The answer is the new certificates in PEM, or null if none is due.
#[derive(Serialize, Deserialize)]
pub struct RenewalRequest {
    /// In PEM.
    pub public_key: String,
    /// As [`Identity::trust`] gives it.
    pub trust: String,
}

#[derive(Clone)]
pub struct NodeIdentity {
    pub given: PathBuf,
    /// Its first line names the certificate that it follows from, so a new given file makes it void.
    pub renewed: PathBuf,
}

fn first_line(given: &Identity) -> String {
    format!("Renews {}\n", fingerprint(&given.chain[0]))
}

impl NodeIdentity {
    pub fn current(&self) -> io::Result<Identity> {
        let given = Identity::read(&self.given)?;
        match fs::read(&self.renewed) {
            Ok(pem) if pem.starts_with(first_line(&given).as_bytes()) => {
                Identity::read(&self.renewed)
            }
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
                Identity::read(&self.renewed)
            }
            _ => Ok(given),
        }
    }

    /// Gets a new key certified, if the controller finds that due. True if it has.
    pub async fn renew(&self, controller: &Client) -> io::Result<bool> {
        let (given, key) =
            (Identity::read(&self.given)?, KeyPair::generate().map_err(io::Error::other)?);
        let request =
            RenewalRequest { public_key: key.public_key_pem(), trust: self.current()?.trust() };
        let answer = controller.post::<Option<String>>("/v1/renewal", &request).await;
        let Some(certificates) = answer.map_err(io::Error::other)? else { return Ok(false) };
        let pem = first_line(&given) + &key.serialize_pem() + &certificates;
        Identity::parse(pem.as_bytes())?;
        let path = self.renewed.clone();
        tokio::task::spawn_blocking(move || replace_secret(&path, &pem)).await?.map(|()| true)
    }
}
