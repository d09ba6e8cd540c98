//! The `[bgp]` table of a gateway's configuration.

use std::net::{IpAddr, Ipv4Addr};

use segue_agent::NodeConfig;
use segue_api::{
    Mac, Name, Prefix,
    config::{ConfigError, ConfigFile, Spanned},
    is_routable, mapped,
};
use segue_forwarder::kernel::{Interface, tcp::MAX_KEY_LEN};
use serde::Deserialize;

use super::{path::Path, speaker::Local};
use crate::api::{End, MAX_RULES, MAX_SESSIONS, Rule, Session};

const MAX_PREFIXES: u32 = 16_000_000;
const MAX_PREPEND: u8 = 16;
/// Reserved by RFC 7607, RFC 6793 and RFC 7300.
const RESERVED: [u32; 4] = [0, 23456, 65535, u32::MAX];

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct BgpSection {
    asn: Spanned<u32>,
    router_id: Option<Spanned<Ipv4Addr>>,
    bfd: Option<bool>,
    #[serde(default)]
    sessions: Vec<SessionSection>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct SessionSection {
    name: Spanned<Name>,
    peer: Spanned<Prefix>,
    peer_asn: Spanned<u32>,
    addresses: Option<Spanned<Vec<Spanned<Prefix>>>>,
    mac: Option<Spanned<Mac>>,
    source: Option<Spanned<Prefix>>,
    password: Option<Spanned<Password>>,
    hold_time: Option<Spanned<u16>>,
    #[serde(default)]
    passive: bool,
    max_prefixes: Option<Spanned<u32>>,
    local_pref: Option<Spanned<u32>>,
    med: Option<Spanned<u32>>,
    prepend: Option<Spanned<u8>>,
    import: Option<Spanned<Vec<Rule>>>,
    export: Option<Spanned<Vec<Rule>>>,
    ttl_security: Option<Spanned<bool>>,
    hops: Option<Spanned<u8>>,
    #[serde(default)]
    graceful_shutdown: bool,
}

/// The parser's own complaint about another type would show the value.
#[derive(Deserialize)]
#[serde(untagged)]
enum Password {
    Text(String),
    Other(serde::de::IgnoredAny),
}

#[derive(Clone)]
pub struct BgpConfig {
    pub local: Local,
    pub bfd: bool,
    pub sessions: Vec<Session>,
}

/// The gateway with no AS number or identifier yet.
pub fn surroundings(node: &NodeConfig, outside: &Interface) -> Local {
    let nets = outside.nets.iter().filter(|net| is_routable(mapped(net.addr())));
    Local {
        asn: 0,
        router_id: Ipv4Addr::UNSPECIFIED,
        locator: node.node.locator.into(),
        addresses: nets.clone().map(|net| mapped(net.addr())).collect(),
        subnets: nets.map(|&net| net.into()).collect(),
        vm_prefixes: node.node.vm_prefixes.clone(),
        fabric: node.fabric.clone(),
    }
}

fn asn(file: &ConfigFile, written: &Spanned<u32>) -> Result<u32, ConfigError> {
    match *written.get_ref() {
        asn if RESERVED.contains(&asn) => {
            Err(file.error(written.span(), format!("AS {asn} is reserved")))
        }
        asn => Ok(asn),
    }
}

fn address(file: &ConfigFile, written: &Spanned<Prefix>) -> Result<IpAddr, ConfigError> {
    match *written.get_ref() {
        one if one.is_single() && is_routable(one.first()) => Ok(one.first().to_canonical()),
        other => {
            Err(file.error(written.span(), format!("{other} is not a single, routable address")))
        }
    }
}

impl BgpSection {
    pub fn check(self, surroundings: Local, file: &ConfigFile) -> Result<BgpConfig, ConfigError> {
        let own = surroundings.addresses.iter().find_map(|address| address.to_ipv4_mapped());
        let router_id = self.router_id.as_ref().map(|id| *id.get_ref()).or(own);
        let Some(router_id) = router_id.filter(|id| !id.is_unspecified()) else {
            let message =
                "router_id needs an IPv4 address other than 0.0.0.0 that no other router has";
            return Err(file.error(self.router_id.map_or(self.asn.span(), |id| id.span()), message));
        };
        let local = Local { asn: asn(file, &self.asn)?, router_id, ..surroundings };
        let (mut sessions, mut spans) = (Vec::<Session>::new(), Vec::new());
        for section in self.sessions {
            let span = section.name.span();
            let session = section.check(&local, file)?;
            let clash = sessions.iter().find_map(|other| match &other.name {
                name if *name == session.name => {
                    Some(format!("there is a session called {name} already"))
                }
                name if other.collides(&session) => {
                    Some(format!("session {name} has the same address or MAC"))
                }
                name if other.peer == session.peer && other.mac().or(session.mac()).is_none() => {
                    Some(format!("session {name} has the same peer; give one of them addresses"))
                }
                _ => None,
            });
            let excess = (sessions.len() == MAX_SESSIONS)
                .then(|| format!("the limit is {MAX_SESSIONS} sessions"));
            if let Some(message) = clash.or(excess) {
                return Err(file.error(span, message));
            }
            sessions.push(session);
            spans.push(span);
        }
        for (session, span) in sessions.iter().zip(spans) {
            require_policies(session, &local).map_err(|why| file.error(span, why))?;
        }
        Ok(BgpConfig { local, bfd: self.bfd.unwrap_or(true), sessions })
    }
}

/// Without them, an eBGP session would come up and carry no route (RFC 8212).
fn require_policies(session: &Session, local: &Local) -> Result<(), String> {
    let own: Vec<_> = local.vm_prefixes.iter().take(2).map(|it| format!("permit {it}")).collect();
    let missing = match (&session.import, &session.export) {
        _ if session.is_internal() => return Ok(()),
        (None, _) => r#"import = ["permit 0.0.0.0/0 le 24", "permit ::/0 le 48"]"#.to_owned(),
        (_, None) => format!("export = {own:?}"),
        _ => return Ok(()),
    };
    Err(format!("eBGP session {} needs rules for both ways, such as {missing}", session.name))
}

impl SessionSection {
    fn check(self, local: &Local, file: &ConfigFile) -> Result<Session, ConfigError> {
        let (peer, peer_asn) = (address(file, &self.peer)?, asn(file, &self.peer_asn)?);
        let refuse = |span, message: &str| Err(file.error(span, message));
        let external_only = [
            self.addresses.as_ref().map(Spanned::span),
            self.local_pref.as_ref().map(Spanned::span),
            self.med.as_ref().map(Spanned::span),
            self.prepend.as_ref().map(Spanned::span),
            self.ttl_security.as_ref().map(Spanned::span),
            self.hops.as_ref().map(Spanned::span),
        ];
        if let Some(span) = external_only.into_iter().flatten().find(|_| peer_asn == local.asn) {
            return refuse(span, "this key is for sessions with another AS");
        }
        if let Some(time) = self.hold_time.as_ref().filter(|time| matches!(time.get_ref(), 1 | 2)) {
            return refuse(time.span(), "hold_time is at least 3 seconds, or 0 for none");
        }
        let password = self.password.as_ref().map(|written| match written.get_ref() {
            Password::Text(text) if (1..=MAX_KEY_LEN).contains(&text.len()) => Ok(text.clone()),
            _ => Err(file.error(
                written.span(),
                format!("a password is 1 to {MAX_KEY_LEN} bytes in quotes"),
            )),
        });
        if let Some(rules) =
            self.import.iter().chain(&self.export).find(|it| it.get_ref().len() > MAX_RULES)
        {
            return refuse(rules.span(), &format!("the limit is {MAX_RULES} rules"));
        }
        let max_prefixes =
            self.max_prefixes.as_ref().map(|it| file.within("max_prefixes", it, 1, MAX_PREFIXES));
        let prepend = self.prepend.as_ref().map(|it| file.within("prepend", it, 0, MAX_PREPEND));
        let max_hops = file.if_within("hops", &self.hops, 1, 254)?.unwrap_or(1);
        let is_secured =
            self.ttl_security.as_ref().is_none_or(|it| *it.get_ref()) && peer_asn != local.asn;
        let session = Session {
            max_hops: is_secured.then_some(max_hops),
            graceful_shutdown: self.graceful_shutdown,
            end: self.end(peer, file)?,
            name: self.name.into_inner(),
            asn: local.asn,
            peer,
            peer_asn,
            password: password.transpose()?,
            hold_time: self.hold_time.map_or(9, Spanned::into_inner),
            passive: self.passive,
            max_prefixes: max_prefixes.transpose()?.unwrap_or(2_000_000),
            local_pref: self.local_pref.map_or(Path::DEFAULT_LOCAL_PREF, Spanned::into_inner),
            med: self.med.map(Spanned::into_inner),
            prepend: prepend.transpose()?.unwrap_or(0),
            import: self.import.map(Spanned::into_inner),
            export: self.export.map(Spanned::into_inner),
        };
        match local.admits(&session) {
            Ok(()) => Ok(session),
            Err(why) => refuse(self.addresses.map_or(self.peer.span(), |it| it.span()), &why),
        }
    }

    fn end(&self, peer: IpAddr, file: &ConfigFile) -> Result<End, ConfigError> {
        let refuse = |span, message: &str| Err(file.error(span, message));
        let Some(written) = &self.addresses else {
            let source = self.source.as_ref().map(|source| address(file, source)).transpose()?;
            return match (&self.mac, &self.source) {
                (Some(mac), _) => {
                    refuse(mac.span(), "only a session with addresses has a MAC of its own")
                }
                (_, Some(written)) if source.is_some_and(|it| it.is_ipv4() != peer.is_ipv4()) => {
                    refuse(written.span(), "source and peer are not of one family")
                }
                _ => Ok(End::Gateway { source }),
            };
        };
        if let Some(source) = &self.source {
            return refuse(source.span(), "a session has either addresses or a source");
        }
        let addresses = written.get_ref().iter().map(|it| address(file, it));
        let addresses = addresses.collect::<Result<Vec<_>, _>>()?;
        let (same, other): (Vec<IpAddr>, Vec<_>) =
            addresses.iter().partition(|it| it.is_ipv4() == peer.is_ipv4());
        let ([own], 0 | 1) = (&same[..], other.len()) else {
            return refuse(
                written.span(),
                "addresses needs one of the peer's family, and at most one of the other",
            );
        };
        let [a, b, c, d] = crc32fast::hash(&mapped(*own).octets()).to_be_bytes();
        match &self.mac {
            Some(mac) if mac.get_ref().is_multicast() || *mac.get_ref() == Mac::default() => {
                refuse(mac.span(), "this is not the MAC of one station")
            }
            mac => {
                let mac = mac.as_ref().map_or(Mac([0x02, 0x53, a, b, c, d]), |mac| *mac.get_ref());
                Ok(End::Own { addresses, mac })
            }
        }
    }
}

impl Local {
    /// Why this gateway cannot run a session, if it cannot.
    pub(super) fn admits(&self, session: &Session) -> Result<(), String> {
        let (peer, own) = (mapped(session.peer), session.addresses());
        if self.asn == 0 {
            return Err("the gateway's configuration has no [bgp] table".into());
        } else if session.asn != self.asn {
            return Err(format!(
                "the gateway is in AS {}, and the session in {}",
                self.asn, session.asn
            ));
        }
        for &address in own.iter().chain(own.first().map(|_| &session.peer)) {
            let why = match mapped(address) {
                it if self.subnet(it).is_none() => "is in no subnet of the outside interface",
                it if self.addresses.contains(&it) => "is the gateway's own",
                it if self.vm_prefixes.iter().any(|prefix| prefix.contains(it)) => {
                    "is in a VM prefix"
                }
                _ if own.contains(&session.peer) => "or another is also the peer's address",
                _ => continue,
            };
            return Err(format!("{address} {why}"));
        }
        let is_apart = |it: &&IpAddr| {
            it.is_ipv4() == session.peer.is_ipv4() && self.subnet(mapped(**it)) != self.subnet(peer)
        };
        match own.iter().find(is_apart) {
            Some(address) => Err(format!("{address} and {} are not in one subnet", session.peer)),
            None if own.is_empty() && !session.is_internal() && self.addresses.is_empty() => {
                Err("the outside interface has no address to be the next hop".into())
            }
            None => Ok(()),
        }
    }
}
