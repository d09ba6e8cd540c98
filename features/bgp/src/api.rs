//! BGP sessions: their settings, their grafts, and what a gateway tells of them.

use std::{
    fmt,
    net::{IpAddr, Ipv4Addr},
    str::FromStr,
};

use easy_ext::ext;
use segue_api::{
    GraftFigures, Invalid, Invitation, Mac, Mode, Move, MoveId, Name, Packets, Prefix, Progress,
};
use segue_transport::client::{self, Client};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// Each route is compared with each rule of a filter.
pub const MAX_RULES: usize = 256;
/// The most sessions on one gateway.
pub const MAX_SESSIONS: usize = 64;

/// One line of a prefix filter: `permit` or `deny`, a prefix, and optionally `ge N` and `le N`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rule {
    permits: bool,
    within: Prefix,
    shortest: u8,
    longest: u8,
}

impl Rule {
    /// The first rule that matches decides, and what none matches is denied.
    pub fn permit(rules: &[Self], prefix: Prefix) -> bool {
        let matches = |rule: &&Self| {
            (rule.shortest..=rule.longest).contains(&prefix.length())
                && rule.within.contains(prefix.first())
        };
        rules.iter().find(matches).is_some_and(|rule| rule.permits)
    }
}

impl FromStr for Rule {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let invalid = |advice| Invalid { kind: "rule", value: text.into(), advice };
        let malformed =
            || invalid("write one such as \"permit 0.0.0.0/0 le 24\" or \"deny fc00::/7 ge 8\"");
        let lower = text.to_ascii_lowercase();
        let words: Vec<_> = lower.split_whitespace().collect();
        let [verb @ ("permit" | "deny"), prefix, ref bounds @ ..] = words[..] else {
            return Err(malformed());
        };
        let within: Prefix = prefix.parse()?;
        let (own, most) = (within.length(), if within.is_ipv4() { 32 } else { 128 });
        let number = |word: &str| word.parse::<u8>().map_err(|_| malformed());
        let (shortest, longest) = match *bounds {
            [] => (own, own),
            ["ge", low] => (number(low)?, most),
            ["le", high] => (own, number(high)?),
            ["ge", low, "le", high] | ["le", high, "ge", low] => (number(low)?, number(high)?),
            _ => return Err(malformed()),
        };
        if ![own, shortest, longest, most].is_sorted() {
            return Err(invalid("its lengths must rise: the prefix's, ge, le, the address's"));
        }
        Ok(Self { permits: verb == "permit", within, shortest, longest })
    }
}

impl fmt::Display for Rule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { permits, within, shortest, longest } = self;
        write!(
            f,
            "{} {within} ge {shortest} le {longest}",
            if *permits { "permit" } else { "deny" }
        )
    }
}

segue_api::serde_as_text!(Rule);

/// The settings of one session. The controller stores those of sessions that can be grafted.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Session {
    pub name: Name,
    pub asn: u32,
    pub peer: IpAddr,
    pub peer_asn: u32,
    pub end: End,
    pub password: Option<String>,
    pub hold_time: u16,
    pub passive: bool,
    pub max_prefixes: u32,
    pub local_pref: u32,
    pub med: Option<u32>,
    pub prepend: u8,
    pub import: Option<Vec<Rule>>,
    pub export: Option<Vec<Rule>>,
    /// With TTL security, how far away the peer may be.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub max_hops: Option<u8>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub graceful_shutdown: bool,
}

/// Our end of a session.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum End {
    /// An address of the gateway's; without one, the kernel chooses.
    Gateway { source: Option<IpAddr> },
    /// At most one address of each family and a MAC on the outside, which move with the session.
    Own { addresses: Vec<IpAddr>, mac: Mac },
}

impl Session {
    pub fn is_internal(&self) -> bool {
        self.asn == self.peer_asn
    }

    /// Whether `rules`, of import or export, let a prefix pass. Without any, only iBGP does (RFC 8212).
    pub fn permits(&self, rules: &Option<Vec<Rule>>, prefix: Prefix) -> bool {
        rules.as_ref().map_or(self.is_internal(), |rules| Rule::permit(rules, prefix))
    }

    /// The least TTL or hop limit of the peer's segments (RFC 5082).
    pub fn least_ttl(&self) -> u8 {
        self.max_hops.map_or(0, |hops| u8::MAX - hops.saturating_sub(1))
    }

    /// Only a session that has one can be grafted.
    pub fn mac(&self) -> Option<Mac> {
        match self.end {
            End::Own { mac, .. } => Some(mac),
            End::Gateway { .. } => None,
        }
    }

    pub fn addresses(&self) -> &[IpAddr] {
        match &self.end {
            End::Own { addresses, .. } => addresses,
            End::Gateway { .. } => &[],
        }
    }

    /// Whether the two have an address or their MAC in common.
    pub fn collides(&self, other: &Self) -> bool {
        self.addresses().iter().any(|address| other.addresses().contains(address))
            || (self.mac().is_some() && self.mac() == other.mac())
    }
}

/// What a gateway's file and machine say of BGP.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Declared {
    /// Zero without a `[bgp]` table.
    pub asn: u32,
    /// Of the outside interface.
    pub subnets: Vec<Prefix>,
    /// Those that can be grafted.
    pub sessions: Vec<Session>,
    /// The eBGP sessions that cannot.
    pub fixed: Vec<Name>,
}

