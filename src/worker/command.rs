//! How another thread reaches a worker: by a command, which gets only the part that it concerns.

use super::Forwarder;
use crate::{
    graph::Graph,
    state::{Feature, Fib, Locations, Ports, Settings, Uplinks, WorkerState},
};

/// Declare one with [`commands!`](crate::commands).
pub trait Command: Send + 'static {
    type Part: Part;
    /// Whatever is costly to free belongs in the reply, so that the caller's thread frees it.
    type Reply: Send + 'static;

    fn run(self, part: &mut Self::Part) -> Self::Reply;
}

/// A part of a worker. Each feature's state is one.
pub trait Part {
    fn of(forwarder: &mut Forwarder) -> &mut Self;
}

impl<F: Feature + Default> Part for F {
    fn of(forwarder: &mut Forwarder) -> &mut Self {
        forwarder.state.features.get_mut()
    }
}

macro_rules! parts {
    ($($part:ty: $($field:ident).*;)*) => {$(
        impl Part for $part {
            fn of(forwarder: &mut Forwarder) -> &mut Self {
                &mut (*forwarder)$(.$field)*
            }
        }
    )*};
}

parts! {
    Fib: state.fib;
    Locations: state.locations;
    Ports: state.ports;
    Settings: state.settings;
    Uplinks: state.uplinks;
    // For a change to several tables that no packet may come between.
    WorkerState: state;
    Graph<WorkerState>: graph;
    // For halting and resuming.
    Forwarder: ;
}

/// Declares commands. Each is written as a function whose first parameter is its [`Part`], and becomes a
/// tuple struct of the other parameters.
#[macro_export]
macro_rules! commands {
    ($(
        $(#[$attribute:meta])*
        $visibility:vis fn $name:ident($part:ident: &mut $kind:ty $(, $field:ident: $type:ty)* $(,)?)
            $(-> $reply:ty)? $body:block
    )*) => {$(
        $crate::commands!(@declare $(#[$attribute])* $visibility $name $($type),*);

        impl $crate::worker::Command for $name {
            type Part = $kind;
            type Reply = $crate::commands!(@reply $($reply)?);

            fn run(self, $part: &mut $kind) -> Self::Reply {
                let $crate::commands!(@fields $name $($field),*) = self;
                $body
            }
        }
    )*};
    (@declare $(#[$attribute:meta])* $visibility:vis $name:ident) => {
        $(#[$attribute])* $visibility struct $name;
    };
    (@declare $(#[$attribute:meta])* $visibility:vis $name:ident $($type:ty),+) => {
        $(#[$attribute])* $visibility struct $name($(pub $type),+);
    };
    (@fields $name:ident) => { $name };
    (@fields $name:ident $($field:ident),+) => { $name($($field),+) };
    (@reply) => { () };
    (@reply $reply:ty) => { $reply };
}
