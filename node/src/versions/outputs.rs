//! Carrying out what the catalog asks for: messages, writes, and content to fetch, serve or delete.

use std::{sync::Arc, time::Duration};

use treecast_catalog::{ContentId, Input, Output, Stream, Version};
use treecast_member::Input as MemberInput;
use treecast_proto::{Message, message::Body};

use super::{State, Versions, fetch, stream};
use crate::{disk::Write, lock};

impl Versions {
    pub(super) fn carry_out(self: &Arc<Self>, state: &mut State, now: Duration, output: Output) {
        match output {
            Output::Send { to, message } => {
                let message = Message { body: Some(Body::Catalog(Box::new(message))) };
                self.driver.with(|member| member.links.send_message(&to, message));
            }
            Output::Persist { number, histories } => match self.driver.with(|member| member.disk.store.clone()) {
                Some(store) => _ = store.send(Write::Catalog { number, histories }),
                None => state.catalog.handle_input(now, Input::Persisted(number)),
            },
            Output::Fetch { content, stream } => {
                let Some(version) = state.catalog.ledger().versions_of(content).next() else { return };
                let task = self.driver.data_runtime.spawn(self.clone().fetch(version.clone(), stream));
                state.contents.set_fetch(content, task.abort_handle());
            }
            Output::StopFetch(content) => state.contents.stop_fetch(content),
            Output::Unavailable(content) => {
                state.contents.fail(content, "no host that can be reached has a sound copy of it".into());
            }
            Output::Serve(content) => {
                if let Some(stream) = self.serve(state, content) {
                    state.catalog.handle_input(now, Input::Serving { content, stream });
                }
            }
            Output::StopServing(content) => {
                if let Some(stream) = state.contents.take_stream(content) {
                    self.driver.input(MemberInput::Withdraw(stream.session));
                    self.driver.input(MemberInput::Release(stream.session));
                }
            }
            Output::Delete(content) => {
                self.folder.remove(content);
                let spool = state.contents.remove(content);
                // Giving the chunks' room back takes a while.
                self.driver.data_runtime.spawn_blocking(move || drop(spool));
            }
        }
    }

    /// The stream of some held content, which is started unless it runs.
    fn serve(&self, state: &mut State, content: ContentId) -> Option<Stream> {
        let is_running = |stream: &Stream| self.driver.spools.get(stream.session).is_some();
        let running = state.contents.take_stream(content).filter(is_running);
        let stream = running.or_else(|| {
            let version = state.catalog.ledger().versions_of(content).last()?;
            stream::start(&self.driver, &self.folder, version, &*state.contents.whole(content)?)
        })?;
        state.contents.set_stream(content, stream.clone());
        Some(stream)
    }

    async fn fetch(self: Arc<Self>, version: Version, stream: Stream) {
        let content = version.record.content;
        let on_spool = |spool| lock(&self.state).contents.set_arriving(content, spool);
        let outcome = match fetch::run(&self.driver, &version, stream, on_spool).await {
            Ok(spool) => {
                let versions = self.clone();
                let hold = move || versions.hold(content, &spool, version.is_published());
                match tokio::task::spawn_blocking(hold).await {
                    Ok(Ok(())) => return,
                    Ok(Err(error)) if error.raw_os_error().is_some() => {
                        fetch::Failure::Refused(format!("{} cannot store it: {error}", self.driver.name))
                    }
                    Ok(Err(_)) | Err(_) => fetch::Failure::Broken,
                }
            }
            Err(failure) => failure,
        };
        self.with(|state, now| match outcome {
            fetch::Failure::Broken => state.catalog.handle_input(now, Input::FetchFailed(content)),
            fetch::Failure::Refused(reason) => {
                state.contents.fail(content, reason.clone());
                state.catalog.handle_input(now, Input::Refused { content, reason });
            }
        });
    }
}
