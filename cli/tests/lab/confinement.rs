//! What a QEMU's user can reach.

use std::{
    fs,
    io::{ErrorKind, Write},
    os::unix::{
        fs::{FileTypeExt, MetadataExt, PermissionsExt},
        net::{UnixDatagram, UnixListener},
    },
    path::PathBuf,
};

use rustix::thread::{Gid, Uid, set_thread_groups, set_thread_res_gid, set_thread_res_uid};
use segue_forwarder::vhost::vm_user;
use segue_lab::Running;

use super::*;

/// The files and sockets below `roots` that the user, groups and AppArmor profile of process `pid` can open, if need be after `chmod`.
pub fn reach(pid: u32, roots: &[&Path]) -> Vec<PathBuf> {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    let field = |key| status.lines().find_map(|line| line.strip_prefix(key)).unwrap();
    let ids = |key| field(key).split_whitespace().map(|it| it.parse::<u32>().unwrap());
    assert_eq!(field("CapEff:").trim(), "0000000000000000");
    let found = output(Command::new("find").args(roots).args(["-type", "f,s"])).unwrap();
    let all = found.lines().map(PathBuf::from);
    let mut all: Vec<_> =
        all.filter_map(|it| Some((it.metadata().ok()?.file_type(), it))).collect();
    let profile =
        fs::read_to_string(format!("/proc/{pid}/attr/apparmor/current")).unwrap_or_default();
    let try_all = || {
        let entry = profile
            .strip_suffix(" (enforce)\n")
            .map(|name| (File::create("/proc/thread-self/attr/apparmor/current").unwrap(), name));
        let (user, group) = (ids("Uid:").next().unwrap(), ids("Gid:").next().unwrap());
        let (user, group) = (Uid::from_raw(user), Gid::from_raw(group));
        set_thread_groups(&ids("Groups:").map(Gid::from_raw).collect::<Vec<_>>()).unwrap();
        set_thread_res_gid(group, group, group).unwrap();
        set_thread_res_uid(user, user, user).unwrap();
        if let Some((mut file, name)) = entry {
            file.write_all(format!("changeprofile {name}").as_bytes()).unwrap();
        }
        all.retain(|(kind, path)| {
            if let Ok(found) = path.metadata() {
                let _ = fs::set_permissions(path, fs::Permissions::from_mode(found.mode() | 0o600));
            }
            // A datagram socket meets the same check of rights, and makes no connection.
            let attempt = match kind.is_socket() {
                true => UnixDatagram::unbound().unwrap().connect(path),
                false => File::open(path).map(drop),
            };
            !attempt.is_err_and(|error| error.kind() == ErrorKind::PermissionDenied)
        });
    };
    std::thread::scope(|scope| scope.spawn(try_all).join().unwrap());
    let mut paths: Vec<_> = all.into_iter().map(|(_, path)| path).collect();
    paths.sort();
    paths
}

#[test]
fn a_launched_qemu_can_neither_open_nor_remove_nor_stand_in_for_anothers_socket() {
    let scratch = tempfile::tempdir().unwrap();
    let directory = scratch.path().join("vms");
    fs::set_permissions(&scratch, fs::Permissions::from_mode(0o755)).unwrap();
    fs::create_dir(&directory).unwrap();
    let launch = |vm: &str, command: &str| {
        let mut launch = segue(&format!("launch {vm} --directory"));
        launch.arg(&directory).args(["--", "sh", "-c", command]).current_dir(&directory);
        launch
    };
    let qemu = |vm: &str, socket: &str| {
        let command = format!(
            "exec qemu-system-x86_64 -M none -display none -qmp unix:{socket},server=on,wait=off"
        );
        let qemu = Running::spawn(&mut launch(vm, &command)).unwrap();
        segue_testkit::eventually(|| directory.join(socket).exists());
        qemu
    };
    let _of_root = UnixListener::bind(directory.join("root.sock")).unwrap();
    let [one, _two, _impostor] =
        [("one", "one.qmp"), ("two", "two.qmp"), ("two", "three.qmp")].map(|(vm, it)| qemu(vm, it));
    assert_eq!(reach(one.id(), &[&directory]), [directory.join("one.qmp")]);
    assert!(output(&mut launch("one", "rm -f two.qmp || mv .segue other")).is_err());

    output(&mut launch("one", "ln -s two.qmp four.qmp")).unwrap();
    let answers = |vm: &str| {
        let path = directory.join(format!("{vm}.qmp"));
        segue_lab::block_on(segue_host::qmp::execute(&path, "query-status", serde_json::json!({})))
            .is_ok()
    };
    assert_eq!(["two", "three", "four"].map(answers), [true, false, false]);
}

#[test]
fn a_qemu_cannot_take_the_name_of_a_socket_that_segue_listens_on_or_the_folder_of_keys() {
    let scratch = tempfile::tempdir().unwrap();
    let directory = scratch.path().join("vms");
    fs::set_permissions(&scratch, fs::Permissions::from_mode(0o755)).unwrap();
    fs::create_dir(&directory).unwrap();
    let as_one = |command: &str| {
        let mut launch = segue("launch one --directory");
        output(launch.arg(&directory).args(["--", "sh", "-c", command]).current_dir(&directory))
    };
    let (two, socket) = ("two".parse().unwrap(), directory.join("two.sock"));
    for squat in ["mkdir two.sock", "ln -s one.sock two.sock", "touch two.sock"] {
        as_one(squat).unwrap();
        let listener = vm_user::listen(&directory, &two, &socket).unwrap();
        assert_eq!(socket.symlink_metadata().unwrap().uid(), 0, "{squat}");
        assert!(vm_user::listen(&directory, &two, &socket).is_err());
        drop(listener);
        assert!(as_one("rm -f two.sock").is_err(), "it stays while no daemon runs");
        vm_user::listen(&directory, &two, &socket).unwrap();
        fs::remove_file(&socket).unwrap();
    }

    vm_user::secret_folder(&directory, "keys").unwrap();
    std::os::unix::fs::chown(directory.join(".segue"), Some(64_055), None).unwrap();
    let refusal = vm_user::secret_folder(&directory, "keys").unwrap_err();
    assert_says(&refusal.to_string(), &["belongs to user 64055"]);
}
