//! The one connection over which a move's state passes from node to node.
//!
//! It is TLS 1.3 with raw public keys (RFC 7250). Both ends derive both keys from a token, which the
//! target has made for this move and which the source has got through the controller.

use std::{collections::VecDeque, io, sync::Arc};

use ring::hmac;
use segue_api::Invitation;
use tokio::{
    net::{TcpListener, TcpStream},
    task::JoinSet,
};
use tokio_rustls::{
    TlsAcceptor, TlsConnector, TlsStream,
    rustls::{
        self, CertificateError, ClientConfig, ClientConnection, Connection, DigitallySignedStruct,
        DistinguishedName, ServerConfig, ServerConnection, SignatureScheme,
        client::{
            AlwaysResolvesClientRawPublicKeys,
            danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
        },
        crypto::verify_tls13_signature_with_raw_key,
        pki_types::{CertificateDer, PrivatePkcs8KeyDer, ServerName, UnixTime},
        server::{
            AlwaysResolvesServerRawPublicKeys,
            danger::{ClientCertVerified, ClientCertVerifier},
        },
        sign::CertifiedKey,
        version::TLS13,
    },
};

use crate::tls::provider;

/// What comes before the seed of an Ed25519 key in PKCS #8 (RFC 8410, section 7).
const KEY_HEADER: [u8; 16] = [48, 46, 2, 1, 0, 48, 5, 6, 3, 43, 101, 112, 4, 34, 4, 32];

/// Either end of the connection that an invitation is for.
#[derive(Clone, Copy)]
pub struct Rendezvous(pub Invitation);

impl Rendezvous {
    /// How many connections may be proving themselves. A further one pushes the oldest out.
    pub const MAX_CALLERS: usize = 32;

    pub async fn dial(self, stream: TcpStream) -> io::Result<TlsStream<TcpStream>> {
        stream.set_nodelay(true)?;
        let connector = TlsConnector::from(self.of_source().map_err(io::Error::other)?);
        Ok(connector.connect(self.name(), stream).await?.into())
    }

    /// Returns the next connection that is the source's.
    pub async fn accept(self, listener: &TcpListener) -> io::Result<TlsStream<TcpStream>> {
        let acceptor = TlsAcceptor::from(self.of_target().map_err(io::Error::other)?);
        let (mut callers, mut by_age) = (JoinSet::new(), VecDeque::new());
        loop {
            tokio::select! {
                Some(ended) = callers.join_next() => if let Ok(Ok(stream)) = ended {
                    return Ok(TlsStream::Server(stream));
                },
                accepted = listener.accept() => {
                    let (stream, _) = accepted?;
                    let _ = stream.set_nodelay(true);
                    by_age.push_back(callers.spawn(acceptor.accept(stream)));
                    if by_age.len() > Self::MAX_CALLERS && let Some(oldest) = by_age.pop_front() {
                        oldest.abort();
                    }
                }
            }
        }
    }

    /// The source's end, for a caller that does its own I/O.
    pub fn source(&self) -> Result<Connection, rustls::Error> {
        Ok(ClientConnection::new(self.of_source()?, self.name())?.into())
    }

    pub fn target(&self) -> Result<Connection, rustls::Error> {
        Ok(ServerConnection::new(self.of_target()?)?.into())
    }

