//! What the commands of `segue` share, those of features included.

#![forbid(unsafe_code)]

pub mod access;
pub mod follow;
pub mod output;

/// In `--help`, the heading of the flags that many commands have.
pub const SHARED: &str = "Shared options";
