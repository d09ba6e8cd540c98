//! The store of several controllers, and their election.
//!
//! Every write is conditional on the writer's election key, so a leader that has been replaced
//! without knowing it can store nothing, and therefore tells the forwarders nothing new.

use std::{convert::Infallible, time::Duration};

use anyhow::{Context, ensure};
use etcd_client::{
    Client, Compare, CompareOp, ConnectOptions, GetOptions, LeaderKey, TlsOptions, Txn, TxnOp,
};
use tokio::time::{Instant, sleep, timeout};

use super::{Store, Write};

/// How long a dead leader keeps the others waiting.
const LEASE: Duration = Duration::from_secs(3);
const ATTEMPT: Duration = Duration::from_secs(1);
const PATIENCE: Duration = Duration::from_secs(5);
/// etcd's default limit for one transaction, less one for the sequence.
const MAX_OPERATIONS: usize = 127;
/// And 1.5 MiB.
const MAX_TRANSACTION_BYTES: usize = 1 << 20;
const PAGE_LEN: i64 = 1000;

pub struct EtcdSettings {
    pub endpoints: Vec<String>,
    pub prefix: String,
    pub tls: Option<TlsOptions>,
}

pub struct Etcd {
    client: Client,
    prefix: String,
    lease: Option<i64>,
}

/// Repeats a request, which must bear repeating, until it succeeds or [`PATIENCE`] is used up. Each
/// attempt may go to another member, and one of them may be down.
async fn persistently<T, F>(client: &Client, request: impl Fn(Client) -> F) -> anyhow::Result<T>
where
    F: Future<Output = Result<T, etcd_client::Error>>,
{
    let deadline = Instant::now() + PATIENCE;
    loop {
        let attempt =
            timeout(ATTEMPT, request(client.clone())).await.context("etcd does not answer");
        match attempt.and_then(|answer| Ok(answer?)) {
            Err(_) if Instant::now() < deadline => sleep(Duration::from_millis(50)).await,
            result => return result,
        }
    }
}

/// Keeps a lease alive, through whichever member answers, until it is lost.
async fn renew(client: &Client, lease: i64) -> anyhow::Result<Infallible> {
    loop {
        sleep(LEASE / 6).await;
        let renewal =
            persistently(client, |mut client| async move { client.lease_keep_alive(lease).await });
        timeout(LEASE, renewal).await.context("the lease cannot be renewed")??;
    }
}

impl Etcd {
    pub async fn connect(
        EtcdSettings { endpoints, prefix, tls }: EtcdSettings,
    ) -> anyhow::Result<Self> {
        let second = Duration::from_secs(1);
        let mut options = ConnectOptions::new()
            .with_connect_timeout(second)
            .with_keep_alive(10 * second, 2 * second);
        if let Some(tls) = tls {
            options = options.with_tls(tls);
        }
        let client = Client::connect(&endpoints, Some(options))
            .await
            .context("cannot use the etcd endpoints")?;
        Ok(Self { client, prefix, lease: None })
    }

    /// Stands for election, and then runs `lead` for as long as the lease lasts.
    pub async fn when_elected<F>(
        &mut self,
        lead: impl FnOnce(Term) -> F,
    ) -> anyhow::Result<Infallible>
    where
        F: Future<Output = anyhow::Result<Infallible>>,
    {
        let grant = |mut client: Client| async move {
            client.lease_grant(LEASE.as_secs() as i64, None).await
        };
        let lease = persistently(&self.client, grant).await?.id();
        self.lease = Some(lease);
        let mut client = self.client.clone();
        let serve = async {
            let mut won = client.campaign(format!("{}leader", self.prefix), "", lease).await?;
            let leader = won.take_leader().context("etcd named no leader")?;
            let sequence = (format!("{}sequence", self.prefix), 0);
            // A comparison with a key that does not exist always fails.
            let absent = Compare::create_revision(sequence.0.as_str(), CompareOp::Equal, 0);
            client
                .txn(Txn::new().when([absent]).and_then([TxnOp::put(
                    sequence.0.as_str(),
                    "",
                    None,
                )]))
                .await?;
            lead(Term { client, prefix: format!("{}state/", self.prefix), leader, sequence }).await
        };
        tokio::select! {
            result = renew(&self.client, lease) => result,
            result = serve => result,
        }
    }

    /// Lets another controller take over at once.
    pub async fn resign(&mut self) {
        if let Some(lease) = self.lease.take() {
            let _ = timeout(Duration::from_secs(1), self.client.lease_revoke(lease)).await;
        }
    }
}

/// The store, for as long as one election stands.
pub struct Term {
    client: Client,
    prefix: String,
    leader: LeaderKey,
    /// The key that counts this term's transactions.
    sequence: (String, u64),
}

impl Store for Term {
    async fn load(&mut self) -> anyhow::Result<Vec<(String, Vec<u8>)>> {
        let end = format!("{}\x7f", self.prefix);
        let (mut from, mut entries) = (self.prefix.clone(), Vec::new());
        loop {
            let options = GetOptions::new().with_range(end.as_str()).with_limit(PAGE_LEN);
            let get = |mut client: Client| {
                let (from, options) = (from.clone(), options.clone());
                async move { client.get(from, Some(options)).await }
            };
            let page = persistently(&self.client, get).await?;
            for entry in page.kvs() {
                from = format!("{}\0", entry.key_str()?);
                entries.push((
                    entry.key_str()?[self.prefix.len()..].to_owned(),
                    entry.value().to_vec(),
                ));
            }
            if !page.more() {
                return Ok(entries);
            }
        }
    }

    async fn write(&mut self, writes: Vec<Write>) -> anyhow::Result<()> {
        let mut rest = &writes[..];
        while !rest.is_empty() {
            let mut bytes = 0;
            let fitting = rest.iter().take(MAX_OPERATIONS).take_while(|(key, value)| {
                bytes += key.len() + value.as_ref().map_or(0, Vec::len);
                bytes <= MAX_TRANSACTION_BYTES
            });
            let chunk;
            (chunk, rest) = rest.split_at(fitting.count().max(1));
            let operations = chunk.iter().map(|(key, value)| match value {
                Some(value) => TxnOp::put(format!("{}{key}", self.prefix), value.clone(), None),
                None => TxnOp::delete(format!("{}{key}", self.prefix), None),
            });
            let leading =
                Compare::create_revision(self.leader.key(), CompareOp::Equal, self.leader.rev());
            // An attempt that was given up may still arrive. It must not undo a later transaction.
            let (key, count) = (self.sequence.0.as_str(), &mut self.sequence.1);
            *count += 1;
            let [this, next] =
                [*count, *count + 1].map(|count| format!("{:020}/{count:020}", self.leader.rev()));
            let in_order = Compare::value(key, CompareOp::Less, next);
            let transaction = Txn::new()
                .when([leading, in_order])
                .and_then(operations.chain([TxnOp::put(key, this, None)]).collect::<Vec<_>>());
            let commit = |mut client: Client| {
                let transaction = transaction.clone();
                async move { client.txn(transaction).await }
            };
            ensure!(
                persistently(&self.client, commit).await?.succeeded(),
                "another controller has been elected"
            );
        }
        Ok(())
    }
}
