//! The Unix sockets that daemons listen on. Whoever can open the file has full control.

use std::{
    fs, io,
    os::unix::{
        fs::{FileTypeExt, PermissionsExt},
        net::{UnixListener, UnixStream},
    },
    path::{Path, PathBuf},
};

use tokio::signal::unix::{Signal, SignalKind, signal};

pub const CONTROLLER: &str = "/run/segue/controller.sock";
pub const FORWARDER: &str = "/run/segue/forwarder.sock";

/// Removes the socket's file when dropped, if it owns that.
#[derive(Debug)]
pub struct SocketFile {
    path: PathBuf,
    is_owned: bool,
}

impl SocketFile {
    /// One that is still another process's.
    pub fn borrowed(path: &Path) -> Self {
        Self { path: path.to_owned(), is_owned: false }
    }

    pub fn own(&mut self) {
        self.is_owned = true;
    }
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        if self.is_owned {
            let _ = fs::remove_file(&self.path);
        }
    }
}

/// Listens, without blocking, at `path` for its owner and group. Replaces a socket that a dead
/// process left there, and nothing else.
pub fn listen(path: &Path) -> io::Result<(UnixListener, SocketFile)> {
    let bind = || {
        if let Some(directory) = path.parent() {
            fs::create_dir_all(directory)?;
        }
        if fs::symlink_metadata(path).is_ok_and(|found| found.file_type().is_socket()) {
            if UnixStream::connect(path).is_ok() {
                return Err(io::Error::other("another process is listening there"));
            }
            fs::remove_file(path)?;
        }
        let listener = UnixListener::bind(path)?;
        let file = SocketFile { path: path.to_owned(), is_owned: true };
        fs::set_permissions(path, fs::Permissions::from_mode(0o660))?;
        listener.set_nonblocking(true)?;
        Ok((listener, file))
    };
    bind().map_err(|error: io::Error| {
        io::Error::new(error.kind(), format!("cannot listen on {}: {error}", path.display()))
    })
}

/// Returns when the process is asked to stop, by SIGINT or SIGTERM.
pub async fn terminated() -> io::Result<()> {
    Signals::new()?.next().await;
    Ok(())
}

/// Ctrl-C and SIGTERM. One that comes while nobody waits is kept.
pub struct Signals([Signal; 2]);

impl Signals {
    pub fn new() -> io::Result<Self> {
        Ok(Self([signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?]))
    }

    pub async fn next(&mut self) {
        let [interrupt, terminate] = &mut self.0;
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_dead_socket_is_replaced() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("s");
        drop(UnixListener::bind(&path).unwrap());
        let live = listen(&path).unwrap();
        assert!(listen(&path).unwrap_err().to_string().contains("another process"));
        drop(live);
        fs::write(&path, "notes").unwrap();
        assert!(listen(&path).is_err());
        assert_eq!(fs::read_to_string(&path).unwrap(), "notes");
    }
}
