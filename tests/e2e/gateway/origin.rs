//! An origin that answers as each test tells it, and keeps count.

use std::{
    io::{self, BufReader, Read, Write},
    net::TcpListener,
    sync::{
        Arc, Mutex,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
    thread,
};

use rustls::{ServerConfig, ServerConnection, StreamOwned};

use super::client::{Headers, read_head};
use crate::harness::wait_until;

#[derive(Clone, Debug)]
pub struct Request {
    pub method: String,
    pub path: String,
    pub headers: Headers,
}

impl Request {
    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", String::as_str)
    }
}

pub struct Response {
    status: u16,
    headers: Vec<String>,
    body: Vec<u8>,
    is_chunked: bool,
    /// The connection closes after this much of the body.
    breaks_at: usize,
}

impl Response {
    pub fn new(status: u16, body: impl AsRef<[u8]>) -> Self {
        Self { status, headers: Vec::new(), body: body.as_ref().into(), is_chunked: false, breaks_at: usize::MAX }
    }

    /// As a good server gives a file: with a tag, and by ranges.
    pub fn file(request: &Request, data: &[u8]) -> Self {
        let response = match request.header("range").trim_start_matches("bytes=").split_once('-') {
            Some((first, last)) => {
                let (first, last) = (first.parse().unwrap(), last.parse().unwrap_or(data.len() - 1));
                Self::new(206, &data[first..=last]).with(format!("Content-Range: bytes {first}-{last}/{}", data.len()))
            }
            None => Self::new(200, data),
        };
        response.with(format!("ETag: \"{}\"", blake3::hash(data))).with("Accept-Ranges: bytes")
    }

    pub fn with(mut self, header: impl Into<String>) -> Self {
        self.headers.push(header.into());
        self
    }

    pub fn chunked(self) -> Self {
        Self { is_chunked: true, ..self }
    }

    pub fn breaking_at(self, breaks_at: usize) -> Self {
        Self { breaks_at, ..self }
    }
}

pub struct Origin {
    pub url: String,
    state: Arc<State>,
}

struct State {
    answer: Box<dyn Fn(&Request) -> Response + Send + Sync>,
    requests: Mutex<Vec<Request>>,
    sent: AtomicUsize,
    /// No body goes on past this offset.
    hold_at: AtomicUsize,
}

impl Origin {
    pub fn start(answer: impl Fn(&Request) -> Response + Send + Sync + 'static) -> Self {
        Self::start_with(None, answer)
    }

    pub fn start_with(
        tls: Option<ServerConfig>,
        answer: impl Fn(&Request) -> Response + Send + Sync + 'static,
    ) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("{}://{}", if tls.is_some() { "https" } else { "http" }, listener.local_addr().unwrap());
        let (requests, sent, hold_at) = (Mutex::default(), AtomicUsize::new(0), AtomicUsize::new(usize::MAX));
        let state = Arc::new(State { answer: Box::new(answer), requests, sent, hold_at });
        let (serving, tls) = (state.clone(), tls.map(Arc::new));
        thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let (state, tls) = (serving.clone(), tls.clone());
                thread::spawn(move || match tls {
                    Some(tls) => state.serve(StreamOwned::new(ServerConnection::new(tls).unwrap(), stream)),
                    None => state.serve(stream),
                });
            }
        });
        Self { url, state }
    }

    /// It has this file at every path.
    pub fn of_file(data: &[u8]) -> Self {
        let data = data.to_vec();
        Self::start(move |request| Response::file(request, &data))
    }

    pub fn hold_at(&self, offset: usize) {
        self.state.hold_at.store(offset, SeqCst);
    }

    pub fn release(&self) {
        self.hold_at(usize::MAX);
    }

    /// Of all bodies together.
    pub fn sent_bytes(&self) -> usize {
        self.state.sent.load(SeqCst)
    }

    pub fn requests(&self) -> Vec<Request> {
        self.state.requests.lock().unwrap().clone()
    }

    pub fn count(&self, method: &str, path: &str) -> usize {
        self.requests().iter().filter(|request| request.method == method && request.path == path).count()
    }
}

impl State {
    fn serve(&self, mut stream: impl Read + Write) -> io::Result<()> {
        let (line, headers) = read_head(&mut BufReader::new(&mut stream)).ok_or(io::ErrorKind::UnexpectedEof)?;
        let words: Vec<_> = line.split(' ').collect();
        let request = Request { method: words[0].into(), path: words[1].into(), headers };
        self.requests.lock().unwrap().push(request.clone());
        let response = (self.answer)(&request);
        let length = format!("Content-Length: {}", response.body.len());
        let framing = if response.is_chunked { "Transfer-Encoding: chunked" } else { &length };
        let headers: String = response.headers.iter().map(|header| format!("{header}\r\n")).collect();
        let head = format!("HTTP/1.1 {} Said\r\nConnection: close\r\n{framing}\r\n{headers}\r\n", response.status);
        stream.write_all(head.as_bytes())?;
        if request.method == "HEAD" { Ok(()) } else { self.send_body(&response, stream) }
    }

    fn send_body(&self, response: &Response, mut stream: impl Write) -> io::Result<()> {
        let mut offset = 0;
        for part in response.body[..response.body.len().min(response.breaks_at)].chunks(50_000) {
            wait_until("the test to let the origin go on", || offset < self.hold_at.load(SeqCst));
            offset += part.len();
            self.sent.fetch_add(part.len(), SeqCst);
            match response.is_chunked {
                true => stream.write_all(&[format!("{:x}\r\n", part.len()).as_bytes(), part, b"\r\n"].concat())?,
                false => stream.write_all(part)?,
            }
        }
        if response.is_chunked && offset == response.body.len() { stream.write_all(b"0\r\n\r\n") } else { Ok(()) }
    }
}
