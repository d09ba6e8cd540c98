//! One file, read as each kind of configuration.

use segue_api::{config::ConfigFile, fleet_file};

use crate::{Run, Target};

pub const TARGET: Target = Target { name: "configuration", seeds, start };

/// The examples with every key in force, but for those that need other files.
fn seeds() -> Vec<Vec<u8>> {
    let examples = [
        include_str!("../../examples/host.toml"),
        include_str!("../../examples/gateway.toml"),
        include_str!("../../examples/controller.toml"),
        include_str!("../../examples/fleet.toml"),
        include_str!("../../examples/switched.toml"),
    ];
    let is_kept = |line: &&str| {
        !["# ", "identity", "listen", "controllers"].iter().any(|it| line.starts_with(it))
    };
    let lines = |text: &'static str| {
        text.lines()
            .take_while(|&it| it != "#[[sites]]")
            .filter(is_kept)
            .map(|it| it.trim_start_matches('#'))
    };
    examples.map(|text| lines(text).collect::<Vec<_>>().join("\n").into_bytes()).into()
}

fn start() -> Run {
    let scratch = tempfile::NamedTempFile::new_in("/dev/shm").unwrap();
    Box::new(move |input| {
        std::fs::write(&scratch, input).unwrap();
        let outcomes = match ConfigFile::read(scratch.path()) {
            Err(error) => vec![Err(error)],
            Ok(file) => vec![
                segue_agent::Config::load::<segue_host::Host>(&file).map(drop),
                segue_agent::Config::load::<segue_gateway::Gateway>(&file).map(drop),
                segue_controller::Config::load(&file, crate::CONTROLLER).map(drop),
                fleet_file::read(&file).map(drop),
            ],
        };
        let complaints: Vec<_> =
            outcomes.iter().filter_map(|it| Some(it.as_ref().err()?.to_string())).collect();
        let name = scratch.path().to_str().unwrap();
        assert!(complaints.iter().all(|it| it.starts_with(name)), "{complaints:?}");
        // Whether an interface will do depends on the machine, and a gateway's tables on its features.
        let lacks_feature = |complaint: &String| {
            ["bgp", "lisp"].iter().any(|it| complaint.contains(&format!("unknown field `{it}`")))
        };
        complaints.len() < outcomes.len()
            || complaints.iter().any(|it| it.contains("eth0"))
            || complaints.get(1).is_some_and(lacks_feature)
    })
}
