//! The connections to other sites' controllers. On the one that it dials, a controller sends its
//! statements, and gets a line back for each.

use std::convert::Infallible;

use anyhow::Context;
use segue_api::{Name, channel};
use segue_controller::shell::Shell;
use segue_transport::{Lines, client::Client};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    sync::watch,
    time::timeout,
};

use super::sites::PairedSites;
use crate::statement::{PROTOCOL, Statement};

const MAX_STATEMENT_BYTES: usize = 4 << 20;

pub async fn speak(site: Name, client: Client, mut statements: watch::Receiver<Statement>) {
    let mut redial = segue_transport::Redial::default();
    loop {
        let Err(error) = converse(&client, &mut statements, &mut redial).await;
        redial.failed(error, |why| tracing::warn!(%site, "out of touch: {why}")).await;
    }
}

async fn converse(
    client: &Client,
    statements: &mut watch::Receiver<Statement>,
    redial: &mut segue_transport::Redial,
) -> anyhow::Result<Infallible> {
    let (reader, mut writer) = tokio::io::split(
        timeout(channel::SILENCE, client.switch("/v1/pair", Vec::new(), PROTOCOL)).await??,
    );
    let write = async {
        loop {
            let statement = statements.borrow_and_update().clone();
            segue_transport::write_line(&mut writer, &statement).await?;
            timeout(channel::HEARTBEAT, statements.changed()).await.unwrap_or(Ok(()))?;
        }
    };
    let read = async {
        let mut lines = Lines::new(reader, 64);
        loop {
            timeout(channel::SILENCE, lines.next::<()>())
                .await
                .context("it has fallen silent")??;
            redial.succeeded();
        }
    };
    tokio::select! {
        result = read => result,
        result = write => result,
    }
}

pub async fn listen(
    shell: &Shell,
    site: &Name,
    stream: impl AsyncRead + AsyncWrite,
) -> anyhow::Result<Infallible> {
    let (reader, mut writer) = tokio::io::split(stream);
    let mut lines = Lines::new(reader, MAX_STATEMENT_BYTES);
    loop {
        let statement =
            timeout(channel::SILENCE, lines.next()).await.context("it has fallen silent")??;
        shell.with(|term| {
            term.fleet.hear(site, statement);
            Ok(())
        })?;
        timeout(channel::SILENCE, segue_transport::write_line(&mut writer, &())).await??;
    }
}
