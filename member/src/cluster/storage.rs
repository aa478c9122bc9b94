//! The host's writes to its durable store, and its own entry there: the way back to its cluster.

use bytes::Bytes;
use treecast_leader::{KEYS as REPLICA_KEYS, Write};
use treecast_proto::id::HostId;
use treecast_swarm::Peer;

use crate::{api::Output, outbox::Outbox, tuning::MAX_REMEMBERED_HOSTS, wire::Home};

const HOME_KEY: u64 = 0;
const _: () = assert!(HOME_KEY < REPLICA_KEYS.start, "deleting a replica spares the home");

pub struct Storage {
    me: HostId,
    /// As last written. `None` if the host has never been in the group.
    home: Option<Home>,
    last_write: u64,
}

pub fn holds_replica(stored: &[(u64, Bytes)]) -> bool {
    stored.iter().any(|(key, _)| REPLICA_KEYS.contains(key))
}

impl Storage {
    pub fn restore(me: HostId, stored: &[(u64, Bytes)]) -> Self {
        let entry = stored.iter().find(|(key, _)| *key == HOME_KEY);
        Self { me, home: entry.and_then(|(_, bytes)| Home::decode(bytes.clone(), me)), last_write: 0 }
    }

    pub fn was_ever_member(&self) -> bool {
        self.home.is_some()
    }

    pub fn home(&self) -> &Home {
        static NOWHERE: Home = Home { affiliation: None, supernodes: Vec::new(), others: Vec::new(), succession: None };
        self.home.as_ref().unwrap_or(&NOWHERE)
    }

    /// Gives the number by which the driver will confirm the write.
    pub fn write(&mut self, write: Write, outbox: &mut Outbox) -> u64 {
        self.last_write += 1;
        outbox.emit(Output::Persist(Write { number: self.last_write, ..write }));
        self.last_write
    }

    /// A change of affiliation deletes the replica in the same write, so that neither can come back without the other.
    pub fn set_home(&mut self, home: Home, outbox: &mut Outbox) {
        let mut write = Write { puts: vec![(HOME_KEY, home.encode(self.me))], ..Write::default() };
        if home.affiliation != self.home().affiliation {
            write.deletes.push(REPLICA_KEYS);
        }
        self.home = Some(home);
        self.write(write, outbox);
    }

    /// Forgets the cluster and the replica. It keeps the line of succession, and hosts to ask for the way to another
    /// cluster, with `lost` among them.
    pub fn abandon_cluster(&mut self, lost: &[Peer], outbox: &mut Outbox) {
        let home = self.home();
        assert!(home.affiliation.is_some(), "there is a cluster to abandon");
        let mut others = Vec::new();
        for host in home.supernodes.iter().chain(&home.others).chain(lost).copied().chain(home.line()) {
            if host.id != self.me && !others.contains(&host) {
                others.push(host);
            }
        }
        others.truncate(MAX_REMEMBERED_HOSTS);
        self.set_home(Home { affiliation: None, others, ..home.clone() }, outbox);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        testing::{CLUSTER, ME, drain, peer},
        wire::{Affiliation, RaftId},
    };

    #[test]
    fn one_write_forgets_the_raft_identity_with_its_log_and_keeps_hosts_to_ask() {
        let affiliation = Some(Affiliation { cluster: CLUSTER, raft_id: RaftId(9) });
        let home = Home { affiliation, supernodes: vec![ME, peer(2)], others: vec![peer(3)], succession: None };
        let mut storage = Storage::restore(ME.id, &[(HOME_KEY, home.encode(ME.id))]);
        let mut outbox = Outbox::new(ME.id);
        storage.abandon_cluster(&[peer(3), peer(4)], &mut outbox);

        let [Output::Persist(write)] = &drain(&mut outbox)[..] else { panic!("not one write") };
        assert_eq!(write.deletes, [REPLICA_KEYS]);
        let restarted = Storage::restore(ME.id, &write.puts);
        assert!(restarted.was_ever_member());
        assert_eq!(restarted.home(), &Home { affiliation: None, others: vec![peer(2), peer(3), peer(4)], ..home });
    }

    #[test]
    fn a_copy_of_the_store_gives_another_host_no_raft_identity() {
        let affiliation = Some(Affiliation { cluster: CLUSTER, raft_id: RaftId(9) });
        let home = Home { affiliation, supernodes: vec![ME], others: vec![peer(3)], succession: None };
        let copy = Storage::restore(peer(7).id, &[(HOME_KEY, home.encode(ME.id))]);
        assert_eq!(copy.home(), &Home { others: vec![ME, peer(3)], ..Home::default() });
    }
}
