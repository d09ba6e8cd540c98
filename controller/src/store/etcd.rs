//! The store of several controllers, and their election.
//!
//! Every write is conditional on the writer's election key, so a leader that has been replaced
//! without knowing it can store nothing, and therefore tells the forwarders nothing new.

use std::{
    collections::HashSet,
    convert::Infallible,
    sync::{
        Arc,
        atomic::{AtomicI64, AtomicU32, AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use anyhow::{Context, bail, ensure};
use etcd_client::{
    Client, Compare, CompareOp, ConnectOptions, GetOptions, PutOptions, SortOrder, SortTarget,
    TlsOptions, Txn, TxnOp,
};
use tokio::{
    runtime::Handle,
    task::JoinSet,
    time::{Instant, sleep, timeout},
};

use super::{Store, Write};

/// How long a dead leader keeps the others waiting.
const LEASE: Duration = Duration::from_secs(3);
const ATTEMPT: Duration = Duration::from_secs(1);
const REQUEST_TIMEOUT: Duration = Duration::from_secs(5);
/// etcd's default limit for one transaction, less one for the sequence.
const MAX_OPERATIONS: usize = 127;
/// And 1.5 MiB.
const MAX_TRANSACTION_BYTES: usize = 1 << 20;
/// A page that does not come in time is asked for again at half its length.
const PAGE_LEN: i64 = 1000;
const RENEWAL: Duration = Duration::from_millis(500);
/// The lease is kept through a step of the main thread that takes this many renewals, which is a minute.
const LONGEST_STEP: u32 = 120;
/// How often a candidate looks whether it has become the oldest.
const CANDIDACY: Duration = Duration::from_millis(100);

pub struct EtcdSettings {
    pub endpoints: Vec<String>,
    pub prefix: String,
    pub tls: Option<TlsOptions>,
}

pub struct Etcd {
    members: Members,
    /// The thread that the client runs on. Loading or changing a large fleet keeps the main one busy
    /// for longer than a lease.
    runtime: Handle,
    prefix: String,
    lease: Option<i64>,
}

/// A client for each member of the cluster. One client for all would choose at random, and so might try
/// a member that is cut off until the lease has run out.
#[derive(Clone)]
struct Members {
    clients: Arc<[Client]>,
    /// The one that is asked, until it fails.
    current: Arc<AtomicUsize>,
}

/// Repeats a request, which must bear repeating, until it succeeds or [`REQUEST_TIMEOUT`] is used up.
async fn persistently<T, F>(members: &Members, request: impl Fn(Client) -> F) -> anyhow::Result<T>
where
    F: Future<Output = Result<T, etcd_client::Error>>,
{
    let deadline = Instant::now() + REQUEST_TIMEOUT;
    loop {
        let index = members.current.load(Relaxed);
        let attempt = timeout(ATTEMPT, request(members.clients[index].clone())).await;
        let answer = attempt.context("etcd does not answer").and_then(|answer| Ok(answer?));
        if answer.is_err() {
            let next = (index + 1) % members.clients.len();
            let _ = members.current.compare_exchange(index, next, Relaxed, Relaxed);
        }
        match answer {
            Err(_) if Instant::now() < deadline => sleep(Duration::from_millis(50)).await,
            result => return result,
        }
    }
}

/// Keeps a lease alive, through whichever member answers, until it is lost.
/// `unseen` counts the renewals since the main thread last showed that it is alive.
async fn renew(members: Members, lease: i64, unseen: Arc<AtomicU32>) -> anyhow::Result<Infallible> {
    while unseen.fetch_add(1, Relaxed) < LONGEST_STEP {
        sleep(RENEWAL).await;
        let renewal =
            persistently(
                &members,
                |mut client| async move { client.lease_keep_alive(lease).await },
            );
        timeout(LEASE, renewal).await.context("the lease cannot be renewed")??;
    }
    bail!("this controller has been stuck for a minute")
}

/// Makes a key that ends with the lease, unless it exists.
async fn create(members: &Members, key: &str, lease: i64) -> anyhow::Result<()> {
    let put = TxnOp::put(key, "", Some(PutOptions::new().with_lease(lease)));
    let transaction =
        Txn::new().when([Compare::create_revision(key, CompareOp::Equal, 0)]).and_then([put]);
    let commit = |mut client: Client| {
        let transaction = transaction.clone();
        async move { client.txn(transaction).await }
    };
    persistently(members, commit).await.map(drop)
}

/// Returns the revision of `own` once it is the oldest key under `prefix`. This is etcd's own election,
/// in requests that any member can answer; its `Campaign` waits for ever on a member that is cut off.
async fn campaign(members: &Members, prefix: &str, own: &str, lease: i64) -> anyhow::Result<i64> {
    create(members, own, lease).await?;
    loop {
        let list = |mut client: Client| async move {
            let options =
                GetOptions::new().with_prefix().with_sort(SortTarget::Create, SortOrder::Ascend);
            client.get(prefix, Some(options)).await
        };
        let listed = persistently(members, list).await?;
        // A key that was copied from another cluster has no lease, and would never go.
        let mut candidates = listed.kvs().iter().filter(|entry| entry.lease() != 0).enumerate();
        match candidates.find(|(_, entry)| entry.key() == own.as_bytes()) {
            Some((0, entry)) => return Ok(entry.create_revision()),
            Some(_) => sleep(CANDIDACY).await,
            None => bail!("the lease has ended"),
        }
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
        let thread = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let runtime = thread.handle().clone();
        std::thread::Builder::new()
            .name("etcd".into())
            .spawn(move || thread.block_on(std::future::pending::<()>()))?;
        ensure!(!endpoints.is_empty(), "there is no etcd endpoint");
        let mut clients = Vec::new();
        for endpoint in endpoints {
            let client = runtime.spawn(Client::connect([endpoint], Some(options.clone())));
            clients.push(client.await?.context("cannot use the etcd endpoints")?);
        }
        let members = Members { clients: clients.into(), current: Arc::default() };
        Ok(Self { members, runtime, prefix, lease: None })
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
        let lease = persistently(&self.members, grant).await?.id();
        self.lease = Some(lease);
        let (members, prefix) = (self.members.clone(), &self.prefix);
        let (mut renewal, unseen) = (JoinSet::new(), Arc::<AtomicU32>::default());
        renewal.spawn_on(renew(members.clone(), lease, unseen.clone()), &self.runtime);
        let keep = async {
            loop {
                match timeout(RENEWAL, renewal.join_next()).await {
                    Ok(ended) => return ended.context("the lease is not renewed")??,
                    Err(_) => unseen.store(0, Relaxed),
                }
            }
        };
        let serve = async {
            let [key, sequence] =
                ["leader", "sequence"].map(|it| format!("{prefix}{it}/{lease:x}"));
            let revision = campaign(&members, &format!("{prefix}leader/"), &key, lease).await?;
            // A comparison with a key that does not exist always fails.
            create(&members, &sequence, lease).await?;
            let prefix = format!("{prefix}state/");
            lead(Term { members, prefix, leader: (key, revision), lease, sequence: (sequence, 0) })
                .await
        };
        tokio::select! {
            result = keep => result,
            result = serve => result,
        }
    }

    /// Lets another controller take over at once.
    pub async fn resign(&mut self) {
        let Some(lease) = self.lease.take() else { return };
        let mut requests = JoinSet::new();
        for mut client in self.members.clients.iter().cloned() {
            requests.spawn(async move { timeout(ATTEMPT, client.lease_revoke(lease)).await });
        }
        // One member is enough, also if it finds that the lease has ended.
        while let Some(answer) = requests.join_next().await {
            match answer {
                Ok(Ok(Ok(_))) => break,
                Ok(Ok(Err(error))) if error.to_string().contains("lease not found") => break,
                _ => {}
            }
        }
    }
}

/// The store, for as long as one election stands.
pub struct Term {
    members: Members,
    prefix: String,
    /// The key that has won, and the revision that made it.
    leader: (String, i64),
    lease: i64,
    /// The key that counts this term's transactions.
    sequence: (String, u64),
}

impl Store for Term {
    async fn load(&mut self) -> anyhow::Result<Vec<(String, Vec<u8>)>> {
        let end = format!("{}\x7f", self.prefix);
        let (mut from, mut entries) = (self.prefix.clone(), Vec::new());
        let page_len = AtomicI64::new(PAGE_LEN);
        loop {
            let get = |client: Client| {
                let (from, len) = (from.clone(), page_len.load(Relaxed));
                page_len.store((len / 2).max(1), Relaxed);
                let options = GetOptions::new().with_range(end.as_str()).with_limit(len);
                let mut client = client.kv_client().max_decoding_message_size(usize::MAX);
                async move { client.get(from, Some(options)).await.map(|page| (page, len)) }
            };
            let (page, len) = persistently(&self.members, get).await?;
            page_len.store(len, Relaxed);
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
            // etcd refuses a transaction that has a key twice.
            let (mut bytes, mut keys) = (0, HashSet::new());
            let fitting = rest.iter().take(MAX_OPERATIONS).take_while(|(key, value)| {
                bytes += key.len() + value.as_ref().map_or(0, Vec::len);
                bytes <= MAX_TRANSACTION_BYTES && keys.insert(key)
            });
            let chunk;
            (chunk, rest) = rest.split_at(fitting.count().max(1));
            let operations = chunk.iter().map(|(key, value)| match value {
                Some(value) => TxnOp::put(format!("{}{key}", self.prefix), value.clone(), None),
                None => TxnOp::delete(format!("{}{key}", self.prefix), None),
            });
            let leading =
                Compare::create_revision(self.leader.0.as_str(), CompareOp::Equal, self.leader.1);
            // An attempt that was given up may still arrive. It must not undo a later transaction.
            let (key, count) = (self.sequence.0.as_str(), &mut self.sequence.1);
            *count += 1;
            let [this, next] = [*count, *count + 1].map(|count| format!("{count:020}"));
            let leased = Some(PutOptions::new().with_lease(self.lease));
            let in_order = Compare::value(key, CompareOp::Less, next);
            let transaction = Txn::new()
                .when([leading, in_order])
                .and_then(operations.chain([TxnOp::put(key, this, leased)]).collect::<Vec<_>>());
            let commit = |mut client: Client| {
                let transaction = transaction.clone();
                async move { client.txn(transaction).await }
            };
            ensure!(
                persistently(&self.members, commit).await?.succeeded(),
                "another controller has been elected"
            );
        }
        Ok(())
    }
}
