//! Choosing the hosts that keep a version.

use treecast_proto::{Contact, Nominee, id::ClusterId, mix, mix_bytes};

use crate::tuning::{COPIES, MAX_KEEPERS};

/// A keeper, or a host that could be one.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Candidate {
    pub contact: Contact,
    /// `None` until it has said.
    pub cluster: Option<ClusterId>,
    pub lasting: bool,
}

impl Candidate {
    pub fn from_wire(nominee: &Nominee) -> Option<Self> {
        let contact = nominee.contact.filter(|contact| contact.id != 0 && contact.dialable())?;
        Some(Self { contact, cluster: ClusterId::from_wire(nominee.cluster), lasting: nominee.lasting })
    }
}

/// Whether the hosts are known to be in two clusters or more.
pub fn spans_clusters<'a>(hosts: impl IntoIterator<Item = &'a Candidate>) -> bool {
    let mut clusters = hosts.into_iter().filter_map(|host| host.cluster);
    clusters.next().is_some_and(|first| clusters.any(|cluster| cluster != first))
}

/// Adds to the keepers that are left until they are enough, and in two clusters if that can be.
///
/// The choice follows from the name, so the keepers of its last version, which hold most of the next, are chosen again.
pub fn fill(name: &str, mut keepers: Vec<Candidate>, nominees: &[Candidate]) -> Vec<Candidate> {
    let salt = mix_bytes(0, name.as_bytes());
    while keepers.len() < MAX_KEEPERS {
        let is_spread = spans_clusters(&keepers);
        let spreads = |nominee: &Candidate| !is_spread && spans_clusters(keepers.iter().chain([nominee]));
        let is_free = |nominee: &&Candidate| keepers.iter().all(|keeper| keeper.contact.id != nominee.contact.id);
        let is_near = |nominee: &Candidate| keepers.first().is_some_and(|first| first.cluster == nominee.cluster);
        let merit =
            |nominee: &&Candidate| (spreads(nominee), nominee.lasting, is_near(nominee), mix(salt, nominee.contact.id));
        let Some(best) = nominees.iter().filter(is_free).max_by_key(merit) else { break };
        let all_have_answered = keepers.iter().all(|keeper| keeper.cluster.is_some());
        if keepers.len() >= COPIES && !(spreads(best) && all_have_answered) {
            break;
        }
        keepers.push(*best);
    }
    keepers
}

#[cfg(test)]
mod tests {
    use super::*;

    fn host(id: u64, cluster: u64) -> Candidate {
        Candidate {
            contact: Contact { id, port: 1, ..Contact::default() },
            cluster: ClusterId::from_wire(cluster),
            lasting: true,
        }
    }

    fn clusters(keepers: &[Candidate]) -> Vec<u64> {
        keepers.iter().map(|keeper| ClusterId::or_zero(keeper.cluster)).collect()
    }

    #[test]
    fn one_copy_goes_to_another_cluster_and_one_stays_near() {
        let nominees = [host(1, 1), host(2, 1), host(3, 1), host(4, 2), host(5, 2), host(6, 3)];
        let keepers = fill("app", vec![host(1, 1)], &nominees);
        assert!(matches!(clusters(&keepers)[..], [1, 2 | 3, 1]), "{keepers:?}");
    }

    #[test]
    fn three_copies_in_one_cluster_get_a_fourth_once_there_is_another() {
        let keepers = vec![host(1, 1), host(2, 1), host(3, 1)];
        assert_eq!(fill("app", keepers.clone(), &[host(4, 1)]), keepers);
        assert_eq!(clusters(&fill("app", keepers, &[host(4, 1), host(5, 2), host(6, 3)])).len(), 4);
    }

    #[test]
    fn a_host_with_no_data_directory_is_the_last_choice() {
        let fleeting = (2..20).map(|id| Candidate { lasting: false, ..host(id, 1) });
        let nominees: Vec<_> = fleeting.chain([host(20, 1), host(21, 1)]).collect();
        assert!(fill("app", vec![host(1, 1)], &nominees).iter().all(|keeper| keeper.lasting));
    }
}
