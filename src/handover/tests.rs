//! Samples of each message of format 1. Every later release must read them, and miss nothing.

use serde::{Serialize, de::DeserializeOwned};
use serde_json::Value;

use super::{
    Blob, Fd,
    attachments::{Attachments, decode, encode},
};
use crate::{
    daemon::upgrade::{Control, Fixtures, Greeting},
    plane::Traffic,
    vhost::FrontEnds,
};

#[track_caller]
fn reads<T: Serialize + DeserializeOwned>(sample: &str) {
    let files = vec![Fd::new(tempfile::tempfile().unwrap()); 8];
    let attachments = Attachments { files, blobs: vec![Blob::default(); 2] };
    let (again, _) = encode(&decode::<T>(sample.as_bytes(), attachments).unwrap()).unwrap();
    let [again, sample] =
        [&again[..], sample.as_bytes()].map(|text| serde_json::from_slice::<Value>(text).unwrap());
    assert_eq!(again, sample);
}

#[test]
fn format_1_is_read() {
    reads::<Result<Greeting, String>>(r#"{"Ok":{"formats":[1],"version":"0.1.0"}}"#);
    reads::<Fixtures>(
        r#"{"format":1,"fixed":{"mtu":1500},"status":0,"metrics":1,"death_signal":9,
        "interfaces":[{"link":2,"queues":[{"socket":3,"memory":4,"frame_len":2048}]}]}"#,
    );
    reads::<Control<FrontEnds>>(
        r#"{"confirmed":true,"role":{"reports":[{"vm":"a","state":"running","since_us":5}],
        "sockets":[["a",{"listener":0,"stream":1,"file":[1,2,3],"retired":false,"retry_ms":10,
        "served":[{"features":1,"protocol_features":2,
          "memory":[{"guest_address":1,"len":2,"user_address":3,"offset":4,"file":2}],
          "log":{"len":1,"offset":2,"file":3},
          "rings":{"1":{"size":256,"base":7,"enabled":true,"call":4,"kick":5,
            "addresses":{"descriptors":1,"available":2,"used":3,"log":4}}}},"running"]}]]}}"#,
    );
    reads::<Vec<Traffic>>(
        r#"[{"queues":[["a",{"front":1,"start":2,"records":0,"now":3}]],"rest":{
        "ports":[["a",{"rings":[[1,7]],"counts":[1,2,3,4],"rates":[5,6],"holds":true,"has_relayed":false}]],
        "waiting":[[{"uplink":0,"ip":"fe80::1"},1,{"front":0,"start":0,"records":1,"now":3}]],
        "unmapped":[],"clones":[],
        "in_flight":[[2048]]}}]"#,
    );
}
