//! libFuzzer's entry. One program serves for all targets, and `SEGUE_TARGET` says which.
#![no_main]

use std::{cell::RefCell, env, fs, path::Path};

use segue_fuzz::{Run, Target};

fn target() -> &'static Target {
    let name = env::var("SEGUE_TARGET").expect("SEGUE_TARGET is set");
    segue_fuzz::ALL.iter().find(|target| target.name == name).expect("a target of that name")
}

fn write_seeds() {
    let corpus = env::var("SEGUE_CORPUS").expect("SEGUE_CORPUS is set");
    for (number, seed) in (target().seeds)().iter().enumerate() {
        fs::write(Path::new(&corpus).join(format!("seed-{number}")), seed).expect("a corpus");
    }
}

thread_local! {
    static RUN: &'static RefCell<Run> = Box::leak(Box::new(RefCell::new((target().start)())));
}

libfuzzer_sys::fuzz_target!(init: write_seeds(), |input: &[u8]| {
    RUN.with(|run| run.borrow_mut()(input));
});
