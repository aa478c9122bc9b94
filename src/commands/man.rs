//! `treecast man`

use std::{fs, path::PathBuf};

use anyhow::Context;

#[derive(clap::Args)]
pub struct Args {
    /// Where to write a page for each command
    directory: PathBuf,
}

pub fn run(Args { directory }: Args, cli: clap::Command) -> anyhow::Result<()> {
    let written = fs::create_dir_all(&directory).and_then(|()| clap_mangen::generate_to(cli, &directory));
    written.with_context(|| format!("cannot write {}", directory.display()))
}
