//! The features that this program has. A host's and a gateway's are also listed in their own crates.

use clap::Subcommand;
use segue_api::{DrainStep, Move, MoveRequest, Transfer};
use segue_command::output::Output;
use segue_transport::client::{self, Client};

macro_rules! features {
    ($($name:ident: $feature:ident,)*) => {
        pub const CONTROLLER: segue_controller::Features = &[$(&$feature::Controller),*];

        #[derive(Subcommand)]
        pub enum Command {
            $(#[command(flatten)] $name($feature::cli::Command),)*
        }

        #[derive(Subcommand)]
        pub enum Topic {
            $(#[command(flatten)] $name($feature::cli::Topic),)*
        }

        pub async fn run(command: Command, output: Output) -> anyhow::Result<()> {
            match command {
                $(Command::$name(own) => $feature::cli::run(own, output).await,)*
            }
        }

        pub async fn show(topic: Topic, daemon: &Client, output: Output) -> anyhow::Result<()> {
            match topic {
                $(Topic::$name(own) => $feature::cli::show(own, daemon, output).await,)*
            }
        }
    };
}

features! {
    Switch: segue_switch,
    Router: segue_router,
    Bgp: segue_bgp,
    Lisp: segue_lisp,
}

/// Begins one step of a plan.
pub async fn start_step(
    client: &Client,
    DrainStep { subject, to }: DrainStep,
    transfer: Transfer,
) -> client::Result<Move> {
    let name = subject.name().clone();
    match subject {
        segue_api::Subject::Session(_) => segue_bgp::cli::graft_to(client, name, to).await,
        _ => client.start_move(&MoveRequest { transfer, ..MoveRequest::new(name, to) }).await,
    }
}
