//! The guests' read-only disk, which has `segue` on it. In the initramfs, all of the program would
//! take up memory twice, and be copied in every migration.

use std::{fs, path::Path, process::Command};

use crate::output;

/// Room for the file system's own blocks.
const SPARE_KIB: u64 = 4 << 10;

pub fn write(to: &Path, program: &Path) -> anyhow::Result<()> {
    let contents = to.with_extension("contents");
    fs::create_dir(&contents)?;
    let size = format!("{}k", fs::copy(program, contents.join("segue"))? / 1024 + SPARE_KIB);
    let options = "-q -t ext4 -O ^has_journal,^resize_inode -b 4096 -N 16 -m 0 -d".split(' ');
    output(Command::new("mke2fs").args(options).arg(&contents).arg(to).arg(size))?;
    Ok(fs::remove_dir_all(contents)?)
}
