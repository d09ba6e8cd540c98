use segue_transport::tls;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::*;

fn issued(directory: &Path, holder: Holder, name: &str) -> Identity {
    let again = directory.join(FILE).exists();
    let files = issue(directory, &[(holder, name.parse().unwrap())], None, again).unwrap();
    Identity::read(&files[0]).unwrap()
}

/// Who the controller takes the client for, if each accepts the other.
async fn handshake(client: &Identity, controller: &Identity) -> Option<Credential> {
    let (near, far) = tokio::io::duplex(1 << 16);
    let dial = async {
        let name = CONTROLLER_NAME.try_into().unwrap();
        tls::connector(client).unwrap().connect(name, near).await?.read_u8().await
    };
    let accept = async {
        let mut stream = tls::acceptor(controller).unwrap().accept(far).await.ok()?;
        stream.write_u8(1).await.ok()?;
        Credential::of(stream.get_ref().1.peer_certificates()?)
    };
    let (dialled, credential) = tokio::join!(dial, accept);
    dialled.ok().and(credential)
}

fn renewed(node: &Identity, controller: &Identity) -> Option<Identity> {
    let key = KeyPair::generate().unwrap();
    let request = RenewalRequest { public_key: key.public_key_pem(), trust: node.trust() };
    let certificates = renew(controller, &node.credential, &request).unwrap()?;
    Some(Identity::parse((key.serialize_pem() + &certificates).as_bytes()).unwrap())
}

/// An authority and a host's identity, made as 0.1 made them.
fn as_released(directory: &Path) -> Identity {
    let plain = |unit, name| {
        let mut parameters = CertificateParams::default();
        parameters.distinguished_name = DistinguishedName::new();
        parameters.distinguished_name.push(DnType::OrganizationalUnitName, unit);
        parameters.distinguished_name.push(DnType::CommonName, name);
        (KeyPair::generate().unwrap(), parameters)
    };
    let ((key, mut root), (own_key, mut own)) =
        (plain("authority", "Segue fleet"), plain("host", "h"));
    root.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    own.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth];
    let root_pem = root.self_signed(&key).unwrap().pem();
    fs::write(directory.join(FILE), key.serialize_pem() + &root_pem).unwrap();
    let own = own.signed_by(&own_key, &Issuer::new(root, key)).unwrap();
    Identity::parse((own_key.serialize_pem() + &own.pem() + &root_pem).as_bytes()).unwrap()
}

#[tokio::test]
async fn a_released_certificate_works_is_renewed_and_follows_a_new_authority() {
    let directory = tempfile::tempdir().unwrap();
    let directory = directory.path();
    let (released, first) = (as_released(directory), issued(directory, Holder::Controller, "c"));
    assert_eq!(handshake(&released, &first).await.unwrap().serial, Serial::default());
    let host = renewed(&released, &first).unwrap();
    let credential = handshake(&host, &first).await.unwrap();
    assert_eq!(credential.status().fate().replace("365", "364"), "expires in 364 days");
    assert!(credential.serial > Serial::default() && renewed(&host, &first).is_none());

    replace_authority(directory).unwrap();
    assert!(replace_authority(directory).is_err());
    let (admin, second) =
        (issued(directory, Holder::Admin, "a"), issued(directory, Holder::Controller, "c"));
    for (client, controller) in [(&host, &second), (&admin, &first), (&admin, &second)] {
        assert!(handshake(client, controller).await.is_some());
    }
    let moved = renewed(&host, &second).unwrap();

    retire_authority(directory).unwrap();
    let third = issued(directory, Holder::Controller, "c");
    assert!(handshake(&moved, &third).await.is_some() && handshake(&host, &third).await.is_none());
    let last = renewed(&moved, &third).unwrap();
    assert!(handshake(&last, &third).await.is_some() && handshake(&last, &first).await.is_none());
}

#[tokio::test]
async fn a_controllers_key_for_renewals_makes_no_administrator() {
    let directory = tempfile::tempdir().unwrap();
    let controller = issued(directory.path(), Holder::Controller, "c");
    let (renewer_key, renewer) = controller.renewer.as_ref().unwrap();
    let issuer =
        Issuer::from_ca_cert_der(renewer, KeyPair::try_from(renewer_key).unwrap()).unwrap();
    for (unit, is_taken) in [("host", true), ("admin", false)] {
        let key = KeyPair::generate().unwrap();
        let own = parameters(unit, "x", from_now(60), u64::MAX).signed_by(&key, &issuer).unwrap();
        let forged = Identity {
            key: PrivateKeyDer::Pkcs8(key.serialize_der().into()),
            chain: vec![own.der().clone(), renewer.clone()],
            ..issued(directory.path(), Holder::Host, "h")
        };
        assert_eq!(handshake(&forged, &controller).await.is_some(), is_taken, "{unit}");
    }
}
