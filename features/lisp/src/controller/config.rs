//! The `[[sites]]` of the controller's configuration file.

use std::path::PathBuf;

use segue_api::{
    Name,
    config::{ConfigError, ConfigFile, Spanned},
};
use segue_transport::client::{Client, Endpoint};
use serde::Deserialize;

const MAX_SITES: usize = 64;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SiteSection {
    name: Spanned<Name>,
    controllers: Spanned<Vec<Endpoint>>,
    identity: Spanned<PathBuf>,
}

pub fn check_sites(
    written: Vec<SiteSection>,
    listens: bool,
    file: &ConfigFile,
) -> Result<Vec<(Name, Client)>, ConfigError> {
    let mut sites = Vec::<(Name, Client)>::new();
    for SiteSection { name, controllers, identity } in written {
        let (span, name, endpoints) = (name.span(), name.into_inner(), controllers.get_ref());
        if !listens {
            return Err(file
                .error(span, format!("{name} must be able to dial this controller; set listen")));
        } else if sites.iter().any(|(other, _)| *other == name) {
            return Err(file.error(span, format!("{name} is listed twice")));
        } else if sites.len() == MAX_SITES {
            return Err(file.error(span, format!("the limit is {MAX_SITES} sites")));
        } else if !(1..=9).contains(&endpoints.len())
            || endpoints.iter().any(|it| matches!(it, Endpoint::Unix(_)))
        {
            return Err(file.error(
                controllers.span(),
                "controllers needs 1 to 9 addresses, each https://HOST:PORT",
            ));
        }
        let client = Client::new(controllers.into_inner(), Some(&file.beside(identity.get_ref())));
        sites.push((name, client.map_err(|error| file.error(identity.span(), error))?));
    }
    Ok(sites)
}
