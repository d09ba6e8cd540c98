//! The sockets of OpenFlow connections: those that switches dial, and those that they accept.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    convert::Infallible,
    io,
    sync::{
        Arc,
        atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use anyhow::{Context, bail, ensure};
use segue_api::NetworkId;
use segue_controller::{fleet::Error, shell::Shell};
use segue_transport::{
    Redial,
    identity::{Credential, Holder},
    tls::TENANT_NAME,
};
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader},
    net::{TcpListener, TcpStream},
    sync::mpsc,
    task::{AbortHandle, JoinSet},
    time::{sleep, timeout},
};
use tokio_rustls::TlsStream;

use super::networks::{Socket, SwitchedNetworks};
use crate::openflow::{
    ensemble::{ConnectionId, Sending},
    wire::{self, HEADER_LEN, kind},
};

const RETRY: Duration = Duration::from_secs(1);
/// After this much silence an echo is asked for, and after three times as much the connection ends.
const QUIET: Duration = Duration::from_secs(5);
/// For each switch.
const MAX_ACCEPTED: usize = 8;
const MAX_HANDSHAKES: usize = 64;
/// With this many bytes unsent, packet-ins are dropped and requests are left unread.
const BUSY_BYTES: usize = 1 << 20;
/// For all connections of a network.
const MAX_UNSENT_BYTES: usize = 64 << 20;

/// The sending end of a connection, which ends when this is dropped.
struct Line {
    network: NetworkId,
    sender: mpsc::UnboundedSender<Vec<u8>>,
    unsent: Arc<AtomicUsize>,
}

/// What became of something that was to be sent.
#[derive(PartialEq, Eq)]
enum Sent {
    Queued,
    Dropped,
    HangUp,
}

impl Line {
    fn send(&self, sending: Sending, all: &HashMap<ConnectionId, Self>) -> Sent {
        let unsent = self.unsent.load(Relaxed);
        let others = all.values().filter(|other| other.network == self.network);
        let is_short =
            !matches!(&sending, Sending::Bytes(bytes) if unsent + bytes.len() > BUSY_BYTES);
        let has_room =
            is_short || others.map(|it| it.unsent.load(Relaxed)).sum::<usize>() < MAX_UNSENT_BYTES;
        match sending {
            Sending::PacketIn(_) if unsent > BUSY_BYTES => Sent::Dropped,
            Sending::Bytes(bytes) | Sending::PacketIn(bytes) if has_room => {
                self.unsent.fetch_add(bytes.len(), Relaxed);
                self.sender.send(bytes).map_or(Sent::HangUp, |()| Sent::Queued)
            }
            _ => Sent::HangUp,
        }
    }
}

/// Dropping it hangs up on all.
#[derive(Default)]
pub struct Tenants {
    tasks: JoinSet<Infallible>,
    running: BTreeMap<Socket, AbortHandle>,
    lines: HashMap<ConnectionId, Line>,
    /// Those for which a tenant's controller was too slow.
    pub dropped_packet_ins: u64,
}

impl Tenants {
    pub fn send(&mut self, id: ConnectionId, sending: Sending) {
        match self.lines.get(&id).map(|line| line.send(sending, &self.lines)) {
            Some(Sent::HangUp) => drop(self.lines.remove(&id)),
            sent => self.dropped_packet_ins += u64::from(sent == Some(Sent::Dropped)),
        }
    }

    pub fn keep(&mut self, shell: &Shell, sockets: BTreeSet<Socket>) {
        self.running
            .extract_if(.., |it, _| !sockets.contains(it))
            .for_each(|(_, task)| task.abort());
        while self.tasks.try_join_next().is_some() {}
        for socket in sockets {
            let start = || self.tasks.spawn(attend(shell.clone(), socket.clone()));
            self.running.entry(socket.clone()).or_insert_with(start);
        }
    }
}

async fn attend(shell: Shell, socket: Socket) -> Infallible {
    let mut redial = Redial::every(RETRY);
    loop {
        let Err(error) = match socket.dials {
            true => dial(&shell, &socket, &mut redial).await,
            false => listen(&shell, &socket).await,
        };
        let Socket { network, switch, address, .. } = &socket;
        redial
            .failed(error, |why| tracing::warn!(%network, switch, %address, "OpenFlow: {why}"))
            .await;
    }
}

async fn dial(shell: &Shell, socket: &Socket, redial: &mut Redial) -> anyhow::Result<Infallible> {
    let stream = timeout(QUIET, TcpStream::connect(socket.address.0)).await;
    let stream = stream.unwrap_or(Err(io::ErrorKind::TimedOut.into()));
    let stream = stream.context("cannot reach the tenant's controller")?;
    let (stream, credential) = secure(shell, socket, stream).await?;
    redial.succeeded();
    converse(shell.clone(), socket.clone(), stream, credential).await
}

trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

type Secured = (Box<dyn Stream>, Option<Credential>);

/// With TLS, the other end must have the identity of this network's tenant.
async fn secure(shell: &Shell, socket: &Socket, stream: TcpStream) -> anyhow::Result<Secured> {
    stream.set_nodelay(true)?;
    if !socket.has_tls {
        return Ok((Box::new(stream), None));
    }
    let keys =
        shell.settings.keys.as_ref().context("TLS needs an identity in the controller's file")?;
    let handshake = async {
        anyhow::Ok(match socket.dials {
            true => {
                TlsStream::Client(keys.connector.connect(TENANT_NAME.try_into()?, stream).await?)
            }
            false => TlsStream::Server(keys.acceptor.accept(stream).await?),
        })
    };
    let stream = timeout(QUIET, handshake).await.map_err(Into::into).flatten();
    let stream = stream
        .context("TLS has failed; the other end needs an identity from `segue certs --tenant`")?;
    let credential = stream.get_ref().1.peer_certificates().and_then(Credential::of);
    let credential = credential.context("the certificate is not Segue's")?;
    let is_tenant = credential.holder == Holder::Tenant && credential.name == socket.network;
    ensure!(is_tenant, "the other end is {credential}, and not tenant {}", socket.network);
    shell.with(|term| term.fleet.recognise(&credential))?;
    Ok((Box::new(stream), Some(credential)))
}

