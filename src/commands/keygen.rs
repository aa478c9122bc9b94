//! `treecast keygen`

use treecast::{Keys, PublisherKey};

use crate::terminal;

#[derive(clap::Args)]
pub struct Args {
    /// Make a publisher's key, for `publish --sign`. Its first line gives the public key, for `--trust`
    #[arg(long)]
    publisher: bool,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let text = if args.publisher { PublisherKey::generate() } else { Keys::generate() };
    Ok(terminal::print(&(text + "\n"))?)
}
