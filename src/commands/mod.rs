//! The subcommands. Each has an `Args` and a `run`.
