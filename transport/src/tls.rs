//! Mutual TLS with an [`Identity`].

use std::{io, sync::Arc};

use tokio_rustls::{
    TlsAcceptor, TlsConnector,
    rustls::{
        ClientConfig, RootCertStore, ServerConfig,
        crypto::{CryptoProvider, ring},
        server::WebPkiClientVerifier,
    },
};

use crate::identity::Identity;

/// The name in every controller's certificate, and in no other. So a controller can be dialled at
/// any address, and a host cannot pose as one.
pub const CONTROLLER_NAME: &str = "controller.segue.invalid";
/// The same for the tenants' OpenFlow controllers, which their common names tell apart.
pub const TENANT_NAME: &str = "tenant.segue.invalid";

#[expect(
    deprecated,
    reason = "the other provider adds only post-quantum key exchange, and a large C build"
)]
pub(crate) fn provider() -> Arc<CryptoProvider> {
    Arc::new(ring::default_provider())
}

fn roots(identity: &Identity) -> RootCertStore {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(identity.authorities.iter().cloned());
    roots
}

pub fn connector(identity: &Identity) -> io::Result<TlsConnector> {
    let config = ClientConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .and_then(|builder| {
            let builder = builder.with_root_certificates(roots(identity));
            builder.with_client_auth_cert(identity.chain.clone(), identity.key.clone_key())
        });
    Ok(Arc::new(config.map_err(io::Error::other)?).into())
}

/// Accepts only clients with a certificate from one of the same authorities.
pub fn acceptor(identity: &Identity) -> io::Result<TlsAcceptor> {
    let verifier =
        WebPkiClientVerifier::builder_with_provider(Arc::new(roots(identity)), provider());
    let verifier = verifier.build().map_err(io::Error::other)?;
    let config = ServerConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .and_then(|builder| {
            let builder = builder.with_client_cert_verifier(verifier);
            builder.with_single_cert(identity.chain.clone(), identity.key.clone_key())
        });
    Ok(Arc::new(config.map_err(io::Error::other)?).into())
}
