//! OpenFlow 1.3 without I/O: the [`wire`] format, the [`Rule`]s that hosts get, and the
//! [`Ensemble`], which shows a tenant one switch where there are several clones.
//!
//! Section numbers are those of the OpenFlow Switch Specification 1.3.5.
#![forbid(unsafe_code)]

mod action;
pub mod ensemble;
mod field;
mod pattern;
mod rule;
pub mod wire;

pub use self::{
    action::{Action, Instructions, port},
    ensemble::Ensemble,
    field::{Field, Key},
    pattern::Pattern,
    rule::Rule,
};
