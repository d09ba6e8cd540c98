//! The user that a VM's QEMU runs as when Segue starts it, and what that user may do in the sockets'
//! directory.
//!
//! Such users have no entry in `passwd`. They share one group, which may make files in the directory,
//! and remove only its own. A socket of theirs counts only if it has their own VM's name.

use std::{
    fs, io,
    os::{
        fd::{AsRawFd, OwnedFd},
        unix::{
            fs::{DirBuilderExt, FileTypeExt, MetadataExt, PermissionsExt, symlink},
            net::{UnixListener, UnixStream},
        },
    },
    path::{Path, PathBuf},
};

use rustix::fs::{FileType, Mode, OFlags, XattrFlags, fstat, getxattr, open, setxattr};
use segue_api::Name;
use sha2::{Digest, Sha256};

/// Their group. They have the next ids, a range that systemd leaves unused.
pub const GROUP: u32 = 0x7000_0000;
const COUNT: u32 = 1 << 27;
const ACL: &str = "system.posix_acl_access";

/// A folder within `directory` that no QEMU can enter.
pub fn private_folder(directory: &Path, name: &str) -> io::Result<PathBuf> {
    let folder = directory.join(".segue").join(name);
    fs::DirBuilder::new().recursive(true).mode(0o700).create(&folder).map(|()| folder)
}

/// The same for secrets. It is refused if a QEMU's user has made `.segue` before Segue could.
pub fn secret_folder(directory: &Path, name: &str) -> io::Result<PathBuf> {
    let (folder, top) = (private_folder(directory, name)?, directory.join(".segue"));
    let trusted = [0, rustix::process::geteuid().as_raw(), directory.metadata()?.uid()];
    match fs::symlink_metadata(&top)?.uid() {
        owner if trusted.contains(&owner) => Ok(folder),
        owner => Err(io::Error::other(format!(
            "{} belongs to user {owner}, who could read the keys in it; remove it",
            top.display()
        ))),
    }
}

/// The VM's user. It follows from the name, unless another VM of this host has got that id first.
pub fn of(directory: &Path, vm: &Name) -> io::Result<u32> {
    let users = private_folder(directory, "users")?;
    let digest = Sha256::digest(vm.as_str());
    let mut number = u32::from_be_bytes(digest[..].as_chunks().0[0]);
    loop {
        let user = GROUP + 1 + number % COUNT;
        let entry = users.join(user.to_string());
        match symlink(vm.as_str(), &entry) {
            Err(error) if error.kind() != io::ErrorKind::AlreadyExists => return Err(error),
            _ if fs::read_link(entry)? == Path::new(vm.as_str()) => return Ok(user),
            _ => number = number.wrapping_add(1),
        }
    }
}

/// Lets these users make their sockets.
pub fn open_directory(directory: &Path) -> io::Result<()> {
    private_folder(directory, "users")?;
    let mode = directory.metadata()?.mode() & 0o7777;
    if mode & 0o1000 == 0 {
        fs::set_permissions(directory, fs::Permissions::from_mode(mode | 0o1000))?;
    }
    permit(directory, (0x08, GROUP, 0o3))
}

/// Listens at `path`, which is `VM.sock`, for that VM's user. The socket takes the place of the old
/// file in one step and outlives the daemon, so another VM's QEMU never finds the name free.
pub fn listen(directory: &Path, vm: &Name, path: &Path) -> io::Result<UnixListener> {
    if let Ok(old) = check(path) {
        let is_socket = fs::metadata(&old.path)?.file_type().is_socket();
        if !is_socket || UnixStream::connect(&old.path).is_ok() {
            let why =
                if is_socket { "another process is listening there" } else { "it is no socket" };
            return Err(io::Error::other(format!("cannot listen on {}: {why}", path.display())));
        }
    }
    let draft = private_folder(directory, "sockets")?.join(std::process::id().to_string());
    let _ = fs::remove_file(&draft);
    let listener = UnixListener::bind(&draft).map_err(|error| {
        io::Error::new(error.kind(), format!("cannot listen on {}: {error}", path.display()))
    })?;
    fs::set_permissions(&draft, fs::Permissions::from_mode(0o660))?;
    listener.set_nonblocking(true)?;
    if let Err(error) = of(directory, vm).and_then(|user| permit(&draft, (0x02, user, 0o6))) {
        tracing::warn!(%vm, "a QEMU from `segue launch` cannot use its socket: {error}");
    }
    fs::rename(&draft, path).map(|()| listener)
}

/// Adds an entry to a file's access list: its tag, id and rights, as in Linux's `posix_acl_xattr.h`.
fn permit(path: &Path, new @ (.., rights): (u16, u32, u16)) -> io::Result<()> {
    const MASK: u16 = 0x10;
    let (mut bytes, mode) = ([0; 4096], path.metadata()?.mode() as u16);
    let mut entries: Vec<_> = match getxattr(path, ACL, &mut bytes) {
        Ok(len @ 4..) => (bytes[4..len].as_chunks().0.iter())
            .map(|&[a, b, c, d, id @ ..]: &[u8; 8]| {
                (u16::from_le_bytes([a, b]), u32::from_le_bytes(id), u16::from_le_bytes([c, d]))
            })
            .collect(),
        _ => [(0x01, 6), (0x04, 3), (MASK, 3), (0x20, 0)]
            .map(|(tag, shift)| (tag, u32::MAX, mode >> shift & 7))
            .into(),
    };
    entries.retain(|&(tag, id, _)| (tag, id) != (new.0, new.1));
    entries.iter_mut().filter(|(tag, ..)| *tag == MASK).for_each(|(.., mask)| *mask |= rights);
    entries.push(new);
    entries.sort_unstable();
    let mut value = 2u32.to_le_bytes().to_vec();
    for (tag, id, rights) in entries {
        value.extend([&tag.to_le_bytes()[..], &rights.to_le_bytes(), &id.to_le_bytes()].concat());
    }
    Ok(setxattr(path, ACL, &value, XattrFlags::empty())?)
}

/// The way to a socket that has been checked, for as long as this lives.
pub struct Checked {
    pub path: PathBuf,
    _file: OwnedFd,
}

/// Makes sure that the file `VM.EXTENSION` is not what another VM's QEMU has put there, nor a QEMU's link
/// to some other socket. Such a file is removed.
pub fn check(path: &Path) -> io::Result<Checked> {
    let file = open(path, OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC, Mode::empty())?;
    let found = fstat(&file)?;
    if [0, rustix::process::geteuid().as_raw()].contains(&found.st_uid) {
        return Ok(Checked { path: path.to_owned(), _file: file });
    }
    let owner = fs::read_link(path.with_file_name(format!(".segue/users/{}", found.st_uid))).ok();
    let is_anothers = (GROUP..=GROUP + COUNT).contains(&found.st_uid)
        && owner.as_deref().map(Path::as_os_str) != path.file_stem();
    if FileType::from_raw_mode(found.st_mode) == FileType::Socket && !is_anothers {
        return Ok(Checked {
            path: format!("/proc/self/fd/{}", file.as_raw_fd()).into(),
            _file: file,
        });
    }
    tracing::warn!(?path, ?owner, "removing a file that is no socket of the QEMU that made it");
    let _ = fs::remove_file(path).or_else(|_| fs::remove_dir_all(path));
    Err(io::ErrorKind::NotFound.into())
}
