//! LISP's control messages (RFC 9301), and Change Priority.

mod auth;
mod change;
mod message;
mod record;
#[cfg(test)]
mod tests;

pub use self::{
    auth::{Algorithm, Seal},
    change::{Change, ChangeKind},
    message::{Message, Request},
    record::{Action, Malformed, Mapping},
};
