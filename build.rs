//! Compiles the XDP program. Warnings are errors, which is also its lint.

use std::{env, path::Path, process::Command};

const SOURCE: &str = "src/xdp/steer.bpf.c";

fn main() {
    println!("cargo::rerun-if-changed={SOURCE}");
    let status = Command::new("clang")
        .args(["-target", "bpf", "-O2", "-g", "-Wall", "-Wextra", "-Wconversion", "-Werror"])
        // Debian keeps <asm/types.h> in a directory named after the build machine's architecture.
        .arg(format!("-I/usr/include/{}-linux-gnu", env::consts::ARCH))
        .args(["-c", SOURCE, "-o"])
        .arg(Path::new(&env::var("OUT_DIR").expect("cargo sets this")).join("steer.o"))
        .status()
        .expect("clang is needed to build the XDP program: apt-get install clang");
    assert!(status.success(), "clang could not compile {SOURCE}");
}
