//! `/live/STREAM.ts` and `/live/STREAM.m3u8`: a live MPEG-TS stream, as it is or as HLS.
//!
//! ```text
//! the node ─▶ channel ─▶ window ─┬▶ a viewer of the .ts
//!                                └▶ a viewer that cuts segments ─▶ playlist
//! ```
//!
//! The host receives a stream once, however many view it, and never waits for a viewer.

mod channel;
mod playlist;
mod segmenter;
mod window;

use std::{
    collections::HashMap,
    sync::{Arc, Mutex},
    time::Instant,
};

use bytes::Bytes;
use hyper::StatusCode;
use playlist::Playlist;
use segmenter::Segmenter;
use tokio::{
    sync::watch,
    time::{sleep, timeout},
};
use treecast_node::backend::{LiveStreams, Source};
use window::{Viewer, Window};

use crate::{
    call::{Call, decode_name},
    conditions::Selection,
    lock,
    reply::{self, Content, Failure, Response, length_of},
    traffic::Traffic,
    tuning::{KEYFRAME_PATIENCE, MAX_CHANNELS, PLAYER_PATIENCE, START_PATIENCE},
};

const TRANSPORT_STREAM: &str = "video/mp2t";
const PLAYLIST: &str = "application/vnd.apple.mpegurl";

pub struct Live {
    streams: LiveStreams,
    windows: Mutex<HashMap<String, watch::Sender<Window>>>,
    presentations: Mutex<HashMap<String, Arc<Presentation>>>,
    traffic: Traffic,
}

/// One stream as HLS.
struct Presentation {
    playlist: watch::Sender<Playlist>,
    /// When a player last asked for any of it.
    used: Mutex<Instant>,
}

impl Live {
    pub fn new(streams: LiveStreams, traffic: Traffic) -> Self {
        Self { streams, windows: Mutex::default(), presentations: Mutex::default(), traffic }
    }

    pub async fn answer(&self, route: &str, call: &Call) -> Result<Response, Failure> {
        match (route.rsplit_once('.'), call.parameter("segment")) {
            (Some((name, "ts")), None) => self.stream(&decode_name(name)?, call).await,
            (Some((name, "ts")), Some(number)) => self.segment(&decode_name(name)?, &number, call),
            (Some((name, "m3u8")), _) => self.playlist(name).await,
            _ => Err(Failure::not_found("a live stream is at /live/STREAM.ts and /live/STREAM.m3u8")),
        }
    }

    async fn stream(&self, name: &str, call: &Call) -> Result<Response, Failure> {
        let viewer = self.view(name).await?;
        let selection = Selection::new(call, reply::uncached(TRANSPORT_STREAM), None);
        if selection.span.is_none() {
            return Ok(selection.without_body());
        }
        Ok(selection.with_body(reply::streamed(Vec::new(), Broadcast { viewer, traffic: self.traffic.clone() })))
    }

    async fn playlist(&self, encoded_name: &str) -> Result<Response, Failure> {
        let name = decode_name(encoded_name)?;
        let is_outdated =
            |known: &Arc<Presentation>| known.playlist.borrow().has_ended && self.streams.is_running(&name);
        let presentation = match self.presentation(&name).filter(|known| !is_outdated(known)) {
            Some(presentation) => presentation,
            None => self.present(&name, self.view(&name).await?),
        };
        let mut playlist = presentation.playlist.subscribe();
        let _ = timeout(KEYFRAME_PATIENCE, playlist.wait_for(|list| list.has_ended || !list.is_empty())).await;
        let playlist = playlist.borrow();
        if playlist.is_empty() {
            return Err(Failure::unavailable(format!("{name} has brought no MPEG-TS keyframes to cut at")));
        }
        let file_name = encoded_name.rsplit('/').next().unwrap_or_default();
        let text = playlist.to_text(&format!("./{file_name}.ts?segment="));
        Ok(reply::respond(StatusCode::OK, reply::uncached(PLAYLIST), reply::whole(text)))
    }

    fn segment(&self, name: &str, number: &str, call: &Call) -> Result<Response, Failure> {
        let find = || self.presentation(name)?.playlist.borrow().segment(number.parse().ok()?);
        let data = find().ok_or_else(|| Failure::not_found("the playlist no longer has this segment"))?;
        let selection = Selection::new(call, reply::uncached(TRANSPORT_STREAM), Some(data.len() as u64));
        let Some(span) = selection.span.clone() else { return Ok(selection.without_body()) };
        let data = data.slice(span.start as usize..span.end as usize);
        self.traffic.count_served(Source::Peers, data.len());
        Ok(selection.with_body(reply::whole(data)))
    }

