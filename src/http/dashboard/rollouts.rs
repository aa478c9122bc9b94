//! The published names: each one's latest version, and the hosts that do not have it.

use std::fmt::{self, Formatter};

use treecast::{HostState, HostVersion, Rollout};

use super::{Page, text};
use crate::commands::versions;

const MAX_NAMES: usize = 24;
const MAX_HOSTS_OF_NAME: usize = 20;

impl Page<'_> {
    pub(super) fn rollouts(&self, out: &mut Formatter<'_>) -> fmt::Result {
        let mut names: Vec<_> = self.sight.rollouts.names.iter().filter(|name| !name.versions.is_empty()).collect();
        if names.is_empty() {
            return Ok(());
        }
        names.sort_by_cached_key(|rollout| !rollout.hosts.iter().any(is_behind));
        write!(out, r#"<section id="versions"><h2>Versions</h2><div class="cards">"#)?;
        for rollout in names.iter().take(MAX_NAMES) {
            self.rollout(out, rollout)?;
        }
        write!(out, "</div>")?;
        if names.len() > MAX_NAMES {
            write!(out, "<p>and {} more, which <code>treecast versions</code> lists</p>", names.len() - MAX_NAMES)?;
        }
        write!(out, "</section>")
    }

    fn rollout(&self, out: &mut Formatter<'_>, rollout: &Rollout) -> fmt::Result {
        let Some(latest) = rollout.versions.last() else { return Ok(()) };
        write!(
            out,
            r#"<article><h3>{}@{}</h3><p>{} <span class="quiet">· {} · {} · from {}</span></p>"#,
            text(&rollout.name),
            latest.number,
            versions::tally(rollout),
            versions::size(latest),
            versions::state(latest),
            text(&latest.publisher),
        )?;
        // The chosen host first, and then those that need looking after.
        let mut hosts: Vec<_> = rollout.hosts.iter().filter(|host| host.subscribed || is_behind(host)).collect();
        let is_chosen = |host: &HostVersion| self.choice.host == Some(&host.host);
        hosts.sort_by_key(|host| (!is_chosen(host), host.state != HostState::Failed, !is_behind(host)));
        for host in hosts.iter().take(MAX_HOSTS_OF_NAME) {
            let class = if host.state == HostState::Failed { "bad" } else { "quiet" };
            let has = host.version.map_or("no version".into(), |number| format!("version {number}"));
            let state = text(&versions::host_state(host));
            write!(out, r#"<p>{} <span class="{class}">{has} · {state}</span></p>"#, self.host_link(&host.host))?;
        }
        if hosts.len() > MAX_HOSTS_OF_NAME {
            write!(out, r#"<p class="quiet">and {} more</p>"#, hosts.len() - MAX_HOSTS_OF_NAME)?;
        }
        write!(out, "</article>")
    }
}

fn is_behind(host: &HostVersion) -> bool {
    host.state == HostState::Failed || host.subscribed && host.state != HostState::Current
}