    fn name(&self) -> ServerName<'static> {
        (*self.0.address.ip()).into()
    }

    fn key(&self, end: &str) -> Result<Arc<CertifiedKey>, rustls::Error> {
        let seed = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &self.0.token.0), end.as_bytes());
        let private = PrivatePkcs8KeyDer::from([&KEY_HEADER, seed.as_ref()].concat());
        let key = provider().key_provider.load_private_key(private.into())?;
        let public = key.public_key().ok_or(CertificateError::BadEncoding)?.to_vec();
        Ok(Arc::new(CertifiedKey::new(vec![public.into()], key)))
    }

    fn pin(&self, end: &str) -> Result<Arc<Pinned>, rustls::Error> {
        Ok(Arc::new(Pinned(self.key(end)?.end_entity_cert()?.clone().into_owned())))
    }

    fn of_source(&self) -> Result<Arc<ClientConfig>, rustls::Error> {
        let own = Arc::new(AlwaysResolvesClientRawPublicKeys::new(self.key("source")?));
        let builder =
            ClientConfig::builder_with_provider(provider()).with_protocol_versions(&[&TLS13])?;
        let builder = builder.dangerous().with_custom_certificate_verifier(self.pin("target")?);
        Ok(Arc::new(builder.with_client_cert_resolver(own)))
    }

    fn of_target(&self) -> Result<Arc<ServerConfig>, rustls::Error> {
        let own = Arc::new(AlwaysResolvesServerRawPublicKeys::new(self.key("target")?));
        let builder =
            ServerConfig::builder_with_provider(provider()).with_protocol_versions(&[&TLS13])?;
        let mut config =
            builder.with_client_cert_verifier(self.pin("source")?).with_cert_resolver(own);
        config.send_tls13_tickets = 0;
        Ok(Arc::new(config))
    }
}

/// The only public key that the other end may have.
#[derive(Debug)]
struct Pinned(CertificateDer<'static>);

impl Pinned {
    fn require(&self, given: &CertificateDer<'_>) -> Result<(), rustls::Error> {
        if *given == self.0 { Ok(()) } else { Err(CertificateError::UnknownIssuer.into()) }
    }
}

/// rustls has a trait for each end, with these methods in both.
macro_rules! verify_signatures {
    () => {
        fn verify_tls12_signature(
            &self,
            _: &[u8],
            _: &CertificateDer<'_>,
            _: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, rustls::Error> {
            Err(rustls::PeerIncompatible::Tls12NotOffered.into())
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            _: &CertificateDer<'_>,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, rustls::Error> {
            let algorithms = provider().signature_verification_algorithms;
            verify_tls13_signature_with_raw_key(message, &self.0[..].into(), signature, &algorithms)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            vec![SignatureScheme::ED25519]
        }

        fn requires_raw_public_keys(&self) -> bool {
            true
        }
    };
}

impl ServerCertVerifier for Pinned {
    fn verify_server_cert(
        &self,
        given: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        self.require(given).map(|()| ServerCertVerified::assertion())
    }

    verify_signatures!();
}

impl ClientCertVerifier for Pinned {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        given: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: UnixTime,
    ) -> Result<ClientCertVerified, rustls::Error> {
        self.require(given).map(|()| ClientCertVerified::assertion())
    }

    verify_signatures!();
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    use super::*;

    #[tokio::test]
    async fn only_the_invited_get_in_and_strangers_keep_nobody_out() {
        let listener = TcpListener::bind("[::1]:0").await.unwrap();
        let invite = || {
            Invitation::new(std::net::Ipv6Addr::LOCALHOST, listener.local_addr().unwrap().port())
        };
        let (own, other) = (invite().unwrap(), invite().unwrap());
        let connect = async || TcpStream::connect(own.address).await.unwrap();
        let callers = async {
            let mut silent = Vec::new();
            for _ in 0..2 * Rendezvous::MAX_CALLERS {
                silent.push(connect().await);
            }
            connect().await.write_all(&own.token.0).await.unwrap();
            assert!(Rendezvous(other).dial(connect().await).await.is_err());
            let mut source = Rendezvous(own).dial(connect().await).await.unwrap();
            source.write_all(b"state").await.unwrap();
            source.shutdown().await.unwrap();
            (silent, source)
        };
        let (accepted, _open) = tokio::join!(Rendezvous(own).accept(&listener), callers);
        let mut said = String::new();
        accepted.unwrap().read_to_string(&mut said).await.unwrap();
        assert_eq!(said, "state");
    }
}
