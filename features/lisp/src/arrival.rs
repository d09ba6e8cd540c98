//! Telling this site's gateways that a VM from another site runs: Change Priority with the H bit.

use std::{io, net::Ipv6Addr};

use segue_agent::{Context, Feature, NodeConfig, Service};
use segue_api::{
    Prefix,
    channel::Placement,
    config::{ConfigError, ConfigFile},
    sites::{Key, Stage},
};
use tokio::{
    net::UdpSocket,
    sync::broadcast::{self, error::RecvError},
    time::timeout,
};

use crate::{
    api::CONTROL_PORT,
    wire::{Change, ChangeKind, Mapping, Message, Seal},
};

/// The feature's part of a host.
pub struct Arrivals(broadcast::Receiver<Placement>);

impl Feature for Arrivals {
    fn load(_file: &ConfigFile, _node: &mut NodeConfig) -> Result<(), ConfigError> {
        Ok(())
    }
}

impl Service for Arrivals {
    const NAME: &str = "lisp";
    type Settings = ();
    type SavedState = ();

    fn start(context: &Context, (): ()) -> anyhow::Result<Self> {
        Ok(Self(context.started.subscribe()))
    }

    /// The controller tells the gateways too, a little later.
    async fn attend(&mut self) {
        match self.0.recv().await {
            Ok(placement) => announce(&placement),
            Err(RecvError::Lagged(_)) => {}
            Err(RecvError::Closed) => std::future::pending().await,
        }
    }

    fn save(&mut self) -> anyhow::Result<()> {
        Ok(())
    }

    fn restore(&mut self, (): ()) -> anyhow::Result<()> {
        Ok(())
    }
}

fn announce(Placement { vm, crossing, .. }: &Placement) {
    let Some(crossing) = crossing.as_ref().filter(|it| it.stage == Stage::Here) else { return };
    for (prefix, &xtr) in vm.prefixes().flat_map(|it| std::iter::repeat(it).zip(&crossing.xtrs)) {
        let key = crossing.key.clone();
        tokio::spawn(async move {
            if let Err(error) = tell(xtr, prefix, &key).await {
                tracing::warn!(%xtr, %prefix, "cannot announce the arrival: {error}");
            }
        });
    }
}

async fn tell(xtr: Ipv6Addr, prefix: Prefix, key: &Key) -> io::Result<()> {
    let (socket, mut answer) = (UdpSocket::bind((Ipv6Addr::UNSPECIFIED, 0)).await?, [0; 256]);
    socket.connect((xtr, CONTROL_PORT)).await?;
    for time_limit in Change::ACK_TIMEOUTS {
        let (nonce, mapping) = (segue_api::unix_micros(), Mapping::new(prefix, 0, Vec::new()));
        let change =
            Change { kind: ChangeKind::Hypervisor, is_acknowledgement: false, nonce, mapping };
        socket.send(&change.write(key)).await?;
        if let Ok(len) = timeout(time_limit, socket.recv(&mut answer)).await
            && let answer = &answer[..len?]
            && matches!(Message::read(answer), Ok(Message::Change(it)) if it.is_acknowledgement)
            && Seal::from(key).is_on(answer)
        {
            return Ok(());
        }
    }
    Err(io::ErrorKind::TimedOut.into())
}
