//! `--timeout`, for the commands that wait for other hosts.

use crate::units::Time;

#[derive(clap::Args)]
pub struct Timeout {
    /// Fail if it has not ended by then, such as 90s or 10m
    #[arg(long, value_name = "TIME")]
    timeout: Option<Time>,
}

impl Timeout {
    /// Waits for the timeout, or for ever if there is none. The error ends with "before" and `goal`.
    pub async fn passed(&self, goal: &str) -> anyhow::Error {
        let Some(Time(limit)) = self.timeout else { return std::future::pending().await };
        tokio::time::sleep(limit).await;
        anyhow::anyhow!("timed out after {}, before {goal}", humantime::format_duration(limit))
    }
}
