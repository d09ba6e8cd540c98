//! `segue certs`.

use std::path::PathBuf;

use clap::{ArgGroup, Args, Subcommand};
use segue_api::Name;
use segue_command::{
    access::Controller,
    output::{Output, joined, row, table},
};
use segue_controller::certificates;
use segue_transport::identity::Holder;
use serde_json::json;

#[derive(Args)]
#[command(args_conflicts_with_subcommands = true, subcommand_negates_reqs = true)]
#[command(group(ArgGroup::new("holders").required(true).multiple(true)))]
pub struct CertsArguments {
    #[command(subcommand)]
    command: Option<CertsCommand>,
    /// Gets authority.pem, which is to be kept secret and off the nodes, and NAME.pem for each holder
    #[arg(required = true)]
    directory: Option<PathBuf>,
    /// Controllers to issue identities for
    #[arg(long = "controller", group = "holders", value_name = "NAMES", value_delimiter = ',')]
    controllers: Vec<Name>,
    /// Hosts to issue identities for, by their node.name
    #[arg(long, group = "holders", value_name = "NAMES", value_delimiter = ',')]
    host: Vec<Name>,
    /// Gateways to issue identities for, by their node.name
    #[arg(long, group = "holders", value_name = "NAMES", value_delimiter = ',')]
    gateway: Vec<Name>,
    /// People and programs that may use the API
    #[arg(long, group = "holders", value_name = "NAMES", value_delimiter = ',')]
    admin: Vec<Name>,
    /// Those that may only read the API and the metrics
    #[arg(long, group = "holders", value_name = "NAMES", value_delimiter = ',')]
    reader: Vec<Name>,
    /// Other sites, whose controllers pair with this one's
    #[arg(long, group = "holders", value_name = "NAMES", value_delimiter = ',')]
    site: Vec<Name>,
    /// Switched networks, for their tenants' OpenFlow controllers
    #[arg(long, group = "holders", value_name = "NETWORKS", value_delimiter = ',')]
    tenant: Vec<Name>,
    /// Such as 90d, 12h or 30s [default: 365d, and 1825d for a controller]
    #[arg(long, value_name = "TIME", value_parser = life)]
    life: Option<u32>,
    /// Replace the files of these names. An old one is void once the new one has been used
    #[arg(long)]
    again: bool,
}

#[derive(Subcommand)]
enum CertsCommand {
    /// List the certificates that the controller has or has been shown, and when each expires
    List(Controller),
    /// Shut out all certificates that have been issued under a name
    Revoke {
        /// The holder's name, as `segue certs list` shows it
        name: Name,
        #[command(flatten)]
        at: Controller,
    },
    /// Make a new authority. What is issued from now on trusts the old one too
    ReplaceAuthority {
        /// The directory that has authority.pem
        directory: PathBuf,
    },
    /// What is issued from now on trusts only the new authority
    RetireAuthority {
        /// The directory that has authority.pem
        directory: PathBuf,
    },
}

fn life(text: &str) -> Result<u32, &'static str> {
    let units = [("d", 86_400), ("h", 3600), ("s", 1)];
    let seconds = units
        .iter()
        .find_map(|(unit, s)| text.strip_suffix(unit)?.parse::<u32>().ok()?.checked_mul(*s));
    seconds.filter(|it| (10..=7300 * 86_400).contains(it)).ok_or("write a time from 10s to 7300d")
}

pub async fn certs(arguments: CertsArguments, output: Output) -> anyhow::Result<()> {
    let written = |file: PathBuf| {
        output.result(&json!({"files": [file]}), || {
            format!(
                "{}\nNow issue the controllers' identities --again and restart them, then all others but the nodes'",
                file.display()
            )
        })
    };
    match arguments.command {
        None => issue(arguments, output),
        Some(CertsCommand::ReplaceAuthority { directory }) => {
            written(certificates::replace_authority(&directory)?)
        }
        Some(CertsCommand::RetireAuthority { directory }) => {
            written(certificates::retire_authority(&directory)?)
        }
        Some(CertsCommand::Revoke { name, at }) => {
            let revoked = at.client()?.revoke(&name).await?;
            output.result(&json!({"certificates": revoked}), || {
                match revoked.iter().all(|it| it.holder.is_empty()) {
                    true => format!("Revoked {name}, which has never connected; is that the name?"),
                    false => format!("Revoked {name}"),
                }
            })
        }
        Some(CertsCommand::List(at)) => {
            let all = at.client()?.certificates().await?;
            output.result(&json!({"certificates": all}), || {
                let rows = all
                    .iter()
                    .map(|it| row![it.name, it.holder, joined(&it.authority, "-"), it.fate()]);
                table(["name", "holder", "authority", "state"], rows)
            })
        }
    }
}

fn issue(arguments: CertsArguments, output: Output) -> anyhow::Result<()> {
    let kinds = [
        (Holder::Controller, arguments.controllers),
        (Holder::Host, arguments.host),
        (Holder::Gateway, arguments.gateway),
        (Holder::Admin, arguments.admin),
        (Holder::Reader, arguments.reader),
        (Holder::Site, arguments.site),
        (Holder::Tenant, arguments.tenant),
    ];
    let holders: Vec<_> = kinds
        .into_iter()
        .flat_map(|(kind, names)| names.into_iter().map(move |name| (kind, name)))
        .collect();
    let directory = arguments.directory.unwrap_or_default();
    let files = certificates::issue(&directory, &holders, arguments.life, arguments.again)?;
    output.result(&json!({"files": files}), || {
        files.iter().map(|file| file.display().to_string()).collect::<Vec<_>>().join("\n")
    })
}
