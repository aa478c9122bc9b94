//! Reading a file's edges from a leader's messages, whichever release that leader runs.

use crate::{Assignment, Contact, FileParent, Role, Traffic, file_parent::Use};

impl Assignment {
    /// The hosts to fetch a file from. A leader of release 0.1 gives a tree's parent and its backups.
    pub fn file_parents(&self) -> Vec<FileParent> {
        let Some(lane) = self.lanes.first() else { return self.parents.clone() };
        let parent = |(&contact, distance): (&Contact, u32)| {
            let r#use = if distance == 0 { Use::Planned } else { Use::Backup };
            FileParent { contact: Some(contact), r#use: r#use.into(), distance, ..FileParent::default() }
        };
        lane.parents.iter().zip(0..).map(parent).collect()
    }
}

impl Role {
    /// A file's edges into the cluster. A leader of release 0.1 gives those of one tree.
    pub fn upstream_edges(&self) -> Vec<Traffic> {
        let tree = self.lanes.iter().map(|lane| lane.upstream).filter(|&cluster| cluster != 0);
        self.edges_or(&self.upstream, tree)
    }

    /// The same for its edges out of the cluster.
    pub fn downstream_edges(&self) -> Vec<Traffic> {
        let tree = self.lanes.iter().flat_map(|lane| lane.downstream.iter().copied());
        self.edges_or(&self.downstream, tree)
    }

    fn edges_or(&self, edges: &[Traffic], tree: impl Iterator<Item = u64>) -> Vec<Traffic> {
        if edges.is_empty() {
            tree.map(|id| Traffic { id, mbps: self.mbps as f32, ..Traffic::default() }).collect()
        } else {
            edges.to_vec()
        }
    }
}
