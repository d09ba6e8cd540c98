//! The feature's part of the controller.

mod arrivals;
mod config;
mod departures;
mod http;
mod pairing;
#[cfg(test)]
mod simulation;
mod sites;

use std::collections::{BTreeMap, HashMap};

use axum::Router;
use easy_ext::ext;
use segue_api::{
    Move, MoveRequest, Name,
    config::{ConfigError, ConfigFile},
    sites::Key,
};
use segue_controller::{
    Feature, Happening, Parts,
    fleet::{Error, Fleet, Tracked},
    shell::{Settings, Shell, Term},
};
use segue_transport::{client::Client, identity::CertificateStatus};
use tokio::{sync::watch, task::JoinSet};

use self::{
    arrivals::ArrivalSteps,
    departures::DepartureSteps,
    sites::{PairedSites, Peer},
};
use crate::{
    api::{MAX_RLOCS, XTR, Xtr},
    statement::Statement,
};

pub struct Controller;

/// Its part of the fleet.
#[derive(Default)]
struct Sites {
    peers: BTreeMap<Name, Peer>,
    /// Of the gateways that speak LISP.
    xtrs: HashMap<Name, Xtr>,
}

/// Its part of the settings.
#[derive(Default)]
struct Pairings(Vec<(Name, Client)>);

/// Its part of an output.
#[derive(Default)]
struct Statements(Vec<(Name, Statement)>);

/// Its part of a term. Dropping it hangs up.
#[derive(Default)]
struct Speakers {
    tasks: JoinSet<()>,
    said: HashMap<Name, watch::Sender<Statement>>,
}

fn pairings(settings: &Settings) -> &[(Name, Client)] {
    settings.parts.get().map_or(&[], |Pairings(all)| all)
}

#[ext(Own)]
impl Fleet {
    fn own(&self) -> &Sites {
        self.part()
    }

    fn own_mut(&mut self) -> &mut Sites {
        self.parts.get_mut()
    }
}

impl Feature for Controller {
    fn open(&self, fleet: &mut Fleet) {
        fleet.own_mut();
    }

    fn notice(&self, fleet: &mut Fleet, happening: &Happening<'_>) {
        match *happening {
            Happening::NodeJoined(node, hello) => {
                let xtr = hello
                    .features
                    .get::<Option<Xtr>>(XTR)
                    .filter(|xtr| xtr.rlocs.len() <= MAX_RLOCS);
                fleet.own_mut().xtrs.extend(xtr.map(|xtr| (node.clone(), xtr)));
            }
            Happening::NodeLeft(node) => _ = fleet.own_mut().xtrs.remove(node),
            Happening::Tick => fleet.tick_sites(),
            _ => {}
        }
    }

    fn flush(&self, fleet: &mut Fleet) {
        let statements = fleet.statements();
        if !statements.is_empty() {
            fleet.must_store = true;
            *fleet.output.parts.get_mut() = Statements(statements);
        }
    }

    fn start_move(&self, fleet: &mut Fleet, request: &MoveRequest) -> Option<Result<Move, Error>> {
        let site = request.site.clone()?;
        let key = Key::random().map_err(|error| Error::Invalid(error.to_string()));
        Some(key.and_then(|key| fleet.start_departure(site, request.clone(), key)))
    }

    fn advance_vm(&self, fleet: &mut Fleet, vm: &mut Tracked) -> Option<bool> {
        Some(match vm.record() {
            None => fleet.keep_relaying(vm),
            Some(Move { to_site: Some(_), .. }) => fleet.advance_departure(vm),
            Some(_) => fleet.advance_arrival(vm),
        })
    }

    fn table(&self) -> Option<&'static str> {
        Some("sites")
    }

    fn configure(
        &self,
        file: &ConfigFile,
        listens: bool,
        parts: &mut Parts,
    ) -> Result<(), ConfigError> {
        *parts.get_mut() =
            Pairings(config::check_sites(file.table("sites")?.unwrap_or_default(), listens, file)?);
        Ok(())
    }

    fn api(&self) -> (Router<Shell>, utoipa::openapi::OpenApi) {
        http::api()
    }

    fn daemon_routes(&self) -> Router<Shell> {
        http::daemon_routes()
    }

    fn certificates(&self, settings: &Settings) -> Vec<CertificateStatus> {
        let status = |(site, client): &(Name, Client)| {
            Some(CertificateStatus {
                name: site.to_string(),
                holder: "pairing".into(),
                ..client.certificate()?
            })
        };
        pairings(settings).iter().filter_map(status).collect()
    }

    fn lead(&self, shell: &Shell, term: &mut Term) {
        term.fleet.pair(pairings(&shell.settings).iter().map(|(site, _)| site.clone()));
        let Speakers { tasks, said } = term.parts.get_mut();
        for (site, client) in pairings(&shell.settings).iter().cloned() {
            let (sender, statements) = watch::channel(Statement::default());
            said.insert(site.clone(), sender);
            tasks.spawn(pairing::speak(site, client, statements));
        }
    }

    fn deliver(&self, _shell: &Shell, term: &mut Term, output: &mut Parts) {
        let (Statements(statements), Speakers { said, .. }) = (output.take(), term.parts.get_mut());
        for (site, statement) in statements {
            said[&site].send_replace(statement);
        }
    }
}
