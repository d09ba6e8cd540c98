//! `segue security-group`.

mod check;
mod show;

use clap::{Args, Subcommand};
use segue_api::{
    Name, Prefix,
    security_groups::{Direction, PortRange, Protocol, Rule, SecurityGroup},
};
use segue_command::{
    access::Controller,
    output::{Output, joined, row, table},
};

use self::check::CheckArguments;
pub use self::show::{Topic, show};
use crate::api::{GroupChange, GroupStatus};

const PATH: &str = "/v1/security-groups";

#[derive(Subcommand)]
pub enum Command {
    /// Change the rules that NICs' packets must pass, and ask what they allow
    SecurityGroup(GroupArguments),
}

#[derive(Args)]
pub struct GroupArguments {
    #[command(flatten)]
    at: Controller,
    #[command(subcommand)]
    action: Action,
}

#[derive(Subcommand)]
enum Action {
    /// Add a group. Its members take no connection, and may open any
    Add {
        /// The group's name
        name: Name,
        /// They may open none either, until `allow --egress`
        #[arg(long)]
        no_egress: bool,
    },
    /// List the groups
    List,
    /// Show a group's rules and members
    Show {
        /// The group's name
        name: Name,
    },
    /// Remove a group that is not in use
    Remove {
        /// The group's name
        name: Name,
    },
    /// Add a rule
    Allow(RuleArguments),
    /// Remove a rule, and end the connections that only it allowed
    Revoke(RuleArguments),
    /// Put a NIC in a group
    Attach(MemberArguments),
    /// Take a NIC out of a group. With no group left, it is open
    Detach(MemberArguments),
    /// Say whether the first packet of a connection would pass, without sending it
    Check(CheckArguments),
}

#[derive(Args)]
struct RuleArguments {
    /// The group's name
    name: Name,
    /// For the connections that its members open, not those opened to them. Once a group has such a rule, only those count
    #[arg(long)]
    egress: bool,
    /// tcp, udp, sctp, icmp, icmp6 or a number [default: any]
    #[arg(long)]
    protocol: Option<Protocol>,
    /// Destination ports, such as 22,8000-8099 [default: any]
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    ports: Option<Vec<PortRange>>,
    /// ICMP types [default: any]
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    types: Option<Vec<u8>>,
    /// The other end's addresses [default: any]
    #[arg(long)]
    prefix: Option<Prefix>,
    /// The other end is a member of this group
    #[arg(long, conflicts_with = "prefix")]
    group: Option<Name>,
}

#[derive(Args)]
struct MemberArguments {
    /// The group's name
    name: Name,
    /// A VM's name, or VM@NIC
    nic: Name,
}

impl RuleArguments {
    fn split(self) -> (Name, Direction, Rule) {
        let Self { name, egress, protocol, ports, types, prefix, group } = self;
        (
            name,
            if egress { Direction::Egress } else { Direction::Ingress },
            Rule { protocol, ports, types, prefix, group },
        )
    }
}

pub async fn run(
    Command::SecurityGroup(GroupArguments { at, action }): Command,
    output: Output,
) -> anyhow::Result<()> {
    let client = at.client()?;
    let change = async |name: Name, change| client.patch(&format!("{PATH}/{name}"), &change).await;
    let status: GroupStatus = match action {
        Action::Add { name, no_egress } => {
            client
                .post(
                    PATH,
                    &SecurityGroup { name, ingress: Vec::new(), egress: no_egress.then(Vec::new) },
                )
                .await?
        }
        Action::List => {
            let groups: Vec<GroupStatus> = client.get(PATH).await?;
            return output
                .result(&serde_json::json!({"security_groups": groups}), || list(&groups));
        }
        Action::Show { name } => client.get(&format!("{PATH}/{name}")).await?,
        Action::Remove { name } => {
            let removed: GroupStatus = client.delete(&format!("{PATH}/{name}")).await?;
            return output.result(&removed, || format!("Removed {name}"));
        }
        Action::Allow(arguments) => {
            let (name, direction, rule) = arguments.split();
            change(name, GroupChange::Allow { direction, rule }).await?
        }
        Action::Revoke(arguments) => {
            let (name, direction, rule) = arguments.split();
            change(name, GroupChange::Revoke { direction, rule }).await?
        }
        Action::Attach(MemberArguments { name, nic }) => {
            change(name, GroupChange::Attach { nic }).await?
        }
        Action::Detach(MemberArguments { name, nic }) => {
            change(name, GroupChange::Detach { nic }).await?
        }
        Action::Check(arguments) => {
            return check::run(arguments, client.vms().await?, client.get(PATH).await?, output);
        }
    };
    output.result(&status, || describe(&status))
}

fn list(groups: &[GroupStatus]) -> String {
    let rows = groups.iter().map(|GroupStatus { group, members }| {
        row![
            group.name,
            group.ingress.len(),
            joined(group.egress.as_ref().map(Vec::len), "open"),
            members.len()
        ]
    });
    table(["name", "ingress rules", "egress rules", "members"], rows)
}

fn describe(GroupStatus { group, members }: &GroupStatus) -> String {
    let rows = Direction::BOTH.into_iter().flat_map(|direction| match group.rules(direction) {
        [] => vec![row![direction, "-", "nothing"]],
        rules => (1..).zip(rules).map(|(number, rule)| row![direction, number, rule]).collect(),
    });
    format!(
        "{}\n\nMembers of {}: {}",
        table(["direction", "rule", "allows"], rows),
        group.name,
        joined(members, "none")
    )
}
