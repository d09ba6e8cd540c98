//! LISP: a gateway as an xTR, and the move of a VM between sites. [`wire`] and [`xtr`] have no sockets and
//! no clock; `service` gives them those.

#![forbid(unsafe_code)]

pub mod api;
mod arrival;
pub mod cli;
pub mod config;
mod controller;
pub mod drops;
pub mod mappings;
mod nodes;
pub mod senders;
mod service;
pub mod statement;
pub mod ways;
pub mod wire;
pub mod xtr;

pub use self::{arrival::Arrivals, controller::Controller, service::Lisp};