    /// A new viewer of a stream, once the stream is known to run.
    async fn view(&self, name: &str) -> Result<Viewer, Failure> {
        let mut viewer = self.join_channel(name)?;
        let begun = timeout(START_PATIENCE, viewer.until_begun()).await;
        if begun.is_err() && !self.streams.is_running(name) {
            return Err(Failure::not_found(format!("no live stream is called {name}")));
        }
        let silent = |_| Failure::new(StatusCode::GATEWAY_TIMEOUT, format!("nothing of {name} arrives"));
        timeout(KEYFRAME_PATIENCE, viewer.until_begun()).await.map_err(silent)??;
        Ok(viewer)
    }

    fn join_channel(&self, name: &str) -> Result<Viewer, Failure> {
        let mut windows = lock(&self.windows);
        windows.retain(|_, window| window.borrow().end.is_none());
        if let Some(window) = windows.get(name) {
            return Ok(Viewer::new(window.subscribe()));
        } else if windows.len() >= MAX_CHANNELS {
            return Err(Failure::unavailable(format!("{MAX_CHANNELS} live streams are being viewed here already")));
        }
        let (window, receiver) = watch::channel(Window::default());
        windows.insert(name.into(), window.clone());
        let viewer = Viewer::new(receiver);
        tokio::spawn(channel::run(self.streams.subscribe(name), window));
        Ok(viewer)
    }

    fn presentation(&self, name: &str) -> Option<Arc<Presentation>> {
        let mut presentations = lock(&self.presentations);
        presentations.retain(|_, presentation| !presentation.is_idle());
        let presentation = presentations.get(name)?;
        *lock(&presentation.used) = Instant::now();
        Some(presentation.clone())
    }

    /// Starts to cut a stream, unless another request has just done so.
    fn present(&self, name: &str, viewer: Viewer) -> Arc<Presentation> {
        let mut presentations = lock(&self.presentations);
        if let Some(running) = presentations.get(name).filter(|known| !known.playlist.borrow().has_ended) {
            return running.clone();
        }
        let first_number = presentations.get(name).map(|ended| ended.playlist.borrow().next_number());
        let playlist = watch::Sender::new(Playlist::new(first_number));
        let presentation = Arc::new(Presentation { playlist, used: Mutex::new(Instant::now()) });
        presentations.insert(name.into(), presentation.clone());
        tokio::spawn(presentation.clone().run(viewer));
        presentation
    }
}

impl Presentation {
    async fn run(self: Arc<Self>, viewer: Viewer) {
        let cut_then_rest = async {
            self.cut(viewer).await;
            std::future::pending().await
        };
        let until_idle = async {
            while !self.is_idle() {
                sleep(PLAYER_PATIENCE / 10).await;
            }
        };
        tokio::select! {
            () = cut_then_rest => {}
            () = until_idle => {}
        }
        self.playlist.send_modify(Playlist::discard);
    }

    async fn cut(&self, mut viewer: Viewer) {
        let mut segmenter = Segmenter::default();
        while let Ok(pieces @ [_, ..]) = viewer.next().await.as_deref() {
            for segment in pieces.iter().filter_map(|piece| segmenter.push(piece)) {
                self.playlist.send_modify(|playlist| playlist.push(segment));
            }
        }
        self.playlist.send_modify(|playlist| {
            segmenter.finish().into_iter().for_each(|segment| playlist.push(segment));
            playlist.has_ended = true;
        });
    }

    fn is_idle(&self) -> bool {
        lock(&self.used).elapsed() > PLAYER_PATIENCE
    }
}

/// The stream for one viewer.
struct Broadcast {
    viewer: Viewer,
    traffic: Traffic,
}

impl Content for Broadcast {
    async fn next(&mut self) -> Result<Vec<Bytes>, Failure> {
        let pieces = self.viewer.next().await?;
        let mut data = Vec::new();
        for piece in pieces {
            data.extend(piece.tables.filter(|_| piece.follows_break));
            data.push(piece.data);
        }
        self.traffic.count_served(Source::Peers, length_of(&data));
        Ok(data)
    }
}
