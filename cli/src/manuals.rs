//! Man pages and shell completions, from the command tree.

use std::{io::Write, path::Path};

use clap::Command;
use clap_complete::Shell;

pub fn completions(mut tree: Command, shell: Shell) -> anyhow::Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut tree, "segue", &mut script);
    Ok(std::io::stdout().write_all(&script)?)
}

/// One for each command, such as `segue-lab-up.1`.
pub fn man_pages(tree: Command, directory: &Path) -> anyhow::Result<()> {
    std::fs::create_dir_all(directory)?;
    Ok(clap_mangen::generate_to(tree, directory)?)
}
