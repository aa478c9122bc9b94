//! `treecast infer`

use std::path::{Path, PathBuf};

use treecast_underlay::{formats, infer, traces};

use super::plan::read_input;
use crate::{
    exit::BadInput,
    terminal::{self, count, plain},
};

#[derive(clap::Args)]
pub struct Args {
    /// Output of traceroute, tracepath, tracert, mtr, WinMTR, RIPE Atlas or scamper; - is standard input. HOST made the traces
    /// [default: the host that the file names, or else the file's name]
    #[arg(required = true, value_name = "[HOST=]TRACE_FILE")]
    files: Vec<PathBuf>,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let mut all = Vec::new();
    for argument in &args.files {
        let named = argument.to_str().filter(|_| !argument.exists()).and_then(|text| text.split_once('='));
        let (host, file) = named.map_or((None, argument.as_path()), |(host, file)| (Some(host), Path::new(file)));
        let place = plain(&file.to_string_lossy());
        if host == Some("") {
            return Err(BadInput(format!("{place}: the host's name before = is empty")).into());
        }
        let bytes = read_input(file)?;
        let found = traces::read(&bytes).map_err(|error| BadInput(format!("{place}: {error}")))?;
        found.warnings.iter().for_each(|warning| eprintln!("warning: {place}: {warning}"));
        let cut: Vec<_> = found.traces.iter().filter(|trace| trace.rtt_ms.is_none()).collect();
        if let Some(first) = cut.first() {
            let target = first.target.first().map_or("its target", String::as_str);
            let others = if cut.len() > 1 { format!(", and {} fell short too", cut.len() - 1) } else { String::new() };
            eprintln!("warning: {place}: a trace never reached {target}{others}; the links are added, but no path");
        }
        let stem = file.file_stem().unwrap_or_default().to_string_lossy();
        for trace in found.traces {
            all.push((host.or(trace.source.as_deref()).unwrap_or(&stem).to_owned(), trace));
        }
    }
    let network = infer::from_traces(&all).map_err(|error| BadInput(error.to_string()))?;
    if network.parts().len() > 1 {
        eprintln!("warning: the traces form unconnected parts; give each HOST the name or address that others traced");
    }
    let (hosts, links) = (count(network.hosts().len(), "host"), count(network.links().len(), "link"));
    eprintln!("{}: {hosts}, {links}", count(all.len(), "trace"));
    Ok(terminal::print(&formats::to_json(&network))?)
}
