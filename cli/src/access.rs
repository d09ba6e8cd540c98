//! Reaching the controller or a forwarder, and `segue certs`.

use std::path::PathBuf;

use clap::{ArgGroup, Args};
use segue_api::{
    Name,
    client::{Client, Endpoint},
    socket,
};
use segue_controller::certificates::{self, Holder};

use crate::output::Output;

#[derive(Args)]
pub struct Controller {
    /// The controllers, separated by commas: paths of sockets, or https://HOST:PORT
    #[arg(long, global = true, env = "SEGUE_CONTROLLER", value_name = "ADDRESS", value_delimiter = ',', default_value = socket::CONTROLLER)]
    controller: Vec<Endpoint>,
    /// An administrator's identity, for https
    #[arg(long, global = true, env = "SEGUE_IDENTITY", value_name = "FILE")]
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
    #[arg(long, env = "SEGUE_SOCKET", value_name = "PATH", default_value = socket::FORWARDER)]
    socket: PathBuf,
}

impl Forwarder {
    pub fn client(self) -> Client {
        Client::local(self.socket)
    }
}

#[derive(Args)]
#[command(group(ArgGroup::new("holders").required(true).multiple(true)))]
pub struct CertsArguments {
    /// Gets authority.pem, which is to be kept secret, and NAME.pem for each holder
    directory: PathBuf,
    #[arg(long, group = "holders", value_name = "NAMES", value_delimiter = ',')]
    controller: Vec<Name>,
    #[arg(long, group = "holders", value_name = "NAMES", value_delimiter = ',')]
    host: Vec<Name>,
    #[arg(long, group = "holders", value_name = "NAMES", value_delimiter = ',')]
    gateway: Vec<Name>,
    /// People and programs that may use the API
    #[arg(long, group = "holders", value_name = "NAMES", value_delimiter = ',')]
    admin: Vec<Name>,
    /// Other sites, whose controllers pair with this one's
    #[arg(long, group = "holders", value_name = "NAMES", value_delimiter = ',')]
    site: Vec<Name>,
}

pub fn certs(
    CertsArguments { directory, controller, host, gateway, admin, site }: CertsArguments,
    output: Output,
) -> anyhow::Result<()> {
    let kinds = [
        (Holder::Controller, controller),
        (Holder::Host, host),
        (Holder::Gateway, gateway),
        (Holder::Admin, admin),
        (Holder::Site, site),
    ];
    let holders: Vec<_> = kinds
        .into_iter()
        .flat_map(|(kind, names)| names.into_iter().map(move |name| (kind, name)))
        .collect();
    let files = certificates::issue(&directory, &holders)?;
    output.result(&serde_json::json!({"files": files}), || {
        files.iter().map(|file| file.display().to_string()).collect::<Vec<_>>().join("\n")
    })
}
