//! A task's hold on one of the member's local receivers.

use std::sync::Arc;

use tokio::sync::mpsc;
use treecast_member::{Input, ReceiverId, Resume};

use crate::{
    driver::{Driver, State},
    local::{Listener, Notice},
};

const WENT_AWAY: &str = "the receiver went away";

/// If it is dropped before [`Self::end`], the receiver counts as failed.
pub struct Subscription {
    driver: Arc<Driver>,
    id: ReceiverId,
    notices: mpsc::UnboundedReceiver<Notice>,
}

/// Which stream a subscription is for.
#[derive(Clone)]
pub struct Wanted {
    pub name: String,
    /// Pass over a stream that has already finished.
    pub next: bool,
    pub resume: Option<Resume>,
}

impl Subscription {
    /// Takes over from any earlier subscription with the listener's token. `id` must not be in use.
    pub fn start(driver: &Arc<Driver>, id: ReceiverId, listener: Listener, wanted: Wanted) -> Self {
        let Wanted { name, next, resume } = wanted;
        let notices = driver.with(|state| {
            let earlier = listener.token.and_then(|token| state.receivers.with_token(token));
            let notices = state.receivers.add(id, listener);
            state.input(Input::Subscribe { receiver: id, name, next, resume });
            // In this order, so that the host is never without a receiver and the sender sees no failure.
            if let Some(earlier) = earlier {
                state.receivers.remove(earlier);
                state.input(Input::Replaced(earlier));
            }
            notices
        });
        Self { driver: driver.clone(), id, notices }
    }

    /// The member's next news. A subscription that has been taken over fails.
    pub async fn notice(&mut self) -> Notice {
        self.notices.recv().await.unwrap_or_else(|| Notice::Failed("a later call has taken over".into()))
    }

    /// Leaves with no verdict, because the receiver gets its file or a later one in another way.
    pub fn give_way(self) {
        self.driver.with(|state| {
            if state.receivers.remove(self.id) {
                state.input(Input::Replaced(self.id));
            }
        });
    }

    /// Tells the stream's sender how it went.
    pub fn end(self, result: Result<(), String>) {
        self.driver.with(|state| unsubscribe(state, self.id, result));
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        self.driver.with(|state| unsubscribe(state, self.id, Err(WENT_AWAY.into())));
    }
}

fn unsubscribe(state: &mut State, receiver: ReceiverId, result: Result<(), String>) {
    if state.receivers.remove(receiver) {
        state.input(Input::Unsubscribe { receiver, result });
    }
}
