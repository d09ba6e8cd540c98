//! One call for each of the core's routes. Features have their own.

use std::time::Instant;

use http_body_util::BodyExt;
use hyper::Method;
use segue_api::{
    Declaration, Differences, DrainPlan, Event, Move, MoveId, MoveRequest, Name, Network,
    NetworkMoveRequest, NetworkPlan, NewVm, NodeStatus, VmStatus,
    report::{LocationReport, Report, Upgrade},
};

use super::{Client, ClientError, FAILOVER, POLL_INTERVAL, Result};
use crate::identity::CertificateStatus;

impl Client {
    pub async fn nodes(&self) -> Result<Vec<NodeStatus>> {
        self.get("/v1/nodes").await
    }

    pub async fn remove_node(&self, name: &Name) -> Result<NodeStatus> {
        self.call(Method::DELETE, &format!("/v1/nodes/{name}"), Vec::new()).await
    }

    pub async fn certificates(&self) -> Result<Vec<CertificateStatus>> {
        self.get("/v1/certificates").await
    }

    pub async fn revoke(&self, name: &Name) -> Result<Vec<CertificateStatus>> {
        self.call(Method::DELETE, &format!("/v1/certificates/{name}"), Vec::new()).await
    }

    pub async fn cordon(&self, node: &Name, is_cordoned: bool) -> Result<NodeStatus> {
        let method = if is_cordoned { Method::PUT } else { Method::DELETE };
        self.call(method, &format!("/v1/nodes/{node}/cordon"), Vec::new()).await
    }

    pub async fn drain_plan(&self, host: &Name) -> Result<DrainPlan> {
        self.get(&format!("/v1/nodes/{host}/drain-plan")).await
    }

    pub async fn vms(&self) -> Result<Vec<VmStatus>> {
        self.get("/v1/vms").await
    }

    pub async fn vm(&self, name: &Name) -> Result<VmStatus> {
        self.get(&format!("/v1/vms/{name}")).await
    }

    /// Returns once the VM is stored, and its location, if it has one, is in force.
    pub async fn add_vm(&self, new: &NewVm) -> Result<VmStatus> {
        self.call(Method::POST, "/v1/vms", serde_json::to_vec(new)?).await
    }

    /// One that may be running is removed only by `force`.
    pub async fn remove_vm(&self, name: &Name, force: bool) -> Result<VmStatus> {
        let query = if force { "?force=true" } else { "" };
        self.call(Method::DELETE, &format!("/v1/vms/{name}{query}"), Vec::new()).await
    }

    pub async fn networks(&self) -> Result<Vec<Network>> {
        self.get("/v1/networks").await
    }

    pub async fn remove_network(&self, name: &Name) -> Result<Network> {
        self.call(Method::DELETE, &format!("/v1/networks/{name}"), Vec::new()).await
    }

    pub async fn consolidation_plan(&self) -> Result<DrainPlan> {
        self.get("/v1/consolidation-plan").await
    }

    pub async fn apply(&self, declaration: &Declaration) -> Result<Differences> {
        self.post("/v1/apply", declaration).await
    }

    /// Oldest first.
    pub async fn moves(&self) -> Result<Vec<Move>> {
        self.get("/v1/moves").await
    }

    pub async fn start_move(&self, request: &MoveRequest) -> Result<Move> {
        self.call(Method::POST, "/v1/moves", serde_json::to_vec(request)?).await
    }

    pub async fn plan_network_move(&self, request: &NetworkMoveRequest) -> Result<NetworkPlan> {
        self.post("/v1/network-plans", request).await
    }

    pub async fn start_network_move(&self, request: &NetworkMoveRequest) -> Result<Move> {
        self.post("/v1/network-moves", request).await
    }

    pub async fn record(&self, id: MoveId) -> Result<Move> {
        self.get(&format!("/v1/moves/{}", id.0)).await
    }

    pub async fn cancel_move(&self, id: MoveId) -> Result<Move> {
        self.call(Method::DELETE, &format!("/v1/moves/{}", id.0), Vec::new()).await
    }

    /// Waits for a move to complete or fail, through a change of controller if need be, and shows
    /// `watch` its record meanwhile.
    pub async fn follow_move(&self, id: MoveId, mut watch: impl FnMut(&Move)) -> Result<Move> {
        let mut heard = Instant::now();
        loop {
            match self.get::<Move>(&format!("/v1/moves/{}", id.0)).await {
                Ok(record) if record.phase.is_final() => return Ok(record),
                Ok(record) => {
                    watch(&record);
                    heard = Instant::now();
                }
                Err(ClientError::Unreachable(_) | ClientError::Http(_))
                    if heard.elapsed() < FAILOVER => {}
                Err(error) => return Err(error),
            }
            tokio::time::sleep(POLL_INTERVAL).await;
        }
    }

    /// Shows `watch` each event, until it returns false or the stream ends.
    pub async fn events(&self, mut watch: impl FnMut(Event) -> bool) -> Result<()> {
        let mut body = self.send(Method::GET, "/v1/events", Vec::new(), None).await?.into_body();
        let mut pending = Vec::new();
        while let Some(Ok(frame)) = body.frame().await {
            pending.extend(frame.into_data().unwrap_or_default());
            while let Some(end) = pending.iter().position(|&byte| byte == b'\n') {
                let line: Vec<u8> = pending.drain(..=end).collect();
                if let Some(data) = line.strip_prefix(b"data:")
                    && !watch(serde_json::from_slice(data)?)
                {
                    return Ok(());
                }
            }
        }
        Err(ClientError::Refused("the controller ended the event stream".into()))
    }

    /// A forwarder's counters.
    pub async fn report(&self) -> Result<Report> {
        self.get("/v1/report").await
    }

    pub async fn locations(&self) -> Result<Vec<LocationReport>> {
        self.get("/v1/locations").await
    }

    /// Has a forwarder read its configuration file again.
    pub async fn reload(&self) -> Result<()> {
        self.post("/v1/reload", &()).await
    }

    /// Has a forwarder hand over to the program on disk.
    pub async fn upgrade(&self) -> Result<Upgrade> {
        self.post("/v1/upgrade", &()).await
    }
}
