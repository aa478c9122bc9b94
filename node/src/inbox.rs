//! The way into the member, for the parts of a node that need nothing else of its driver.

use std::sync::{Arc, OnceLock};

use treecast_member::Input;

type Sink = Box<dyn Fn(Input) + Send + Sync>;

/// Clones lead to the same member.
#[derive(Clone, Default)]
pub struct Inbox(Arc<OnceLock<Sink>>);

impl Inbox {
    /// Connects every clone to the member. Inputs from before are dropped.
    pub fn connect(&self, sink: impl Fn(Input) + Send + Sync + 'static) {
        assert!(self.0.set(Box::new(sink)).is_ok(), "a node has one member");
    }

    /// Gives the member an input, and carries out all that follows from it.
    pub fn put(&self, input: Input) {
        if let Some(sink) = self.0.get() {
            sink(input);
        }
    }
}
