//! The routes about security groups. `POST /v1/apply` takes whole ones too.

use axum::{
    Json, Router,
    body::Bytes,
    extract::{Path, State},
    routing::get,
};
use segue_api::{
    Declaration, Differences, Name,
    security_groups::{Direction, SecurityGroup},
};
use segue_controller::{
    fleet::{Error, Fleet, removal, some_of},
    http::{Answer, name, parse},
    shell::Shell,
};
use segue_transport::client::Refusal;
use utoipa::OpenApi;

use super::own;
use crate::api::{GroupChange, GroupStatus};

#[derive(OpenApi)]
#[openapi(paths(security_groups, add_group, security_group, change_group, remove_group))]
struct Description;

pub fn api() -> (Router<Shell>, utoipa::openapi::OpenApi) {
    let routes =
        Router::new().route("/v1/security-groups", get(security_groups).post(add_group)).route(
            "/v1/security-groups/{name}",
            get(security_group).patch(change_group).delete(remove_group),
        );
    (routes, Description::openapi())
}

fn status(fleet: &Fleet, name: &Name) -> Result<GroupStatus, Error> {
    let groups = own(fleet);
    let missing = || {
        Error::NotFound(format!(
            "there is no security group called {name} (found: {})",
            some_of(groups.declared.keys())
        ))
    };
    let members = groups.members.get(name).into_iter().flat_map(|it| &it.nics).cloned().collect();
    Ok(GroupStatus { group: groups.declared.get(name).ok_or_else(missing)?.clone(), members })
}

fn declare(fleet: &mut Fleet, group: SecurityGroup) -> Result<(), Error> {
    fleet.apply(Declaration { security_groups: vec![group], ..Declaration::default() }).map(drop)
}

pub(super) fn change(fleet: &mut Fleet, name: &Name, change: GroupChange) -> Result<(), Error> {
    let mut group = status(fleet, name)?.group;
    let is_added = matches!(change, GroupChange::Allow { .. } | GroupChange::Attach { .. });
    match change {
        GroupChange::Allow { direction, rule } | GroupChange::Revoke { direction, rule } => {
            let mut rules = group.rules(direction).to_vec();
            if is_added && direction == Direction::Egress && group.egress.is_none() {
                rules.clear();
            }
            let missing = || {
                Error::NotFound(format!(
                    "security group {name}: it has no {direction} rule for {rule}"
                ))
            };
            set_presence(&mut rules, &rule, is_added).ok_or_else(missing)?;
            match direction {
                Direction::Ingress => group.ingress = rules,
                Direction::Egress => group.egress = Some(rules),
            }
            declare(fleet, group)
        }
        GroupChange::Attach { nic } | GroupChange::Detach { nic } => {
            fleet.amend(&nic.vm(), false, |vm| {
                let groups = match nic.nic() {
                    None => Some(&mut vm.security_groups),
                    Some(further) => vm.nics.get_mut(&further).map(|it| &mut it.security_groups),
                };
                let groups = groups
                    .ok_or_else(|| Error::NotFound(format!("no NIC called {nic} is registered")))?;
                set_presence(groups, name, is_added).ok_or_else(|| {
                    Error::NotFound(format!("{nic} is not in the security group {name}"))
                })
            })
        }
    }
}

/// `None` if what is to be removed is not there.
fn set_presence<T: Clone + PartialEq>(list: &mut Vec<T>, item: &T, is_wanted: bool) -> Option<()> {
    match (list.contains(item), is_wanted) {
        (false, false) => return None,
        (false, true) => list.push(item.clone()),
        (true, _) => list.retain(|it| is_wanted || it != item),
    }
    Some(())
}

pub(super) fn remove(fleet: &mut Fleet, name: &Name) -> Result<GroupStatus, Error> {
    let status = status(fleet, name)?;
    fleet
        .enact(&Differences {
            security_groups: vec![removal(name, &status.group)],
            ..Differences::default()
        })
        .map(|()| status)
}

/// Answers once the hosts have the change in force.
async fn answer(shell: &Shell, name: &Name) -> Answer<GroupStatus> {
    shell.await_nodes().await?;
    shell.read(|fleet| status(fleet, name)).map(Json)
}

/// List the security groups
#[utoipa::path(get, path = "/v1/security-groups", responses((status = 200, body = Vec<GroupStatus>), (status = "default", body = Refusal)))]
async fn security_groups(State(shell): State<Shell>) -> Answer<Vec<GroupStatus>> {
    shell
        .read(|fleet| own(fleet).declared.keys().map(|name| status(fleet, name)).collect())
        .map(Json)
}

/// Add a security group
#[utoipa::path(post, path = "/v1/security-groups", request_body = SecurityGroup, responses((status = 200, body = GroupStatus), (status = "default", body = Refusal)))]
async fn add_group(State(shell): State<Shell>, body: Bytes) -> Answer<GroupStatus> {
    let group: SecurityGroup = parse(&body)?;
    let name = group.name.clone();
    let add = |fleet: &mut Fleet| match own(fleet).declared.contains_key(&name) {
        true => Err(Error::Conflict(format!("there is a security group called {name} already"))),
        false => declare(fleet, group),
    };
    shell.change(add).await?;
    answer(&shell, &name).await
}

/// Show a security group
#[utoipa::path(get, path = "/v1/security-groups/{name}", params(("name" = String, Path)), responses((status = 200, body = GroupStatus), (status = "default", body = Refusal)))]
async fn security_group(
    State(shell): State<Shell>,
    Path(group): Path<String>,
) -> Answer<GroupStatus> {
    shell.read(|fleet| status(fleet, &name(&group)?)).map(Json)
}

/// Add or remove one rule or one member
#[utoipa::path(patch, path = "/v1/security-groups/{name}", params(("name" = String, Path)), request_body = GroupChange, responses((status = 200, body = GroupStatus), (status = "default", body = Refusal)))]
async fn change_group(
    State(shell): State<Shell>,
    Path(group): Path<String>,
    body: Bytes,
) -> Answer<GroupStatus> {
    let (name, request): (_, GroupChange) = (name(&group)?, parse(&body)?);
    let opened = if let GroupChange::Detach { nic } = &request { Some(nic.vm()) } else { None };
    shell.change(|fleet| change(fleet, &name, request)).await?;
    if let Some(vm) = opened {
        shell.until(|fleet| fleet.in_force(&vm)).await??;
    }
    answer(&shell, &name).await
}

/// Remove a security group that no NIC is in, and no other's rule names
#[utoipa::path(delete, path = "/v1/security-groups/{name}", params(("name" = String, Path)), responses((status = 200, body = GroupStatus), (status = "default", body = Refusal)))]
async fn remove_group(
    State(shell): State<Shell>,
    Path(group): Path<String>,
) -> Answer<GroupStatus> {
    shell.change(|fleet| remove(fleet, &name(&group)?)).await.map(Json)
}
