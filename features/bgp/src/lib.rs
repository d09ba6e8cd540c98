//! A gateway's BGP speaker, and the graft of a session to another gateway. [`wire`] and [`speaker`] have
//! no sockets and no clock; `shell` gives them those, on a thread of its own.

#![forbid(unsafe_code)]

pub mod api;
pub mod cli;
mod config;
mod controller;
mod messages;
pub mod path;
mod service;
mod shell;
pub mod speaker;
mod status;
mod table;
pub mod wire;

pub use self::{controller::Controller, service::Bgp};
