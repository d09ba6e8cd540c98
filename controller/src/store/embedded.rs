//! The store of a single controller: one redb file.
//!
//! Every page is checked when it is opened. Commits take two phases, so that damage to the last one
//! is an error; otherwise redb would take it for a torn write, and go back to the one before.

use std::{fs, path::Path, sync::Arc, thread};

use anyhow::{Context, anyhow, ensure};
use redb::{Database, ReadableDatabase, ReadableTable, TableDefinition};

use super::{Store, Write};

/// The name of a thread whose panic is caught and reported: redb panics on some damage.
pub const CHECKING_THREAD: &str = "store-check";
const STATE: TableDefinition<&str, &[u8]> = TableDefinition::new("state");
/// All state is in memory anyway.
const CACHE_BYTES: usize = 16 << 20;
const DAMAGED: &str = "it is damaged; put a backup in its place";

pub struct Embedded(Arc<Database>);

impl Embedded {
    pub fn open(path: &Path) -> anyhow::Result<Self> {
        let checked = thread::scope(|scope| {
            let thread = thread::Builder::new().name(CHECKING_THREAD.into());
            let opened = thread.spawn_scoped(scope, || open(path))?.join();
            opened.unwrap_or_else(|_| Err(anyhow!(DAMAGED)))
        });
        let database =
            checked.with_context(|| format!("cannot open the store {}", path.display()))?;
        Ok(Self(Arc::new(database)))
    }
}

fn open(path: &Path) -> anyhow::Result<Database> {
    let mut builder = Database::builder();
    builder.set_cache_size(CACHE_BYTES);
    if !path.try_exists()? {
        // A store appears whole or not at all, so that an empty file is known to be damage.
        let (draft, directory) = (path.with_added_extension("new"), path.with_file_name("."));
        fs::create_dir_all(path.parent().unwrap_or(&directory))?;
        fs::write(&draft, [])?;
        commit(&builder.create(&draft)?, Vec::new())?;
        // Features may store passwords.
        fs::set_permissions(&draft, std::os::unix::fs::PermissionsExt::from_mode(0o640))?;
        fs::hard_link(&draft, path).and(fs::remove_file(&draft))?;
        fs::File::open(directory)?.sync_all()?;
    }
    let explain = |error| match redb::Error::from(error) {
        error @ redb::Error::DatabaseAlreadyOpen => anyhow!(error),
        redb::Error::Io(error) if error.raw_os_error().is_some() => anyhow!(error),
        error => anyhow!("{DAMAGED} ({error})"),
    };
    let mut database = builder.open(path).map_err(explain)?;
    database.check_integrity().map_err(explain)?;
    ensure!(database.begin_read()?.open_table(STATE).is_ok(), DAMAGED);
    Ok(database)
}

fn commit(database: &Database, writes: Vec<Write>) -> anyhow::Result<()> {
    let mut transaction = database.begin_write()?;
    transaction.set_two_phase_commit(true);
    let mut table = transaction.open_table(STATE)?;
    for (key, value) in writes {
        match value {
            Some(value) => table.insert(key.as_str(), value.as_slice())?,
            None => table.remove(key.as_str())?,
        };
    }
    drop(table);
    Ok(transaction.commit()?)
}

impl Store for Embedded {
    async fn load(&mut self) -> anyhow::Result<Vec<(String, Vec<u8>)>> {
        let table = self.0.begin_read()?.open_table(STATE)?;
        let entries = table.iter()?.map(|entry| {
            entry.map(|(key, value)| (key.value().to_owned(), value.value().to_vec()))
        });
        Ok(entries.collect::<Result<_, _>>()?)
    }

    async fn write(&mut self, writes: Vec<Write>) -> anyhow::Result<()> {
        let database = self.0.clone();
        tokio::task::spawn_blocking(move || commit(&database, writes)).await?
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    async fn load(path: &Path) -> anyhow::Result<Vec<(String, Vec<u8>)>> {
        Embedded::open(path)?.load().await
    }

    #[tokio::test]
    async fn a_damaged_store_gives_all_that_was_acknowledged_or_an_error() {
        let directory = tempfile::tempdir_in("/dev/shm").unwrap();
        let [path, copy] = ["store", "copy"].map(|name| directory.path().join(name));
        let mut store = Embedded::open(&path).unwrap();
        for number in 0..60u8 {
            store.write(vec![(format!("vm/{number}"), Some(vec![number; 200]))]).await.unwrap();
        }
        let (all, killed) = (store.load().await.unwrap(), fs::read(&path).unwrap());
        drop(store);
        let (mut random, mut refused) = (fastrand::Rng::with_seed(1), 0);
        for image in [killed, fs::read(&path).unwrap()] {
            let used: Vec<_> = (0..image.len()).filter(|&at| image[at] != 0).collect();
            for case in 0..300 {
                let (mut damaged, at) = (image.clone(), used[random.usize(..used.len())]);
                match case {
                    0..3 => damaged.truncate([0, 100, at][case]),
                    3..100 => damaged[random.usize(..320)] ^= random.u8(1..),
                    _ => damaged[at] ^= random.u8(1..),
                }
                fs::write(&copy, damaged).unwrap();
                match load(&copy).await {
                    Ok(found) => assert!(found == all, "case {case}: {} entries", found.len()),
                    Err(error) => {
                        assert!(format!("{error:#}").contains("damaged"), "{error:#}");
                        refused += 1;
                    }
                }
            }
        }
        assert!(refused > 100, "{refused}");
    }
}
