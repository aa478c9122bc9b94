//! The figures of simulated runs, for people and for spreadsheets.

use serde_json::Value;
use treecast_cluster_sim::{Outcome, StreamOutcome};

use super::Run;

fn mbps(value: Option<f64>) -> String {
    value.map_or_else(|| "-".into(), |mbps| format!("{mbps:.2}"))
}

/// One run's figures, each with its label.
pub fn figures(run: &Outcome) -> Vec<(&'static str, String)> {
    let mut figures = vec![
        (
            "Group",
            format!(
                "{} hosts in {} clusters at {} sites, {:.0} simulated seconds",
                run.hosts, run.clusters, run.sites, run.simulated_s
            ),
        ),
        (
            "Delivered",
            format!(
                "{:.4}%; to hosts within reach {:.4}%",
                100.0 * run.delivered_fraction,
                100.0 * run.reachable_delivered_fraction
            ),
        ),
        ("Longest pause", format!("{:.0} ms", run.longest_pause_ms)),
        ("Longest failover", format!("{:.0} ms, over {} elections", run.longest_failover_ms, run.elections)),
        (
            "Tree bandwidth",
            format!(
                "{} Mbit/s; the widest on the true network {}",
                mbps(run.bandwidth_mbps),
                mbps(run.optimal_bandwidth_mbps)
            ),
        ),
        (
            "Tree shape",
            format!("depth {}, maximum stress {}, mean delay {:.1} ms", run.depth, run.max_stress, run.mean_delay_ms),
        ),
        ("Control traffic", format!("{:.0} bytes/s per host", run.control_bytes_per_host_s)),
        (
            "Busiest leader",
            format!("{:.0} bytes/s in {:.0} messages/s", run.busiest_leader_bytes_s, run.busiest_leader_messages_s),
        ),
        ("Invariants", if run.violations.is_empty() { "all held".into() } else { run.violations.join("; ") }),
        ("Trace hash", run.trace_hash.clone()),
    ];
    figures.splice(2..2, run.delivery_s.map(|seconds| ("Delivery time", format!("{seconds:.1} s"))));
    figures.splice(1..1, run.extra_streams.iter().map(|stream| ("Extra stream", extra_stream(stream))));
    let versions = format!("{} published, {} acknowledged", run.versions_published, run.versions_acknowledged);
    figures.splice(1..1, (run.versions_published > 0).then_some(("Versions", versions)));
    figures
}

fn extra_stream(stream: &StreamOutcome) -> String {
    let time = match stream.delivery_s {
        Some(seconds) => format!("in {seconds:.1} s"),
        None => format!("longest pause {:.0} ms", stream.longest_pause_ms),
    };
    format!("{:.4}% delivered, {time}", 100.0 * stream.delivered_fraction)
}

/// The settings that a run was given, in words.
pub fn settings(run: &Run) -> String {
    run.settings.iter().map(|(key, value)| format!("{key}={value}")).collect::<Vec<_>>().join(" ")
}

pub fn text(runs: &[Run]) -> String {
    if let [run] = runs {
        return figures(&run.outcome)
            .iter()
            .map(|(label, value)| format!("{label:<17} {}\n", crate::terminal::plain(value)))
            .collect();
    }
    let row = |run: &Run| {
        let Outcome { hosts, seed, clusters, longest_pause_ms: pause, longest_failover_ms: failover, .. } = run.outcome;
        let (delivered, control) = (100.0 * run.outcome.delivered_fraction, run.outcome.control_bytes_per_host_s);
        let (own, optimal) = (mbps(run.outcome.bandwidth_mbps), mbps(run.outcome.optimal_bandwidth_mbps));
        let (broken, settings) = (run.outcome.violations.len(), settings(run));
        let row = format!("{hosts:>6} {seed:>5} {clusters:>8} {delivered:>9.3}% {pause:>8.0} {failover:>11.0}");
        format!("{row} {own:>7} {optimal:>7} {control:>11.0} {broken:>6} {settings}").trim_end().to_owned() + "\n"
    };
    let head = " hosts  seed clusters  delivered pause ms failover ms  Mbit/s optimal control B/s broken\n";
    runs.iter().map(row).fold(head.into(), |table, row| table + &row)
}

/// The swept settings, every field of the JSON, and the real time that each run took.
pub fn csv(runs: &[Run]) -> anyhow::Result<String> {
    let mut writer = csv::Writer::from_writer(Vec::new());
    for (index, run) in runs.iter().enumerate() {
        let mut cells = run.settings.clone();
        for (name, value) in serde_json::to_value(&run.outcome)?.as_object().into_iter().flatten() {
            let cell = match value {
                Value::Null => String::new(),
                Value::String(text) => text.clone(),
                Value::Array(texts) => texts.len().to_string(),
                number => number.to_string(),
            };
            cells.push((name.clone(), cell));
        }
        cells.push(("wall_s".into(), format!("{:.2}", run.wall_s)));
        if index == 0 {
            writer.write_record(cells.iter().map(|(name, _)| name))?;
        }
        writer.write_record(cells.iter().map(|(_, cell)| cell))?;
    }
    Ok(String::from_utf8(writer.into_inner()?)?)
}
