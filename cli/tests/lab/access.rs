//! The controller's API over mutual TLS, with curl as the client.

use super::*;

/// The status and body of a request, or status 0 if the connection was refused.
pub fn curl(lab: &TestLab, identity: Option<&Path>, path: &str, more: &[&str]) -> (u16, String) {
    let mut curl = lab.command("host1").unwrap();
    // The last certificate in any identity is the authority's.
    curl.args([
        "curl",
        "--silent",
        "--noproxy",
        "*",
        "--max-time",
        "10",
        "--write-out",
        "%{http_code}",
        "--cacert",
    ])
    .arg(lab.identity("admin"));
    let address = lab.controller_urls(0)[0].replace("https://", "");
    curl.args([
        "--connect-to",
        &format!("::{address}"),
        &format!("https://controller.segue.invalid{path}"),
    ])
    .args(more);
    curl.args(identity.iter().flat_map(|identity| ["--cert".as_ref(), identity.as_os_str()]));
    let said = String::from_utf8(curl.output().unwrap().stdout).unwrap();
    let (body, status) = said
        .split_at(said.len().checked_sub(3).expect("this test needs curl: apt-get install curl"));
    (status.parse().unwrap(), body.to_owned())
}

#[test]
fn only_the_fleets_own_certificates_get_in_and_a_host_may_only_be_itself() {
    let lab = without_guests();
    let (admin, host, strangers) =
        (lab.identity("admin"), lab.identity("host1"), lab.directory.join("strangers"));
    output(segue("certs --admin admin").arg(&strangers)).unwrap();
    assert_eq!(curl(&lab, Some(&admin), "/v1/vms", &[]), (200, "[]".into()));
    for identity in [None, Some(strangers.join("admin.pem"))] {
        assert_eq!(curl(&lab, identity.as_deref(), "/v1/vms", &[]).0, 0, "{identity:?}");
    }
    assert_eq!(curl(&lab, Some(&host), "/v1/vms", &[]).0, 403);
    assert_eq!(curl(&lab, Some(&host), "/v1/nodes/host2", &["-X", "DELETE"]).0, 403);

    let pose = |identity: &Path, name: &str, role: &str| {
        let node = format!(r#"{{"name": "{name}", "role": "{role}", "locator": "fc00:0:9::/48"}}"#);
        curl(&lab, Some(identity), "/v1/link", &["-H", "Upgrade: segue-link/1", "-d", &node]).0
    };
    assert_eq!(
        [
            pose(&host, "host9", "host"),
            pose(&host, "host1", "gateway"),
            pose(&admin, "admin", "host")
        ],
        [403; 3]
    );
    assert_eq!(pose(&host, "host1", "host"), 409, "it is itself, but already connected");

    let remote = format!(
        "segue node list --controller '{}' --identity {}",
        lab.controller_urls(0)[0],
        admin.display()
    );
    assert_eq!(lab.sh("host2", &remote).matches("connected").count(), 3);
    assert!(
        output(segue("certs --admin admin").arg(&strangers))
            .unwrap_err()
            .to_string()
            .contains("is taken")
    );
}

/// The method and path of each operation but the endless one.
fn operations(description: &Value) -> impl Iterator<Item = (String, String)> {
    let paths = description["paths"].as_object().unwrap().iter();
    paths.filter(|(path, _)| *path != "/v1/events").flat_map(|(path, operations)| {
        let path = path.replace("{name}", "nobody").replace("{id}", "7");
        operations.as_object().unwrap().keys().map(move |it| (it.to_uppercase(), path.clone()))
    })
}

fn description(lab: &TestLab) -> Value {
    serde_json::from_str(&curl(lab, Some(&lab.identity("admin")), "/v1/openapi.json", &[]).1)
        .unwrap()
}

#[test]
fn a_reader_changes_nothing_and_no_other_holder_but_an_administrator_reads_anything() {
    let lab = without_guests();
    lab.certs("--reader monitor --site far --tenant blue");
    let (description, metrics) = (description(&lab), ("GET".into(), "/metrics".into()));
    for (method, path) in operations(&description).chain([metrics]) {
        for name in ["monitor", "far", "blue", "host1", "gw1", "controller"] {
            let (status, body) = curl(&lab, Some(&lab.identity(name)), &path, &["-X", &method]);
            let may = name == "monitor" && method == "GET";
            assert!(status != 0 && (status == 403) != may, "{name}: {method} {path}: {body}");
        }
    }
    let node = r#"{"name": "host9", "role": "host", "locator": "fc00:0:9::/48"}"#;
    for name in ["monitor", "far", "blue"] {
        let more = ["-H", "Upgrade: segue-link/1", "-d", node];
        assert_eq!(curl(&lab, Some(&lab.identity(name)), "/v1/link", &more).0, 403);
    }
}

#[test]
fn each_change_is_logged_with_who_made_it() {
    let lab = without_guests();
    lab.certs("--reader monitor");
    let cordon =
        |name| curl(&lab, Some(&lab.identity(name)), "/v1/nodes/host1/cordon", &["-X", "PUT"]);
    assert_eq!(["admin", "monitor"].map(|name| cordon(name).0), [200, 403]);
    lab.sh("controller", "segue vm add web --ipv6 2001:db8:1::9 --mac 02:00:00:00:00:09");
    let log = lab.log("controller");
    for words in [
        ["change by=admin admin at fc00:", "PUT", "host1/cordon"],
        ["change refused", "by=reader monitor", "host1/cordon"],
        ["change by=user 0 in process", "POST", "web"],
    ] {
        assert!(
            log.lines().any(|line| words.iter().all(|it| line.contains(it))),
            "{words:?}\n{log}"
        );
    }
}

#[test]
fn etcd_beyond_loopback_needs_tls_unless_the_file_says_plain() {
    let directory = tempfile::tempdir().unwrap();
    let file = directory.path().join("c.toml");
    let check = |host: &str, more: &str| {
        std::fs::write(&file, format!("[etcd]\nendpoints = ['http://{host}:2379']\n{more}"))
            .unwrap();
        output(segue("check").arg(&file)).map_err(|error| error.to_string())
    };
    for host in ["192.0.2.1", "[2001:db8::1]", "localhost.example"] {
        assert_says(&check(host, "").unwrap_err(), &["c.toml:2:", "in clear", "plain = true"]);
        check(host, "plain = true").unwrap();
    }
    assert!(["localhost", "127.0.0.1", "[::1]"].iter().all(|host| check(host, "").is_ok()));
}

#[test]
fn the_controller_will_not_listen_on_the_network_without_an_identity() {
    let directory = tempfile::tempdir().unwrap();
    let file = directory.path().join("c.toml");
    std::fs::write(&file, "\nlisten = \"[::1]:7001\"").unwrap();
    let complaint = output(segue("check").arg(file)).unwrap_err().to_string();
    assert!(complaint.contains("c.toml:2: listen needs an identity"), "{complaint}");
}

fn references(value: &Value) -> Vec<&str> {
    match value {
        Value::Object(fields) => fields
            .get("$ref")
            .and_then(Value::as_str)
            .into_iter()
            .chain(fields.values().flat_map(references))
            .collect(),
        Value::Array(items) => items.iter().flat_map(references).collect(),
        _ => Vec::new(),
    }
}

#[test]
fn the_openapi_description_is_whole_and_each_of_its_operations_is_served() {
    let lab = without_guests();
    let (admin, description) = (lab.identity("admin"), description(&lab));
    for reference in references(&description) {
        assert!(description.pointer(&reference[1..]).is_some(), "{reference} is not described");
    }
    assert_eq!(description["paths"].as_object().unwrap().len(), 24);
    for (method, path) in operations(&description) {
        let (status, body) = curl(&lab, Some(&admin), &path, &["-X", &method]);
        let answer: Value = serde_json::from_str(&body)
            .unwrap_or_else(|_| panic!("{method} {path}: {status} {body}"));
        assert!(
            status == 200 || !answer["error"].as_str().unwrap().contains("no such path"),
            "{method} {path}"
        );
    }
}
