//! The `treecast` binary.

use clap::Parser;

/// Multicast for networks that have none.
#[derive(Parser)]
#[command(version)]
struct Cli {}

fn main() {
    Cli::parse();
}
