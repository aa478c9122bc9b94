//! One copy of each cluster's summary for all the leaders in a process.
//!
//! Every leader holds every cluster's summary. A simulation has thousands of leaders, whose own copies would take most
//! of its memory. Sharing them changes nothing that a leader does.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex, PoisonError},
};

use crate::model::{ClusterId, Summary, Version};

type Summaries = BTreeMap<(ClusterId, Version), Arc<Summary>>;

/// Its clones share their summaries. The default shares none, as suits a process with one host.
#[derive(Clone, Debug, Default)]
pub struct SummaryPool(Option<Arc<Mutex<Summaries>>>);

impl SummaryPool {
    /// It keeps each version that it has seen, for as long as it lives.
    pub fn shared() -> Self {
        Self(Some(Arc::default()))
    }

    pub(crate) fn copy_of(&self, summary: &Summary) -> Arc<Summary> {
        let own_copy = || Arc::new(summary.clone());
        let Some(summaries) = &self.0 else { return own_copy() };
        let mut summaries = summaries.lock().unwrap_or_else(PoisonError::into_inner);
        let shared = summaries.entry((summary.cluster, summary.version)).or_insert_with(own_copy);
        if **shared == *summary { shared.clone() } else { own_copy() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::summary;

    #[test]
    fn only_equal_summaries_are_shared() {
        let pool = SummaryPool::shared();
        let first = pool.copy_of(&summary(2));
        assert!(Arc::ptr_eq(&first, &pool.clone().copy_of(&summary(2))));
        let same_version = Summary { size: first.size + 1, ..summary(2) };
        assert_eq!(*pool.copy_of(&same_version), same_version);
    }
}
