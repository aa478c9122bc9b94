//! `treecast keygen`

use treecast::Keys;

#[derive(clap::Args)]
pub struct Args {}

pub fn run(Args {}: Args) -> anyhow::Result<()> {
    Ok(crate::terminal::print(&(Keys::generate() + "\n"))?)
}
