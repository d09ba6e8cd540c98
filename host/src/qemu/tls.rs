//! Giving a QEMU the key for one migration, and taking it back.
//!
//! QEMU reads a pre-shared key only from a folder. That lies where no QEMU can go, and is passed as a
//! descriptor, so it makes no difference which user QEMU runs as.

use std::{
    fs::{self, File, Permissions},
    io,
    os::{fd::AsFd, unix::fs::PermissionsExt},
    path::{Path, PathBuf},
};

use segue_api::Secret;
use segue_forwarder::vhost::vm_user;
use serde_json::json;

use crate::qmp::{self, Monitor};

/// The object's name begins with this, and ends with that of the credentials that QEMU had before.
const OBJECT: &str = "segue-tls-";
const DESCRIPTOR_SET: u32 = 0x5e6e;
/// GnuTLS cannot change the keys of TLS 1.3, as it does in a long transfer, while QEMU's return path
/// uses the session from a second thread.
const PRIORITY: &str = "NORMAL:-VERS-ALL:+VERS-TLS1.2:-KX-ALL:+DHE-PSK:-CIPHER-ALL:+AES-128-GCM";

/// That of the VM whose monitor is `qmp`.
fn folder(qmp: &Path) -> PathBuf {
    qmp.with_file_name(".segue/keys").join(qmp.file_stem().unwrap_or_default())
}

pub fn is_given(qmp: &Path) -> bool {
    folder(qmp).exists()
}

async fn credentials(monitor: &mut Monitor) -> io::Result<String> {
    let parameters = monitor.execute("query-migrate-parameters", json!({})).await?;
    Ok(parameters["tls-creds"].as_str().unwrap_or_default().to_owned())
}

/// `endpoint` is `client` for the source.
pub async fn give(qmp: &Path, Secret(key): Secret, endpoint: &str) -> io::Result<()> {
    let folder = folder(qmp);
    vm_user::secret_folder(qmp.parent().unwrap_or(qmp), "keys")?;
    let _ = fs::remove_dir_all(&folder);
    fs::create_dir(&folder)?;
    fs::set_permissions(&folder, Permissions::from_mode(0o755))?;
    let line = format!("qemu:{:032x}\n", u128::from_be_bytes(key));
    // Without a group, QEMU would take seconds to make one.
    for (name, text) in [("keys.psk", &*line), ("dh-params.pem", include_str!("ffdhe2048.pem"))] {
        fs::write(folder.join(name), text)?;
        fs::set_permissions(folder.join(name), Permissions::from_mode(0o644))?;
    }
    let folder = File::open(folder)?;
    // A QEMU that runs a guest may close the descriptor when the connection ends.
    let commands = async |monitor: &mut Monitor| {
        let before = credentials(monitor).await?;
        let id = format!("{OBJECT}{}", before.strip_prefix(OBJECT).unwrap_or(&before));
        let _ = monitor.execute("object-del", json!({"id": id})).await;
        monitor.attach(folder.as_fd())?;
        let added = monitor.execute("add-fd", json!({"fdset-id": DESCRIPTOR_SET})).await?;
        let object = json!({
            "qom-type": "tls-creds-psk",
            "id": id,
            "endpoint": endpoint,
            "dir": format!("/proc/self/fd/{}", added["fd"]),
            "priority": PRIORITY,
        });
        monitor.execute("object-add", object).await?;
        monitor.execute("migrate-set-parameters", json!({"tls-creds": id})).await.map(drop)
    };
    qmp::session(qmp, "for TLS", commands).await
}

/// Leaves QEMU, if it is still there, as it was before it had a key.
pub async fn withdraw(qmp: &Path) {
    let commands = async |monitor: &mut Monitor| {
        let id = credentials(monitor).await?;
        let Some(before) = id.strip_prefix(OBJECT) else { return Ok(()) };
        monitor.execute("migrate-set-parameters", json!({"tls-creds": before})).await?;
        monitor.execute("object-del", json!({"id": id})).await?;
        monitor.execute("remove-fd", json!({"fdset-id": DESCRIPTOR_SET})).await.map(drop)
    };
    let _ = qmp::session(qmp, "for TLS", commands).await;
    forget(qmp);
}

pub fn forget(qmp: &Path) {
    let _ = fs::remove_dir_all(folder(qmp));
}
