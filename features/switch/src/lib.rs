//! Virtual OpenFlow switches, of which each host has a clone, and the move of a whole network.

#![forbid(unsafe_code)]

pub mod api;
pub mod cli;
mod controller;
pub mod datapath;
pub mod drops;
mod lapses;
pub mod messages;
mod nodes;
pub mod openflow;
mod service;

pub use self::{controller::Controller, service::Clones};
