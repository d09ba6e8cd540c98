//! Security groups: stateful rules on each NIC, whose connections move with the VM.

pub mod api;
pub mod cli;
mod controller;
mod datapath;
pub mod drops;
pub mod messages;
pub mod rules;
mod service;
pub mod tracker;

pub use self::{
    controller::Controller,
    service::{SecurityGroups, Settings},
};
