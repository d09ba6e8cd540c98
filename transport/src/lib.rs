//! How Segue's parts reach each other: Unix sockets, identities and mutual TLS, the HTTP client, the
//! control channel's framing, and pages of metrics.

#![forbid(unsafe_code)]

pub mod client;
pub mod identity;
mod invitation;
mod lines;
pub mod metrics;
mod redial;
pub mod renewal;
pub mod socket;
pub mod tls;

pub use self::{
    invitation::Rendezvous,
    lines::{Lines, write_line},
    redial::Redial,
};

/// Runs a call to the controller, a forwarder or QEMU from synchronous code.
pub fn block_on<F: Future>(future: F) -> F::Output {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    runtime.expect("a runtime needs only a few file descriptors").block_on(future)
}
