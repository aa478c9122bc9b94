//! An HTTP client that shows exactly what was sent, and how it ended.

use std::{
    collections::BTreeMap,
    io::{self, BufRead, BufReader, Read, Write},
    net::TcpStream,
    time::Duration,
};

use crate::harness::{Process, gateway_address};

pub type Headers = BTreeMap<String, String>;

/// The first line, and the headers by their names in lower case.
pub fn read_head(input: &mut impl BufRead) -> Option<(String, Headers)> {
    let mut lines = input.lines().map_while(Result::ok).take_while(|line| !line.is_empty());
    let first = lines.next()?;
    let header = |line: String| line.split_once(": ").map(|(name, value)| (name.to_lowercase(), value.to_owned()));
    Some((first, lines.filter_map(header).collect()))
}

pub struct Gateway {
    pub address: String,
}

impl Gateway {
    pub fn of(node: &Process) -> Self {
        Self { address: gateway_address(node) }
    }

    pub fn get(&self, path: &str) -> Reply {
        self.ask("GET", path, &[])
    }

    pub fn ask(&self, method: &str, path: &str, headers: &[&str]) -> Reply {
        self.send(method, path, headers).reply()
    }

    pub fn send(&self, method: &str, path: &str, headers: &[&str]) -> Sent {
        let mut stream = TcpStream::connect(&self.address).unwrap();
        stream.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        let mut lines: String = headers.iter().map(|header| format!("{header}\r\n")).collect();
        if !lines.contains("Host: ") {
            lines += &format!("Host: {}\r\n", self.address);
        }
        stream.write_all(format!("{method} {path} HTTP/1.1\r\nConnection: close\r\n{lines}\r\n").as_bytes()).unwrap();
        Sent(BufReader::new(stream))
    }
}

pub struct Sent(BufReader<TcpStream>);

impl Sent {
    pub fn reply(mut self) -> Reply {
        let (line, headers) = read_head(&mut self.0).expect("the gateway answers");
        Reply { status: line[9..12].parse().unwrap(), headers, input: self.0, body: Vec::new() }
    }
}

pub struct Reply {
    pub status: u16,
    pub headers: Headers,
    input: BufReader<TcpStream>,
    /// As far as it has been read.
    body: Vec<u8>,
}

impl Reply {
    /// Reads until the body has this many bytes, or has ended.
    pub fn read_to(&mut self, length: usize) -> io::Result<&[u8]> {
        let total = self.headers.get("content-length").map(|total| total.parse::<usize>().unwrap());
        while self.body.len() < length {
            let start = self.body.len();
            let part = total.map_or_else(|| self.chunk_length(), |total| Ok(total.min(length) - start))?;
            if part == 0 {
                break;
            }
            self.body.resize(start + part, 0);
            self.input.read_exact(&mut self.body[start..])?;
        }
        Ok(&self.body)
    }

    fn chunk_length(&mut self) -> io::Result<usize> {
        let line = self.input.by_ref().lines().find(|line| !line.as_ref().is_ok_and(String::is_empty));
        usize::from_str_radix(&line.ok_or(io::ErrorKind::UnexpectedEof)??, 16).map_err(io::Error::other)
    }

    pub fn breaks_off(mut self) -> bool {
        self.read_to(usize::MAX).is_err()
    }

    pub fn text(mut self) -> String {
        String::from_utf8(self.read_to(usize::MAX).unwrap().into()).unwrap()
    }

    #[track_caller]
    pub fn is(mut self, status: u16, body: impl AsRef<[u8]>) {
        let (found_status, found) = (self.status, self.read_to(usize::MAX).unwrap());
        let start = String::from_utf8_lossy(&found[..found.len().min(200)]);
        assert!(found_status == status && found == body.as_ref(), "{found_status}, {} bytes: {start}", found.len());
    }
}