impl Declared {
    pub fn could_run(&self, session: &Session) -> bool {
        let is_near = |&address: &IpAddr| {
            self.subnets.iter().any(|it| it.contains(segue_api::mapped(address)))
        };
        self.asn == session.asn && session.addresses().iter().all(is_near)
    }
}

/// A session that can be grafted, as the controller knows it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct SessionStatus {
    pub name: Name,
    #[schema(value_type = String)]
    pub peer: IpAddr,
    pub peer_asn: u32,
    /// Where it runs.
    pub gateway: Name,
    /// The gateway whose file has its settings, unless that has been removed.
    pub configured_on: Option<Name>,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct GraftRequest {
    pub session: Name,
    pub to: Name,
    /// In any mode but the default, the session is shut down and set up again.
    #[serde(default)]
    pub mode: Mode,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Assignment {
    pub session: Session,
    #[serde(rename = "duty")]
    pub desired: DesiredState,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "do", rename_all = "kebab-case")]
pub enum DesiredState {
    Run,
    /// Goes on running the session until it has left, but does not start it.
    Send {
        id: MoveId,
        to: Invitation,
        mode: Mode,
        cancelled: bool,
    },
    Receive {
        id: MoveId,
        cancelled: bool,
    },
}

/// How far a gateway has come with its part of a graft.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "is", rename_all = "kebab-case")]
pub enum GraftState {
    Invited(Invitation),
    Sending(Progress),
    /// The target has the session. Once it is `settled`, the source has nothing of it left.
    Left {
        figures: GraftFigures,
        packets: Packets,
        settled: bool,
    },
    Arrived,
    /// The target does not have the session, and never will.
    Failed {
        error: String,
    },
    /// The source has been restarted, and does not know.
    Lost,
}

/// What `GET /v1/bgp` answers on a gateway's socket.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct BgpReport {
    pub asn: u32,
    pub router_id: Ipv4Addr,
    /// Whether the gateway can serve the VM prefixes, and so announces them.
    pub serving: bool,
    /// The learned routes that steer traffic.
    pub installed: u64,
    pub sessions: Vec<SessionReport>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SessionReport {
    pub name: Name,
    pub peer: IpAddr,
    pub peer_asn: u32,
    pub addresses: Vec<IpAddr>,
    pub mac: Option<Mac>,
    /// One of RFC 4271's, or `inactive` or `exported` at the two ends of a graft.
    pub state: String,
    /// When it was established, on whichever gateway, in microseconds since 1970.
    pub since_us: Option<u64>,
    pub accepted: u64,
    pub announced: u64,
    #[serde(flatten)]
    pub counts: SessionCounts,
    pub last_error: Option<String>,
}

/// Since the session came to this process.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct SessionCounts {
    pub updates_received: u64,
    pub updates_sent: u64,
    /// UPDATEs that were treated as withdrawals, or lost an attribute (RFC 7606).
    pub malformed: u64,
    /// Announced routes that the filter denied, that looped, or whose next hop is of no use.
    pub rejected: u64,
    /// How often it went down.
    pub drops: u64,
}

/// The body of `POST /v1/bgp/routes`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RouteQuery {
    pub session: Option<Name>,
    /// Only the routes that overlap this.
    pub prefix: Option<Prefix>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RouteReport {
    pub prefix: Prefix,
    pub session: Name,
    pub best: bool,
    pub next_hop: IpAddr,
    /// With each set in braces.
    pub as_path: String,
    pub local_pref: u32,
    pub med: Option<u32>,
}

#[ext(BgpCalls)]
pub impl Client {
    fn sessions(&self) -> impl Future<Output = client::Result<Vec<SessionStatus>>> {
        self.get("/v1/sessions")
    }

    fn start_graft(&self, request: &GraftRequest) -> impl Future<Output = client::Result<Move>> {
        self.post("/v1/grafts", request)
    }

    /// A gateway's sessions.
    fn bgp(&self) -> impl Future<Output = client::Result<BgpReport>> {
        self.get("/v1/bgp")
    }

    fn routes(&self, query: &RouteQuery) -> impl Future<Output = client::Result<Vec<RouteReport>>> {
        self.post("/v1/bgp/routes", query)
    }
}
#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    #[test]
    fn the_first_rule_that_matches_decides() {
        let rules = ["deny 10.0.0.0/8 ge 8", " Permit  0.0.0.0/0 le 24", "permit 2001:db8::/32"];
        let rules = rules.map(|text| text.parse::<Rule>().unwrap());
        let permits = |text: &str| Rule::permit(&rules, text.parse().unwrap());
        assert!(
            ["0.0.0.0/0", "10.0.0.0/7", "11.0.0.0/24", "2001:db8::/32"].map(permits) == [true; 4]
        );
        assert!(["10.1.0.0/16", "11.0.0.0/25", "2001:db8::/33", "::/0"].map(permits) == [false; 4]);
    }

    #[test]
    fn lengths_that_could_match_nothing_are_refused() {
        for bounds in ["le 7", "ge 7", "ge 24 le 16", "le 33", "le", "eq 8"] {
            assert!(format!("permit 10.0.0.0/8 {bounds}").parse::<Rule>().is_err(), "{bounds}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn a_printed_rule_reads_back(
            text in r"(permit|deny|é) (::|10\.0\.0\.0)(/[0-9]{1,2})?( (ge|le) [0-9]{1,2}){0,2}",
        ) {
            if let Ok(rule) = text.parse::<Rule>() {
                prop_assert_eq!(rule.to_string().parse(), Ok(rule));
            }
        }
    }
}
