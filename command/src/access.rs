//! The flags that many commands have: for reaching the controller or a forwarder, and for placing a guest.

use std::path::PathBuf;

use clap::Args;
use segue_api::Name;
use segue_transport::{
    client::{Client, Endpoint},
    socket,
};

#[derive(Args)]
pub struct Controller {
    /// The controllers, separated by commas: paths of sockets, or https://HOST:PORT
    #[arg(long, help_heading = crate::SHARED, global = true, env = "SEGUE_CONTROLLER", value_name = "ADDRESS", value_delimiter = ',', default_value = socket::CONTROLLER)]
    controller: Vec<Endpoint>,
    /// An administrator's or a reader's identity, for https
    #[arg(long, help_heading = crate::SHARED, global = true, env = "SEGUE_IDENTITY", value_name = "FILE")]
    identity: Option<PathBuf>,
}

impl Controller {
    pub fn client(self) -> anyhow::Result<Client> {
        Ok(Client::new(self.controller, self.identity.as_deref())?)
    }
}

#[derive(Args)]
pub struct Forwarder {
    /// The host's or gateway's socket
    #[arg(long, help_heading = crate::SHARED, global = true, env = "SEGUE_SOCKET", value_name = "PATH", default_value = socket::FORWARDER)]
    socket: PathBuf,
}

impl Forwarder {
    pub fn client(self) -> Client {
        Client::local(self.socket)
    }
}

#[derive(Args)]
pub struct Placing {
    /// Where it will start; needed only if that host listens on its sockets
    #[arg(long)]
    pub host: Option<Name>,
    /// What it takes of a host's capacity; with 0, the memory that its QEMU has
    #[arg(long, value_name = "N", default_value_t = 0)]
    pub memory_mib: u32,
    /// A drain keeps those of one group, such as a primary and its backup, on different hosts
    #[arg(long)]
    pub group: Option<Name>,
}
