//! Which certificates still count. One that an authority has signed does until it expires, until its name
//! is revoked, or until a newer one of its holder has been shown.

use segue_api::Name;
use segue_transport::identity::{CertificateStatus, Credential};

use super::{Error, Fleet, Key, stored::IdentityRecord};

const MAX_NAMES: usize = 65_536;

impl IdentityRecord {
    fn is_revoked(&self, credential: &Credential) -> bool {
        self.revoked_us.is_some_and(|revoked_us| credential.serial.issued_us <= revoked_us)
    }

    fn statuses(&self, name: &Name) -> Vec<CertificateStatus> {
        let status =
            |it: &Credential| CertificateStatus { revoked: self.is_revoked(it), ..it.status() };
        let unseen = self.newest.is_empty().then(|| CertificateStatus {
            name: name.to_string(),
            holder: String::new(),
            authority: None,
            expires_s: None,
            life_s: 0,
            revoked: true,
        });
        self.newest.iter().map(status).chain(unseen).collect()
    }
}

impl Fleet {
    /// Call it for each new connection or request.
    pub fn recognise(&mut self, credential: &Credential) -> Result<(), Error> {
        let refuse = |fate| {
            let advice = "`segue certs --again` issues a new one";
            Err(Error::Forbidden(format!("the certificate of {credential} {fate}; {advice}")))
        };
        if credential.expires_s < self.now_us / 1_000_000 {
            return refuse("has expired");
        }
        let record = self.identity_record(&credential.name)?;
        let newest = record.newest.iter().find(|it| it.holder == credential.holder);
        if record.is_revoked(credential) {
            return refuse("has been revoked");
        } else if newest.is_some_and(|newest| newest.serial > credential.serial) {
            return refuse("has been replaced by a newer one");
        } else if newest.is_none_or(|newest| newest.serial < credential.serial) {
            record.newest.retain(|it| it.holder != credential.holder);
            record.newest.push(credential.clone());
            self.dirty.insert(Key::Identity(credential.name.clone()));
        }
        Ok(())
    }

    /// Whether a connection that was made with it may go on. A renewal does not end one.
    pub fn still_recognises(&self, credential: &Credential) -> bool {
        self.identities.get(&credential.name).is_some_and(|record| {
            !record.is_revoked(credential)
                && record.newest.iter().any(|newest| {
                    (newest.holder, newest.serial.issued_us)
                        == (credential.holder, credential.serial.issued_us)
                        && newest.expires_s >= self.now_us / 1_000_000
                })
        })
    }

    /// All that have been issued under this name so far.
    pub fn revoke(&mut self, name: &Name) -> Result<Vec<CertificateStatus>, Error> {
        let now_us = self.now_us;
        let record = self.identity_record(name)?;
        let issued = record.newest.iter().map(|it| it.serial.issued_us);
        record.revoked_us = issued.chain([now_us]).chain(record.revoked_us).max();
        let statuses = record.statuses(name);
        self.dirty.insert(Key::Identity(name.clone()));
        Ok(statuses)
    }

    pub fn certificates(&self) -> impl Iterator<Item = CertificateStatus> {
        self.identities.iter().flat_map(|(name, record)| record.statuses(name))
    }

    fn identity_record(&mut self, name: &Name) -> Result<&mut IdentityRecord, Error> {
        if self.identities.len() >= MAX_NAMES && !self.identities.contains_key(name) {
            return Err(Error::Conflict(format!("the limit is {MAX_NAMES} names of certificates")));
        }
        Ok(self.identities.entry(name.clone()).or_default())
    }
}

#[cfg(test)]
mod tests {
    use segue_transport::identity::{Holder, Serial};

    use super::{
        super::testing::{RELAY, name},
        *,
    };

    fn host(issued_us: u64, renewed_us: u64) -> Credential {
        let serial = Serial { issued_us, renewed_us, life_s: 9 };
        Credential {
            holder: Holder::Host,
            name: name("h"),
            serial,
            expires_s: 9,
            authority: "a".into(),
        }
    }

    #[test]
    fn a_certificate_counts_until_it_is_replaced_revoked_or_old() {
        let mut fleet = Fleet::load(Vec::new(), &[], RELAY, 100).unwrap();
        let refusal = |fleet: &mut Fleet, it| fleet.recognise(&it).unwrap_err().to_string();
        assert_eq!([host(0, 0), host(0, 5)].map(|it| fleet.recognise(&it).is_ok()), [true; 2]);
        assert!(refusal(&mut fleet, host(0, 0)).contains("replaced"));
        assert!(fleet.still_recognises(&host(0, 0)));

        // A thief's renewals do not outrank what the operator issues afterwards.
        fleet.recognise(&host(7, 0)).unwrap();
        assert!(refusal(&mut fleet, host(0, 99)).contains("replaced"));
        assert!(!fleet.still_recognises(&host(0, 5)));

        fleet.revoke(&name("h")).unwrap();
        let stored = fleet.take_output(true).writes.into_iter().map(|(key, it)| (key, it.unwrap()));
        let mut fleet = Fleet::load(stored.collect(), &[], RELAY, 200).unwrap();
        assert!(refusal(&mut fleet, host(7, 150)).contains("revoked"));
        fleet.recognise(&host(101, 0)).unwrap();
        fleet.set_time(10_000_000);
        assert!(refusal(&mut fleet, host(101, 0)).contains("expired"));
        assert!(!fleet.still_recognises(&host(101, 0)));
    }
}
