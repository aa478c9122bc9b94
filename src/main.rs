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
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Plan the best trees for a network file
    Plan(commands::plan::Args),
    /// Reproduce Figures 3 and 4 of the paper
    Figures(commands::figures::Args),
}

fn main() -> ExitCode {
    exit::report(run(Cli::parse().command))
}

fn run(command: Command) -> anyhow::Result<()> {
    match command {
        Command::Plan(args) => commands::plan::run(args),
        Command::Figures(args) => commands::figures::run(args),
    }
}
