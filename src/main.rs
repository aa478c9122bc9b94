//! The `treecast` binary.

mod commands;
mod exit;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

/// Multicast for networks that have none.
#[derive(Parser)]
#[command(version)]
struct Cli {
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(Subcommand)]
enum Command {}

fn main() -> ExitCode {
    exit::report(Cli::parse().command.map_or(Ok(()), run))
}

fn run(command: Command) -> anyhow::Result<()> {
    match command {}
}
