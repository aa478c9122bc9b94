//! The `treecast` binary.

mod access;
mod allocator;
mod bounded;
mod commands;
mod endpoint;
mod exit;
mod http;
mod parallel;
mod terminal;
mod timeout;
mod udp;
mod units;

use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

/// Multicast for networks that have none.
#[derive(Parser)]
#[command(version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run a small group on this machine, and kill a leader in the middle of a transfer
    Demo(commands::demo::Args),
    /// Print a new group key, or a publisher's
    Keygen(commands::keygen::Args),
    /// Run a member of a group
    Node(Box<commands::node::Args>),
    /// Publish a file or a folder as a name's next version, which the group keeps
    Publish(commands::publish::Args),
    /// Show the published versions, and which host has which
    Versions(commands::versions::Args),
    /// Publish an earlier version's content as the next version
    Rollback(commands::publish::RollbackArgs),
    /// Delete every version of a name. What receivers have put in place stays
    Delete(commands::publish::DeleteArgs),
    /// Send a file, a folder, a pipe or UDP datagrams to all who receive the stream
    Send(commands::send::Args),
    /// Receive a stream, or a published version
    Recv(commands::recv::Args),
    /// Show the group's clusters, leaders and trees
    Status(commands::status::Args),
    /// Write PEM files with which any gRPC client can call a node
    Credentials(commands::credentials::Args),
    /// Plan the best trees for a network file
    Plan(commands::plan::Args),
    /// Turn saved traceroutes into a network file
    Infer(commands::infer::Args),
    /// Simulate a group of any size, with faults, on the production code
    Sim(commands::sim::Args),
    /// Reproduce Figures 3 and 4 of the paper
    Figures(commands::figures::Args),
    /// Print a shell's completion script
    Completions(commands::completions::Args),
    /// Write the man pages
    Man(commands::man::Args),
}

fn main() -> ExitCode {
    exit::report(run(Cli::parse().command))
}

fn run(command: Command) -> anyhow::Result<()> {
    match command {
        Command::Demo(args) => commands::demo::run(args),
        Command::Keygen(args) => commands::keygen::run(args),
        Command::Node(args) => commands::node::run(*args),
        Command::Publish(args) => commands::publish::run(args),
        Command::Versions(args) => commands::versions::run(args),
        Command::Rollback(args) => commands::publish::rollback(args),
        Command::Delete(args) => commands::publish::delete(args),
        Command::Send(args) => commands::send::run(args),
        Command::Recv(args) => commands::recv::run(args),
        Command::Status(args) => commands::status::run(args),
        Command::Credentials(args) => commands::credentials::run(args),
        Command::Plan(args) => commands::plan::run(args),
        Command::Infer(args) => commands::infer::run(args),
        Command::Sim(args) => commands::sim::run(args),
        Command::Figures(args) => commands::figures::run(args),
        Command::Completions(args) => commands::completions::run(args, Cli::command()),
        Command::Man(args) => commands::man::run(args, Cli::command()),
    }
}
