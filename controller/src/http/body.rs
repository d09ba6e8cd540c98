//! The bodies of requests. A misspelt key is refused, lest its default be taken for what was meant.
//!
//! The types cannot refuse it themselves: daemons read them too, perhaps from a newer controller.

use std::time::Duration;

use axum::{
    body::{Bytes, HttpBody},
    extract::Request,
};
use http_body_util::BodyExt;
use segue_api::{Name, NewVm, Vm};
use segue_transport::client::MAX_BODY_BYTES;
use serde::{Deserialize, de::DeserializeOwned};
use tokio::time::{Instant, timeout_at};

use crate::fleet::Error;

const MAX_USUAL_BYTES: usize = 2 << 20;
const MAX_STRING_BYTES: usize = 4096;
const LONGEST_SILENCE: Duration = Duration::from_secs(5);
const LONGEST_TIME: Duration = Duration::from_secs(30);

/// Returns the request with all of its body there, and that body.
pub async fn read(request: Request) -> Result<(Request, Bytes), Error> {
    let (head, mut body) = request.into_parts();
    let limit = if head.uri.path() == "/v1/apply" { MAX_BODY_BYTES } else { MAX_USUAL_BYTES };
    let (mut bytes, deadline) = (Vec::new(), Instant::now() + LONGEST_TIME);
    loop {
        if (bytes.len() as u64).saturating_add(body.size_hint().lower()) > limit as u64 {
            return Err(Error::TooLarge(format!("the body is larger than {} MiB", limit >> 20)));
        }
        let next = timeout_at(deadline.min(Instant::now() + LONGEST_SILENCE), body.frame()).await;
        let next = next.map_err(|_| {
            let [whole, pause] = [LONGEST_TIME, LONGEST_SILENCE].map(|time| time.as_secs());
            Error::TooSlow(format!(
                "the body must come within {whole} s, with no pause of {pause} s"
            ))
        })?;
        let Some(frame) = next.transpose().map_err(|error| Error::Invalid(error.to_string()))?
        else {
            let bytes = Bytes::from(bytes);
            return Ok((Request::from_parts(head, bytes.clone().into()), bytes));
        };
        bytes.extend_from_slice(&frame.into_data().unwrap_or_default());
    }
}

pub fn parse<T: DeserializeOwned>(body: &[u8]) -> Result<T, Error> {
    parse_ignoring(body, |_| false)
}

/// A flattened type keeps all that it does not know, so its two halves are read in turn.
pub fn parse_new_vm(body: &[u8]) -> Result<NewVm, Error> {
    #[derive(Deserialize)]
    struct Rest {
        host: Option<Name>,
        #[serde(default)]
        force: bool,
    }
    let vm: Vm = parse_ignoring(body, |key| matches!(key, "host" | "force"))?;
    let Rest { host, force } = parse_ignoring(body, |_| true)?;
    Ok(NewVm { vm, host, force })
}

pub fn parse_ignoring<T: DeserializeOwned>(
    body: &[u8],
    is_ignored: fn(&str) -> bool,
) -> Result<T, Error> {
    // An error about a string has several copies of it, each up to six times as long.
    if has_long_string(body) {
        return Err(Error::Invalid(format!("a string is longer than {MAX_STRING_BYTES} bytes")));
    }
    // serde would read a struct from a list too, and those are short enough to take fifteen times their size.
    if has_nested_list(body) {
        return Err(Error::Invalid("only `links` is a list of lists; see /v1/openapi.json".into()));
    }
    let (mut input, mut unknown) = (serde_json::Deserializer::from_slice(body), None);
    let parsed = serde_ignored::deserialize(&mut input, |path| {
        if let (None, serde_ignored::Path::Map { key, .. }) = (&unknown, path) {
            unknown = Some(key).filter(|key| !is_ignored(key));
        }
    });
    match (parsed.and_then(|request| input.end().map(|()| request)), unknown) {
        (_, Some(key)) => {
            Err(Error::Invalid(format!("unknown field {key:?}; see /v1/openapi.json")))
        }
        (parsed, None) => parsed.map_err(|error| Error::Invalid(error.to_string())),
    }
}

fn has_long_string(json: &[u8]) -> bool {
    let (mut start, mut is_escaped) = (None, false);
    json.iter().enumerate().any(|(at, &byte)| {
        if byte == b'"' && !is_escaped {
            start = start.xor(Some(at));
        }
        is_escaped = byte == b'\\' && !is_escaped;
        start.is_some_and(|start| at - start > MAX_STRING_BYTES)
    })
}

/// Whether a list is an item of a list, other than under the key `links`.
fn has_nested_list(json: &[u8]) -> bool {
    let (mut is_in_string, mut is_escaped, mut is_in_links, mut last) = (false, false, false, 0);
    json.iter().enumerate().any(|(at, &byte)| {
        is_in_string ^= byte == b'"' && !is_escaped;
        is_escaped = byte == b'\\' && !is_escaped;
        if is_in_string || byte.is_ascii_whitespace() {
            return false;
        }
        match byte {
            b':' => is_in_links = json[..at].trim_ascii_end().ends_with(b"\"links\""),
            b'}' => is_in_links = false,
            _ => {}
        }
        let before = std::mem::replace(&mut last, byte);
        byte == b'[' && matches!(before, b'[' | b',') && !is_in_links
    })
}

#[cfg(test)]
mod tests {
    use segue_api::Declaration;

    use super::*;

    #[test]
    fn only_links_may_be_a_list_of_lists() {
        let switched = r#"{"name":"a","id":1,"topology":{"switches":[],"links" : [["s:1","t:1"], ["s:2","t:2"]]}}"#;
        let networks =
            |list: &str| parse::<Declaration>(format!(r#"{{"networks":[{list}]}}"#).as_bytes());
        assert_eq!(networks(switched).unwrap().networks.len(), 1);
        for list in [r#" ["b",2]"#.to_owned(), format!(r#"{switched},["b",2]"#)] {
            assert!(networks(&list).unwrap_err().to_string().contains("list of lists"));
        }
        assert!(!has_nested_list(br#"{"a":"\",[[","b":[1]}"#));
    }

    #[test]
    fn a_misspelt_network_is_not_taken_for_the_default_one() {
        let vm =
            |key| format!(r#"{{"name":"a","mac":"02:00:00:00:00:01","port":null,"{key}":"red"}}"#);
        assert_eq!(parse_new_vm(vm("network").as_bytes()).unwrap().vm.network.as_str(), "red");
        assert_eq!(parse_new_vm(vm("host").as_bytes()).unwrap().host.unwrap().as_str(), "red");
        let declaration = format!(r#"{{"vms":[{}]}}"#, vm("netwrok"));
        let errors = [
            parse_new_vm(vm("netwrok").as_bytes()).err(),
            parse::<Declaration>(declaration.as_bytes()).err(),
        ];
        assert!(errors.iter().all(|it| it.as_ref().unwrap().to_string().contains("\"netwrok\"")));
    }
}
