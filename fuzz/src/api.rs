//! Requests for a real controller. An input is a method, a path and a body, each on a line. After
//! the body of a control channel come the node's messages. The body is also read as what a forwarder takes.

use std::{
    io::{BufRead, BufReader, Read, Write},
    net::Shutdown,
    os::unix::net::UnixStream,
    path::Path,
    time::Duration,
};

use segue_api::{
    channel::{Replica, ToForwarder},
    config::ConfigFile,
    watch::{CaptureRequest, TraceRequest},
};

use crate::{Run, Target};

pub const TARGET: Target = Target { name: "api", seeds, start };

fn seeds() -> Vec<Vec<u8>> {
    let vm = r#""name":"a","mac":"52:54:00:00:00:01","ipv6":"2001:db8:1::1","ipv4":"10.0.0.1""#;
    let channel = |number: u8| {
        format!(
            r#"POST
/v1/link
{{"name":"h{number}","role":"host","locator":"fc00:0:{number}::/48","capacity":{{"vms":9}},"vm_prefixes":[]}}
{{"type":"hello","ports":[{{"vm":"a","state":"running","since_us":1}}],"incomplete":false,"following":[]}}
{{"type":"port","vm":"a","state":"stopped","since_us":2}}
{{"type":"placed","vm":"a","revision":3,"error":null}}
{{"type":"rate","vm":"a","rate":1000}}
{{"type":"resend"}}
"#
        )
    };
    let requests = [
        format!("POST\n/v1/vms\n{{{vm}}}"),
        format!(
            "POST\n/v1/apply\n{{\"networks\":[{{\"name\":\"red\",\"id\":1,\"dns\":[\"::1:1\"],\"domain\":\"a.b\"}}],\
             \"vms\":[{{{vm},\"addresses\":[\"10.1.0.0/24\"]}}],\"prune\":true,\"dry_run\":false}}"
        ),
        channel(1),
        channel(2),
        "GET\n/v1/vms/a\n".into(),
        "GET\n/v1/nodes/h2/drain-plan\n".into(),
        "POST\n/v1/moves\n{\"vm\":\"a\",\"to\":\"h2\",\"mode\":\"zero-loss\",\"prepare_only\":true}".into(),
        "GET\n/v1/moves\n".into(),
        "DELETE\n/v1/networks/red\n".into(),
        "DELETE\n/v1/nodes/h2\n".into(),
        "DELETE\n/v1/vms/a\n".into(),
    ];
    requests.map(String::into_bytes).into()
}

/// The status of the answer, if there is one.
fn ask(socket: &Path, [method, path, body, messages]: [&[u8]; 4]) -> Option<u16> {
    let mut stream = UnixStream::connect(socket).ok()?;
    stream.set_read_timeout(Some(Duration::from_secs(20))).unwrap();
    let head = format!(
        " HTTP/1.1\r\ncontent-length: {}\r\nconnection: upgrade\r\nupgrade: segue-link/1\r\n\r\n",
        body.len()
    );
    stream.write_all(&[method, b" ", path, head.as_bytes(), body].concat()).ok()?;
    let (mut answer, mut line) = (BufReader::new(&stream), String::new());
    answer.read_line(&mut line).ok()?;
    let status = line.get(9..12)?.parse().ok()?;
    if status == 101 {
        let _ = (&stream).write_all(messages).and_then(|()| stream.shutdown(Shutdown::Write));
        let _ = answer.read_to_end(&mut Vec::new());
    }
    Some(status)
}

fn start() -> Run {
    let directory = tempfile::tempdir_in("/dev/shm").unwrap();
    let [socket, file] = ["socket", "controller.toml"].map(|name| directory.path().join(name));
    std::fs::write(&file, format!("socket = {socket:?}\nstore = 'store'")).unwrap();
    let config =
        segue_controller::Config::load(&ConfigFile::read(&file).unwrap(), crate::CONTROLLER)
            .unwrap();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    std::thread::spawn(move || runtime.block_on(segue_controller::run(config)).unwrap());
    let is_alive = |socket: &Path| ask(socket, [b"GET", b"/v1/moves/0", b"", b""]) == Some(404);
    segue_testkit::eventually(|| is_alive(&socket));

    Box::new(move |input| {
        let _kept = &directory;
        let mut lines = input.splitn(4, |&byte| byte == b'\n');
        let request @ [_, _, body, _] = std::array::from_fn(|_| lines.next().unwrap_or_default());
        let _ = (
            serde_json::from_slice::<TraceRequest>(body),
            serde_json::from_slice::<CaptureRequest>(body),
        );
        if let Ok(ToForwarder::Place(placement)) = serde_json::from_slice(body) {
            Replica::default().place(placement);
        }
        // A space would make the rest of the line another part of the request.
        let is_one_request =
            request[..2].iter().all(|it| !it.is_empty() && it.iter().all(u8::is_ascii_graphic));
        let status = is_one_request.then(|| ask(&socket, request).expect("an answer"));
        assert!(status.is_none_or(|status| status < 500) && is_alive(&socket), "{status:?}");
        status.is_some_and(|status| status < 400 || [404, 409].contains(&status))
    })
}
