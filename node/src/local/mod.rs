//! The host's own senders and receivers, as the driver lists them. Their calls are served in `service`.

mod receivers;
mod replies;
mod senders;

pub use receivers::{Listener, Notice, Receivers};
pub use replies::{Replies, Reply};
pub use senders::{Report, Senders, Session};
