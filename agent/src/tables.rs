//! The controller's word, kept in a file for the next process: one that follows a crash while the
//! controller is away, or the successor in an upgrade.
//!
//! Each line is a CRC-32 in hexadecimal, a space, and JSON. A header is followed by the messages of
//! one snapshot, and then by those that have changed something since. Each snapshot begins a new
//! file. Nothing is synced, for a machine that loses power has lost its VMs too.

use std::{
    collections::HashMap,
    fs::{self, File},
    io::{self, BufRead, BufReader, Write},
    os::unix::fs::{MetadataExt, OpenOptionsExt},
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use anyhow::{Context, ensure};
use segue_api::{Locator, Name, channel::ToForwarder};
use serde::{Deserialize, Serialize};

const FORMAT: u32 = 1;
/// A new snapshot is due after this many changes, and a quarter of the last one's size.
const MIN_CHANGES: usize = 10_000;
/// A long message counts as one more change for each of these.
const CHANGE_BYTES: usize = 16 << 10;
const RETRY: Duration = Duration::from_secs(10);

#[derive(PartialEq, Eq, Serialize, Deserialize)]
struct Header {
    format: u32,
    locator: Locator,
}

enum State {
    /// The node has no tables, and so no file.
    Empty,
    /// In the draft, which takes the file's place after the last part.
    Receiving(File),
    Current(File),
    Failed {
        why: String,
        since: Instant,
    },
}

pub struct Tables {
    path: PathBuf,
    header: Header,
    state: State,
    /// The latest of each, which come before a snapshot.
    gateways: Option<ToForwarder>,
    networks: Option<ToForwarder>,
    placements: usize,
    changes: usize,
}

fn line(value: &impl Serialize) -> io::Result<Vec<u8>> {
    let text = serde_json::to_vec(value)?;
    Ok([format!("{:08x} ", crc32fast::hash(&text)).as_bytes(), &text, b"\n"].concat())
}

/// Shows `visit` the number and JSON of each line but the header, and returns the bytes of all.
/// A last line that breaks off was never acknowledged, and is left out.
fn read(
    path: &Path,
    header: &Header,
    mut visit: impl FnMut(usize, &[u8]) -> anyhow::Result<()>,
) -> anyhow::Result<u64> {
    let (mut file, mut line, mut len) = (BufReader::new(File::open(path)?), Vec::new(), 0);
    for number in 1.. {
        line.clear();
        file.read_until(b'\n', &mut line)?;
        let Some(whole) = line.strip_suffix(b"\n") else { break };
        let (sum, text) = whole.split_at_checked(9).unwrap_or_default();
        let expected = format!("{:08x} ", crc32fast::hash(text));
        ensure!(sum == expected.as_bytes(), "line {number} is damaged");
        if number > 1 {
            visit(number, text).with_context(|| format!("line {number}"))?;
        } else {
            let found: Header = serde_json::from_slice(text)?;
            ensure!(found.format == FORMAT, "format {} is unknown here", found.format);
            ensure!(found == *header, "they are those of {}", found.locator);
        }
        len += line.len() as u64;
    }
    ensure!(len > 0, "the file has no header");
    Ok(len)
}

fn subject(message: &ToForwarder) -> Option<&Name> {
    match message {
        ToForwarder::Place(placement) => Some(&placement.vm.name),
        ToForwarder::Remove { vm, .. } => Some(vm),
        _ => None,
    }
}

impl Tables {
    pub fn new(path: PathBuf, locator: Locator) -> Self {
        let (header, state) = (Header { format: FORMAT, locator }, State::Empty);
        Self { path, header, state, gateways: None, networks: None, placements: 0, changes: 0 }
    }

    /// Gives `obey` the messages that lead straight to the stored tables, and goes on with that file.
    /// A file that is damaged gives none.
    pub fn restore(
        &mut self,
        mut obey: impl FnMut(ToForwarder) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        if !self.path.exists() {
            return Ok(());
        }
        let mut replay = || {
            // An earlier location could admit a QEMU that a later one makes wait.
            let mut latest = HashMap::new();
            read(&self.path, &self.header, |number, text| {
                if !text.starts_with(br#"{"type":"snapshot""#) {
                    match serde_json::from_slice(text)? {
                        message @ ToForwarder::Gateways(_) => self.gateways = Some(message),
                        message @ ToForwarder::Networks { .. } => self.networks = Some(message),
                        message => latest.extend(subject(&message).map(|vm| (vm.clone(), number))),
                    }
                    self.changes += 1;
                }
                Ok(())
            })?;
            self.networks.clone().map(&mut obey).transpose()?;
            let len =
                read(&self.path, &self.header, |number, text| {
                    match serde_json::from_slice(text)? {
                        ToForwarder::Snapshot(mut part) => {
                            self.placements += part.placements.len();
                            part.placements.retain(|it| !latest.contains_key(&it.vm.name));
                            obey(ToForwarder::Snapshot(part))
                        }
                        ToForwarder::Gateways(_) | ToForwarder::Networks { .. } => Ok(()),
                        stale
                            if subject(&stale)
                                .is_some_and(|vm| latest.get(vm) != Some(&number)) =>
                        {
                            Ok(())
                        }
                        message => obey(message),
                    }
                })?;
            // Last, or each location would look like a change from the way through a gateway.
            self.gateways.clone().map(&mut obey).transpose()?;
            let file = File::options().append(true).open(&self.path)?;
            file.set_len(len)?;
            anyhow::Ok(file)
        };
        let file = replay().with_context(|| format!("the tables in {}", self.path.display()));
        self.state = match &file {
            Ok(file) => State::Current(file.try_clone()?),
            Err(error) => State::Failed { why: format!("{error:#}"), since: Instant::now() },
        };
        file.map(drop)
    }

    /// Stores a message that is in force. A new file also gets what `restate` gives.
    pub fn note(&mut self, message: &ToForwarder, restate: impl FnOnce() -> Vec<ToForwarder>) {
        if let Err(error) = self.write(message, restate) {
            let why = format!("cannot store the tables in {}: {error}", self.path.display());
            tracing::warn!("{why}");
            // Tables that lack a change would steer packets wrongly.
            [&self.path, &self.draft()].into_iter().for_each(|path| drop(fs::remove_file(path)));
            self.state = State::Failed { why, since: Instant::now() };
        }
    }

    fn draft(&self) -> PathBuf {
        self.path.with_added_extension("new")
    }

    fn write(
        &mut self,
        message: &ToForwarder,

        restate: impl FnOnce() -> Vec<ToForwarder>,
    ) -> io::Result<()> {
        match message {
            // A host keeps its last gateways while none is connected.
            ToForwarder::Gateways(gateways) if gateways.locators.is_empty() => return Ok(()),
            ToForwarder::Gateways(_) => self.gateways = Some(message.clone()),
            ToForwarder::Networks { .. } => self.networks = Some(message.clone()),
            ToForwarder::Snapshot(part) if part.first => {
                self.path.parent().map(fs::create_dir_all).transpose()?;
                let mut options = File::options();
                options.write(true).create(true).truncate(true).mode(0o640);
                let mut draft = options.open(self.draft())?;
                draft.write_all(&line(&self.header)?)?;
                for earlier in self.gateways.iter().chain(&self.networks).chain(&restate()) {
                    draft.write_all(&line(earlier)?)?;
                }
                (self.state, self.placements, self.changes) = (State::Receiving(draft), 0, 0);
            }
            _ => {}
        }
        let (State::Receiving(file) | State::Current(file)) = &mut self.state else {
            return Ok(());
        };
        let line = line(message)?;
        file.write_all(&line)?;
        let ToForwarder::Snapshot(part) = message else {
            self.changes += 1 + line.len() / CHANGE_BYTES;
            return Ok(());
        };
        self.placements += part.placements.len();
        if part.last {
            self.state = State::Current(file.try_clone()?);
            fs::rename(self.draft(), &self.path)?;
        }
        Ok(())
    }

    /// True when the controller should be asked for a snapshot, and then not again for a while.
    pub fn takes_snapshot(&mut self) -> bool {
        match &mut self.state {
            State::Failed { since, .. } if since.elapsed() > RETRY => *since = Instant::now(),
            State::Current(file) if file.metadata().is_ok_and(|it| it.nlink() == 0) => {
                let why = format!("{} has been removed; try again", self.path.display());
                self.state = State::Failed { why, since: Instant::now() };
            }
            State::Current(_) if self.changes > MIN_CHANGES + self.placements / 4 => {
                self.changes = 0
            }
            _ => return false,
        }
        true
    }

    /// Fails unless the file has what is in force.
    pub fn require_current(&self) -> anyhow::Result<()> {
        match &self.state {
            State::Empty | State::Current(_) => Ok(()),
            State::Receiving(_) => anyhow::bail!("the controller is sending the tables; try again"),
            State::Failed { why, .. } => anyhow::bail!("{why}"),
        }
    }
}

#[cfg(test)]
mod tests;
