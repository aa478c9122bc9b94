//! Medians, targets, and tables in Markdown.

pub fn quantile(values: impl IntoIterator<Item = f64>, share: f64) -> f64 {
    let mut values: Vec<_> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    values[((values.len() - 1) as f64 * share).round() as usize]
}

pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    quantile(values, 0.5)
}

pub fn at_most(value: f64, limit: f64) -> String {
    format!("at most {limit}: {}", verdict(value <= limit))
}

pub fn at_least(value: f64, limit: f64) -> String {
    format!("at least {limit}: {}", verdict(value >= limit))
}

fn verdict(met: bool) -> &'static str {
    if met { "met" } else { "**missed**" }
}

/// The header and each row have their cells between ` | `.
pub fn table(header: &str, rows: impl IntoIterator<Item = String>) {
    println!("| {header} |\n{}|", "|---".repeat(header.split(" | ").count()));
    rows.into_iter().for_each(|row| println!("| {row} |"));
    println!();
}
