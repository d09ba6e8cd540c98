//! The feature's part of a host or a gateway. Either may have attachments.

use segue_agent::{Additions, Context, Effect, Feature, NodeConfig, Readiness, Service, Stage};
use segue_api::{
    channel::{FeatureMessage, Hello, Replica, ToForwarder},
    config::{ConfigError, ConfigFile},
};
use segue_forwarder::nodes::Pipeline;

use crate::{
    datapath::{Routers, SavedState},
    messages::{HAS_ROUTERS, ToNode},
};

pub struct RouterService {
    pub routers: Routers,
    /// A predecessor's, until its tables have been read.
    saved: SavedState,
}

impl Feature for RouterService {
    fn load(_file: &ConfigFile, _node: &mut NodeConfig) -> Result<(), ConfigError> {
        Ok(())
    }

    fn add_nodes(pipeline: &mut Pipeline) {
        crate::nodes::add(pipeline);
    }
}

impl Service for RouterService {
    const NAME: &str = "router";
    type Settings = ();
    type SavedState = SavedState;

    fn start(Context { workers, outbox, .. }: &Context, (): ()) -> anyhow::Result<Self> {
        Ok(Self {
            routers: Routers::start(workers.clone(), outbox.clone()),
            saved: SavedState::default(),
        })
    }

    fn receive(&mut self, message: &FeatureMessage) -> anyhow::Result<Option<Effect>> {
        let Some(ToNode::Routers { revision, routers }) = message.read().transpose()? else {
            return Ok(None);
        };
        self.routers.set(revision, routers);
        Ok(Some(Effect::Lasting))
    }

    fn restate(&self) -> Vec<ToForwarder> {
        self.routers.restate().into_iter().map(Into::into).collect()
    }

    fn greet(&self, hello: &mut Hello, _replica: &Replica) {
        hello.features.set(HAS_ROUTERS, self.routers.restate().is_some());
    }

    fn additions(&self) -> Additions {
        self.routers.additions()
    }

    fn enter(&mut self, stage: Stage) -> anyhow::Result<()> {
        match stage {
            Stage::Recover | Stage::Reopen => {
                self.routers.reopen(std::mem::take(&mut self.saved))?
            }
            Stage::Run => self.routers.proceed(),
            Stage::Confirm | Stage::Leave | Stage::Retire => {}
        }
        Ok(())
    }

    fn readiness(&self) -> Readiness {
        self.routers.moving().map_or(Readiness::Ready, |router| {
            Readiness::Refused(format!("router {router} is moving; try again when that has ended"))
        })
    }

    fn save(&mut self) -> anyhow::Result<SavedState> {
        Ok(self.routers.suspend())
    }

    fn restore(&mut self, saved: SavedState) -> anyhow::Result<()> {
        self.saved = saved;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn its_part_of_a_hand_over_is_read() {
        segue_forwarder::handover::assert_reads::<super::SavedState>(
            r#"{
        "planes":[{"id":1,"routes":0,"snapshot":{"connection":{"port":4000,"next":9},"partial":[1,1],
          "neighbours":[[[10,"fe80::1"],"02:00:00:00:00:01"]],"is_fed":true,"is_catching_up":false,"must_sweep":false,"obstacles":[0,4],
          "addresses":[[10,"10.0.10.1"]],"down":[11],
          "ways":{"free":[1],"stale":[false,true],"is_incomplete":false,
            "objects":{"3":{"Way":{"Hops":[{"interface":10,"router":"fe80::1","weight":1}]}},"4":{"Way":"Drop"}},
            "slots":[{"target":{"Objects":[[3,1]]},"way":"Guest","routes":2},{"target":{"Way":"Reject"},"way":"Reject","routes":0}]}}}],
        "sockets":[{"router":1,"number":10,"interface":"eth1","index":3,"socket":0}]}"#,
        );
    }
}
