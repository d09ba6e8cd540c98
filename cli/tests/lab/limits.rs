//! Requests and files at their limits and past them, with a cap on memory and on time.

use std::{
    fs,
    io::{Read, Write},
    os::unix::net::UnixStream,
};

use super::*;

const MIB: usize = 1 << 20;

/// `head`, items up to about `len` bytes in all, and `tail`.
fn filled(head: &str, item: impl Fn(usize) -> String, tail: &str, len: usize) -> String {
    let (mut text, mut number) = (head.to_owned(), 0);
    while text.len() < len {
        text += &item(number);
        number += 1;
    }
    text + tail
}

fn mac(number: usize) -> String {
    format!("02{number:010x}")
}

fn ipv6(number: usize) -> String {
    format!("2001:db8:1::{:x}:{:x}", 1 + (number >> 16), number & 0xffff)
}

/// The answer to `POST /v1/apply` with this much of a body of `len` bytes.
fn post(lab: &TestLab, len: usize, body: &str) -> String {
    let mut stream = UnixStream::connect(lab.directory.join("controller.sock")).unwrap();
    stream.set_read_timeout(Some(Duration::from_secs(20))).unwrap();
    let head = "POST /v1/apply HTTP/1.1\r\nHost: segue\r\nConnection: close";
    stream.write_all(format!("{head}\r\nContent-Length: {len}\r\n\r\n{body}").as_bytes()).unwrap();
    let mut answer = String::new();
    stream.read_to_string(&mut answer).unwrap();
    answer
}

fn memory(pid: u32, key: &str) -> usize {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    let kib = status.lines().find_map(|line| line.strip_prefix(key)?.strip_suffix("kB"));
    kib.unwrap().trim().parse::<usize>().unwrap() << 10
}

/// Whether `check` accepts the text, and the first of what it says.
fn check(text: &str) -> (bool, String) {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, text).unwrap();
    let mut capped = Command::new("prlimit");
    capped.args([
        &format!("--data={}", (10 * text.len()).max(100 * MIB)),
        "--cpu=120",
        SEGUE,
        "check",
    ]);
    let result = capped.arg(file.path()).output().unwrap();
    let said = String::from_utf8_lossy(&result.stderr).into_owned();
    assert!(matches!(result.status.code(), Some(0 | 1)) && said.len() < 600, "{:.600}", said);
    (result.status.success(), said)
}

#[test]
fn a_file_past_a_limit_gets_a_short_refusal_within_ten_times_its_size() {
    let again = |item: &'static str| move |_| item.repeat(1000);
    for (text, words) in [
        (filled("x = [", again("{},"), "]", 15 * MIB), "tables"),
        (filled("x = [", again("1,"), "]", 15 * MIB), "words"),
        (filled("[vms.a]\nmac = '", again("n"), "'", 15 * MIB), "64 KiB"),
        (filled("", again("\n"), "", 17 * MIB), "16 MiB"),
    ] {
        let (is_accepted, said) = check(&text);
        assert!(!is_accepted && said.contains(words), "{said}");
    }
}

#[test]
fn the_costliest_small_files_take_under_100_mib() {
    for text in
        [format!("x = [{}]", "1,".repeat(199_000)), format!("x = [{}]", "{a=1},".repeat(19_900))]
    {
        let (is_accepted, said) = check(&text);
        assert!(!is_accepted && !said.contains("the limit"), "{said}");
    }
}

mod ci {
    use super::*;

    #[test]
    fn a_request_takes_at_most_ten_times_its_size_or_gets_a_short_refusal() {
        let lab = without_guests();
        let again = |item: &'static str| move |_| item.to_owned();
        let vm = |n| format!(r#"{{"name":"v{n}","mac":"{}","ipv6":"{}"}},"#, mac(n), ipv6(n));
        let last = r#"{"name":"w","mac":"040000000001","ipv6":"2001:db8:1::1"}],"dry_run":true}"#;
        let network = r#"{"networks":[{"name":"a","id":1,"#;
        let links = format!(r#"{network}"topology":{{"switches":[],"links":["#);
        for (body, words) in [
            (filled(r#"{"x":["#, again(r#"{"a":1},"#), "1]}", 8 * MIB), "unknown field"),
            (
                filled(r#"{"vms":[{"name":""#, |_| "n".repeat(MIB), r#""}]}"#, 60 * MIB),
                "longer than",
            ),
            (
                filled(r#"{"networks":["#, again(r#"{"name":"a","id":1},"#), "1]}", 4 * MIB),
                "400 Bad",
            ),
            (
                filled(&format!(r#"{network}"dns":["#), again(r#""::","#), r#""::"]}]}"#, 4 * MIB),
                "limit",
            ),
            (filled(r#"{"networks":["#, again(r#"["a",1],"#), "1]}", 4 * MIB), "list of lists"),
            (filled(&links, again(r#"["a:1","a:1"],"#), "1]}}]}", 8 * MIB), "400 Bad"),
            (filled(r#"{"x":"#, again("["), "", 4 * MIB), "400 Bad"),
            (filled(r#"{"vms":["#, vm, last, 4 * MIB), "200 OK"),
        ] {
            lab.start_controller("controller").unwrap();
            lab.leader().unwrap();
            let pid = lab.pid("controller").unwrap().unwrap();
            output(
                Command::new("prlimit").args([format!("--pid={pid}"), "--data=1000000000".into()]),
            )
            .unwrap();
            let before = memory(pid, "VmRSS:");
            let answer = post(&lab, body.len(), &body);
            assert_says(&answer[..answer.len().min(600)], &[words]);
            assert!(answer.len() < 600 || words == "200 OK");
            let taken = memory(pid, "VmHWM:") - before;
            assert!(
                taken <= 10 * body.len(),
                "{taken} bytes for {} of {}",
                body.len(),
                &body[..60]
            );
        }
        assert_says(&post(&lab, 65 * MIB, ""), &["413", "larger than 64 MiB"]);
        assert_says(&post(&lab, 100, "{"), &["408", "no pause of 5 s"]);
        assert_says(
            &lab.log("controller"),
            &["refused: the body is larger", "refused: the body must"],
        );
    }
}

mod soak {
    use super::*;

    #[test]
    fn the_largest_file_of_vms_is_checked_within_ten_times_its_size() {
        let vm = |n| format!("[vms.v{n}]\nmac = '{}'\nipv6 = '{}'\n", mac(n), ipv6(n));
        assert_eq!(check(&filled("", vm, "", 15 * MIB)), (true, String::new()));
    }
}
