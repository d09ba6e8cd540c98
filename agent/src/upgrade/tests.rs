//! Samples of each message of format 2. A release that cannot read them needs a new format.

use segue_forwarder::{handover::assert_reads as reads, state::QueueSnapshot, vhost::FrontEnds};

use super::{Control, Greeting, InheritedDescriptors};

#[test]
fn format_2_is_read() {
    reads::<Result<Greeting, String>>(r#"{"Ok":{"formats":[2],"version":"0.2.0"}}"#);
    reads::<InheritedDescriptors>(
        r#"{"format":2,"fixed":{"mtu":1500},"status":0,"metrics":1,"death_signal":9,
        "interfaces":[{"index":7,"link":2,"mode":"native","mtu":1580,
          "opened_for":[{"receive":1,"transmit":1,"most":8},
            {"buffer_len":2048,"is_multi_buffer":false,"receive_buffers":16384}],
          "queues":[{"socket":3,"memory":4,"transmit_buffers":2048,
            "layout":{"buffer_len":2048,"is_multi_buffer":false,"receive_buffers":16384}}]}]}"#,
    );
    reads::<Control>(
        r#"{"confirmed":true,"services":{"host":{"json":0,"files":[0],"blobs":[1]}}}"#,
    );
    reads::<FrontEnds>(
        r#"{"reports":[{"vm":"a","state":"running","since_us":5,"memory_mib":6}],
        "sockets":[["a",{"listener":0,"stream":1,"file":[1,2,3],"retired":false,"retry_ms":10,
        "served":[{"offered":"0.2","features":1,"protocol_features":2,
          "memory":[{"guest_address":1,"len":2,"user_address":3,"offset":4,"file":2}],
          "log":{"len":1,"offset":2,"file":3},
          "rings":{"1":{"size":256,"base":7,"enabled":true,"call":4,"kick":5,
            "addresses":{"descriptors":1,"available":2,"used":3,"log":4}}}},"running"]}]]}"#,
    );
    reads::<Vec<QueueSnapshot>>(
        r#"[{"queues":[["a",{"front":1,"start":2,"records":0,"now":3}]],"rest":{
        "ports":[["a",{"rings":[[1,7]],"counts":[1,2,3,4],"rates":[5,6],"holds":true,"has_relayed":false,
          "passed":1,"grown":2,"copies":{"verdict":"Open","evicted":3,"recall":true,"are_at_source":false,"recalled":0}}]],
        "waiting":[[{"uplink":0,"ip":"fe80::1"},1,{"front":0,"start":0,"records":1,"now":3}]],
        "features":[["a",{"json":2,"files":[],"blobs":[3]}]],
        "in_flight":[[2048]]}}]"#,
    );
}
