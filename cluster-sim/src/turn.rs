//! One step of one member, which touches nothing else and so can run on any thread.

use std::{sync::Arc, time::Duration};

use treecast_member::{Input, Member, Output, Vitals};
use treecast_proto::{Chunk, id::HostId, message::Body};

/// Small, since millions wait at a time.
pub enum Cause {
    Deadline,
    Input(Box<Input>),
    /// The commonest input, with no allocation.
    Chunk(HostId, Arc<Chunk>),
}

/// What the world needs to know of a step, beside its outputs.
#[derive(Default)]
pub struct Effect {
    pub deadline: Duration,
    /// The member was told that its writes up to this one are on disk.
    pub persisted: Option<u64>,
    /// Its standing, if its replica may have changed.
    pub replica: Option<Box<Vitals>>,
}

impl From<Input> for Cause {
    fn from(input: Input) -> Self {
        Self::Input(Box::new(input))
    }
}

impl Cause {
    pub fn apply(self, member: &mut Member, clock: Duration, outputs: &mut Vec<Output>) -> Effect {
        let mut persisted = None;
        let mut replicates = false;
        match self {
            Self::Deadline if member.poll_deadline() > clock => {}
            Self::Deadline => member.handle_deadline(clock),
            Self::Chunk(from, chunk) => member.handle_input(clock, Input::Chunk { from, chunk }),
            Self::Input(input) => {
                match &*input {
                    Input::Persisted(write) => {
                        persisted = Some(*write);
                        replicates = true;
                    }
                    Input::Message { message, .. } => replicates = matches!(message.body, Some(Body::Raft(_))),
                    _ => {}
                }
                member.handle_input(clock, *input);
            }
        }
        outputs.extend(std::iter::from_fn(|| member.poll_output()));
        let replica = replicates.then(|| Box::new(member.standing(clock)));
        Effect { deadline: member.poll_deadline(), persisted, replica }
    }
}
