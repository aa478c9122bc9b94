//! Each member's view: sent when it changes, and again until a heartbeat shows that it has arrived.

use std::{collections::BTreeMap, sync::Arc};

use super::{
    context::{Context, Outbox},
    directory::Directory,
    sessions::Sessions,
};
use crate::model::{ClusterView, Heartbeat, HostId, Outgoing, Peer, View};

#[derive(Default)]
pub struct Views {
    sent: BTreeMap<HostId, View>,
    /// What those were made from.
    basis: Option<Basis>,
    last_serial: u64,
}

#[derive(PartialEq)]
struct Basis {
    common: Arc<ClusterView>,
    members_revision: u64,
    sessions_revision: u64,
}

impl Views {
    /// Whether a heartbeat shows that its sender holds the latest view.
    pub fn is_held(&self, cx: &Context, host: HostId, heartbeat: &Heartbeat) -> bool {
        let serial = self.sent.get(&host).map_or(0, |view| view.serial);
        heartbeat.cluster.is_some() && heartbeat.view_term == cx.term && heartbeat.view_serial == serial
    }

    pub fn answer_heartbeat(&self, cx: &Context, member: Peer, has_view: bool, out: &mut Outbox) {
        if has_view {
            out.send(member, Outgoing::HeartbeatReply { cluster: cx.cluster, term: cx.term });
        } else if let Some(view) = self.sent.get(&member.id) {
            out.send(member, Outgoing::View(view.clone()));
        }
    }

    /// Sends each member its view, if that has changed.
    pub fn update(&mut self, cx: &Context, directory: &Directory, sessions: &Sessions, out: &mut Outbox) {
        let common = ClusterView {
            cluster: cx.cluster,
            term: cx.term,
            supernodes: cx.supernodes(),
            heirs: cx.heirs(),
            place: cx.state.place.clone(),
            others: directory.others(cx),
            streams: sessions.streams().cloned().collect(),
        };
        let basis = Basis {
            common: Arc::new(common),
            members_revision: cx.state.revisions.members,
            sessions_revision: sessions.revision(),
        };
        if self.basis.as_ref() == Some(&basis) {
            return;
        }
        self.sent.retain(|&host, _| cx.state.is_member(host));
        for (&host, member) in &cx.state.members {
            let own = sessions.streams_of(host);
            let is_current =
                |view: &View| view.revision == member.revision && view.common == basis.common && view.own == own;
            if !self.sent.get(&host).is_some_and(is_current) {
                self.last_serial += 1;
                let view =
                    View { serial: self.last_serial, revision: member.revision, common: basis.common.clone(), own };
                out.send(member.peer, Outgoing::View(view.clone()));
                self.sent.insert(host, view);
            }
        }
        self.basis = Some(basis);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        fixtures::*,
        model::{Command, Member},
    };

    fn update(world: &World, views: &mut Views) -> Vec<u64> {
        let mut out = Outbox::default();
        views.update(&world.cx(), &directory_of(&[]), &Sessions::new(&world.cx()), &mut out);
        recipients(out)
    }

    #[test]
    fn only_a_member_whose_view_has_changed_gets_another_and_its_old_one_no_longer_counts() {
        let mut world = World::of(2);
        let mut views = Views::default();
        assert_eq!(update(&world, &mut views), [1, 2]);
        let heartbeat = Heartbeat { cluster: Some(HERE), view_term: TERM, view_serial: 2, ..Heartbeat::default() };
        assert!(views.is_held(&world.cx(), host(2), &heartbeat));
        world.state.apply(Command::Admit(Member { revision: 2, ..member(2) }));
        assert_eq!(update(&world, &mut views), [2]);
        assert!(!views.is_held(&world.cx(), host(2), &heartbeat));
    }
}