async fn listen(shell: &Shell, socket: &Socket) -> anyhow::Result<Infallible> {
    let listener = TcpListener::bind(socket.address.0).await.context("cannot listen")?;
    let (mut handshakes, mut connections, mut last_complaint) =
        (JoinSet::new(), JoinSet::new(), None);
    loop {
        tokio::select! {
            accepted = listener.accept(), if handshakes.len() < MAX_HANDSHAKES => match accepted {
                Ok((stream, _)) => {
                    let (shell, socket) = (shell.clone(), socket.clone());
                    handshakes.spawn(async move { secure(&shell, &socket, stream).await });
                }
                Err(_) => sleep(RETRY).await,
            },
            Some(ended) = handshakes.join_next() => match ended? {
                Ok((stream, credential)) => {
                    while connections.try_join_next().is_some() {}
                    if connections.len() < MAX_ACCEPTED {
                        connections.spawn(converse(shell.clone(), socket.clone(), stream, credential));
                    }
                }
                Err(error) if last_complaint.is_none_or(|then: Instant| then.elapsed() > QUIET) => {
                    last_complaint = Some(Instant::now());
                    tracing::warn!(network = %socket.network, address = %socket.address, "OpenFlow: {error:#}");
                }
                Err(_) => {}
            },
        }
    }
}

/// Takes the connection out of its ensemble, however it ends.
struct Parting<'a>(&'a Shell, &'a Socket, ConnectionId);

impl Drop for Parting<'_> {
    fn drop(&mut self) {
        let _ = self.0.with(|term| {
            term.parts.get_mut::<Tenants>().lines.remove(&self.2);
            Ok(term.fleet.mark_dirty(&self.1.network).map(|ensemble| ensemble.disconnect(self.2)))
        });
    }
}

async fn converse(
    shell: Shell,
    socket: Socket,
    stream: Box<dyn Stream>,
    credential: Option<Credential>,
) -> anyhow::Result<Infallible> {
    static LAST_ID: AtomicU64 = AtomicU64::new(0);
    let (id, network) = (ConnectionId(LAST_ID.fetch_add(1, Relaxed)), &socket.network);
    let ((sender, mut outgoing), unsent) =
        (mpsc::unbounded_channel(), Arc::<AtomicUsize>::default());
    let gone = || Error::NotFound("the switch is gone".into());
    shell.with(|term| {
        let is_connected = term
            .fleet
            .mark_dirty(network)
            .is_some_and(|it| it.connect(id, socket.switch, socket.dials));
        is_connected
            .then(|| {
                term.parts
                    .get_mut::<Tenants>()
                    .lines
                    .insert(id, Line { network: socket.id, sender, unsent: unsent.clone() })
            })
            .ok_or_else(gone)
    })?;
    let _parting = Parting(&shell, &socket, id);
    let (reader, mut writer) = tokio::io::split(stream);

    let read = async {
        let mut reader = BufReader::new(reader);
        loop {
            shell
                .until(|fleet| {
                    fleet.ensemble(network).is_none_or(|it| it.has_room_for(id)).then_some(())
                })
                .await?;
            while unsent.load(Relaxed) > BUSY_BYTES {
                sleep(RETRY / 100).await;
            }
            let mut next = std::pin::pin!(read_message(&mut reader));
            let message = match timeout(QUIET, &mut next).await {
                Ok(message) => message,
                Err(_) => {
                    let probe = Sending::Bytes(wire::message(kind::ECHO_REQUEST, 0, &[]));
                    shell.with(|term| {
                        term.parts.get_mut::<Tenants>().send(id, probe);
                        Ok(())
                    })?;
                    timeout(2 * QUIET, next)
                        .await
                        .ok()
                        .context("the other end has fallen silent")?
                }
            }?;
            shell.with(|term| {
                term.fleet
                    .mark_dirty(network)
                    .map(|it| it.receive_from_tenant(id, message))
                    .ok_or_else(gone)
            })?;
            tokio::task::consume_budget().await;
        }
    };
    let write = async {
        while let Some(bytes) = outgoing.recv().await {
            for part in bytes.chunks(BUSY_BYTES) {
                timeout(3 * QUIET, async {
                    writer.write_all(part).await.and(writer.flush().await)
                })
                .await
                .ok()
                .context("the other end does not read")??;
                unsent.fetch_sub(part.len(), Relaxed);
            }
        }
        bail!("the other end does not speak OpenFlow 1.3, or does not keep up")
    };
    tokio::select! {
        result = read => result,
        result = write => result,
        () = shell.shut_out(credential.as_ref()) => bail!("the other end's certificate no longer counts"),
    }
}

async fn read_message(reader: &mut (impl AsyncRead + Unpin)) -> anyhow::Result<Vec<u8>> {
    let mut header = [0; HEADER_LEN];
    reader.read_exact(&mut header).await.ok().context("the connection was closed")?;
    let mut message = header.to_vec();
    message.resize(wire::length(&header).context("a message is shorter than its header")?, 0);
    reader.read_exact(&mut message[HEADER_LEN..]).await?;
    Ok(message)
}
