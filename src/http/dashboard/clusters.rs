//! The clusters: a card for each of a few, and a chip for each of the rest.

use std::fmt::{self, Formatter};

use treecast::{ClusterStatus, HostStatus};

use super::{Page, text};
use crate::{commands::status::host_notes, terminal::count};

const MAX_CARDS: usize = 12;
const MAX_CHIPS: usize = 400;
const MAX_HOSTS_ON_CARD: usize = 256;
/// In a larger group a host is a dot, except in the chosen host's cluster.
const MAX_NAMED_HOSTS: usize = 48;

impl Page<'_> {
    pub(super) fn clusters(&self, out: &mut Formatter<'_>) -> fmt::Result {
        let chosen = self.choice.host.map(|host| &self.status.clusters[self.homes[host]].id);
        let mut clusters = Vec::from_iter(&self.status.clusters);
        if clusters.len() > MAX_CARDS {
            clusters.sort_by_cached_key(|cluster| (Some(&cluster.id) != chosen, silent(cluster) == 0));
        }
        let (cards, chips) = clusters.split_at(clusters.len().min(MAX_CARDS));
        write!(
            out,
            r#"<section><h2>Clusters <span class="key"><i class="leader"></i>leader <i class="supernode"></i>supernode
<i></i>member <i class="silent"></i>silent</span></h2><div class="cards">"#
        )?;
        for cluster in cards {
            self.card(out, cluster, self.homes.len() <= MAX_NAMED_HOSTS || Some(&cluster.id) == chosen)?;
        }
        write!(out, r#"</div><p class="chips">"#)?;
        for cluster in chips.iter().take(MAX_CHIPS) {
            let (link, leader) = (self.link_to(&cluster.leader), text(&cluster.leader));
            let class = if silent(cluster) > 0 { "silent".into() } else { self.colour(&cluster.leader) };
            let (place, hosts) = (text(place(cluster)), cluster.members.len());
            write!(out, r#"<a class="{class}" href="{link}" title="led by {leader}">{place} <b>{hosts}</b></a>"#)?;
        }
        if chips.len() > MAX_CHIPS {
            write!(out, "and {} more; find one by any of its hosts", chips.len() - MAX_CHIPS)?;
        }
        write!(out, "</p></section>")
    }

    fn card(&self, out: &mut Formatter<'_>, cluster: &ClusterStatus, named: bool) -> fmt::Result {
        let ClusterStatus { id, leader, term, members, .. } = cluster;
        write!(
            out,
            r#"<article class="{}"><h3 title="cluster {}">{}</h3><p>led by {} <span class="quiet">· term {term} · {}</span></p>
<p class="{}">"#,
            self.colour(leader),
            text(id),
            text(place(cluster)),
            self.host_link(leader),
            count(members.len(), "host"),
            if named { "names" } else { "dots" }
        )?;
        let role = |host: &HostStatus| match &host.name {
            name if name == leader => (0, "leader"),
            _ if host.suspect => (2, "silent"),
            name if cluster.supernodes.contains(name) => (1, "supernode"),
            _ => (3, ""),
        };
        let mut members = Vec::from_iter(members);
        members.sort_by_key(|host| (role(host), host.name.len(), &host.name));
        for host in members.iter().take(MAX_HOSTS_ON_CARD) {
            let (link, name) = (self.link_to(&host.name), text(&host.name));
            let (notes, role) = (host_notes(cluster, host).join(", "), role(host).1);
            let chosen = if self.choice.host == Some(&host.name) { "chosen" } else { "" };
            let shown = if named { &name } else { "" };
            write!(
                out,
                r#"<a class="{chosen}" href="{link}" title="{name}: {notes}"><i class="{role}"></i>{shown}</a>"#
            )?;
        }
        write!(out, "</p></article>")
    }
}

/// What to call a cluster.
pub fn place(cluster: &ClusterStatus) -> &str {
    if cluster.zone.is_empty() { &cluster.leader } else { &cluster.zone }
}

fn silent(cluster: &ClusterStatus) -> usize {
    cluster.members.iter().filter(|host| host.suspect).count()
}
