//! nats-server, and a client that speaks just enough of its protocol.

use std::{
    fs::{self, File},
    io::{self, BufRead, BufReader, BufWriter, Read, Write},
    net::{IpAddr, Ipv4Addr, SocketAddr, TcpStream},
    process::Command,
    thread,
    time::Duration,
};

use tempfile::TempDir;

use crate::{
    harness::wait_for,
    lab::{Net, Process},
    route::{Outlet, Payload, Route, WRITE_BYTES},
    tls::{self, CREDENTIALS, Socket},
    usage::Cpu,
};

pub struct Server {
    process: Process,
    clients: SocketAddr,
    leaves: SocketAddr,
    _folder: TempDir,
}

impl Server {
    /// With a `hub`, it is a leaf node of that server. It uses TLS on loopback, which its certificate names.
    fn start(mut command: Command, ip: IpAddr, hub: Option<&Self>) -> Self {
        let folder = TempDir::new().unwrap();
        let (tls, trust) = match ip.is_loopback() {
            true => ("tls { cert_file: cert.pem, key_file: key.pem }", ", tls { ca_file: ca.pem }"),
            false => ("", ""),
        };
        let remote = hub.map_or(String::new(), |hub| format!("{{ url: 'nats://{}'{trust} }}", hub.leaves));
        // A subscriber behind a narrow link must not be dropped as slow.
        let config = format!(
            "host: '{ip}'\nport: -1\nwrite_deadline: '10m'\nping_max: 100\n{tls}\n\
             leafnodes {{\nhost: '{ip}'\nport: -1\nremotes: [{remote}]\n{tls}\n}}\n"
        );
        let pem = &*CREDENTIALS;
        let keys = [("ca.pem", &pem.authorities), ("cert.pem", &pem.certificate), ("key.pem", &pem.private_key)];
        for (name, text) in keys.into_iter().chain([("config", &config)]) {
            fs::write(folder.path().join(name), text).unwrap();
        }
        let log = folder.path().join("log");
        command.args(["--config", "config"]).current_dir(&folder).stderr(File::create(&log).unwrap());
        let mut process = Process(command.spawn().unwrap());
        let mut address = |kind: &str| {
            wait_for("nats-server to listen", || {
                let log = fs::read_to_string(&log).unwrap();
                assert!(process.0.try_wait().unwrap().is_none(), "nats-server ended: {log}");
                log.split_once(&format!("{kind} connections on "))?.1.split_once('\n')?.0.parse().ok()
            })
        };
        Self { clients: address("client"), leaves: address("leafnode"), process, _folder: folder }
    }

    pub fn id(&self) -> u32 {
        self.process.0.id()
    }
}

/// Servers in a row on loopback, each a leaf node of the one before. The subscribers are at the last.
pub fn chain(payload: Payload, length: usize, fan_out: usize) -> Route {
    let mut servers: Vec<Server> = Vec::new();
    for _ in 0..length {
        servers.push(Server::start(Command::new("nats-server"), Ipv4Addr::LOCALHOST.into(), servers.last()));
    }
    let connect = |server: &Server| TcpStream::connect(server.clients).unwrap();
    let subscribers = (0..fan_out).map(|_| connect(&servers[length - 1])).collect();
    route(payload, connect(&servers[0]), subscribers, servers)
}

/// A server at each site, with its host's name. The hub is on the source and comes first. The others are its leaf
/// nodes, each on its site's host with the widest uplink, where an operator would put it.
pub fn site_servers(net: &Net) -> Vec<(String, Server)> {
    let mut servers: Vec<(String, Server)> = Vec::new();
    let mut hosts = net.hosts();
    hosts[1..].sort_by(|one, other| net.uplink_mbps(other).total_cmp(&net.uplink_mbps(one)));
    for host in hosts {
        if servers.iter().all(|(other, _)| other[..1] != host[..1]) {
            let hub = servers.first().map(|(_, hub)| hub);
            let server = Server::start(net.command(&host, "nats-server"), net.address(&host), hub);
            servers.push((host, server));
        }
    }
    servers
}

/// The first host publishes, and each of the others subscribes at its own site.
pub fn sites(net: &Net) -> Route {
    let (servers, hosts) = (site_servers(net), net.hosts());
    let connect = |host: &String| {
        let (_, server) = servers.iter().find(|(other, _)| other[..1] == host[..1]).unwrap();
        net.within(host, || TcpStream::connect(server.clients)).unwrap()
    };
    let (publisher, subscribers) = (connect(&hosts[0]), hosts[1..].iter().map(connect).collect());
    route(Payload::FILE, publisher, subscribers, servers.into_iter().map(|(_, server)| server).collect())
}

fn route(payload: Payload, publisher: TcpStream, subscribers: Vec<TcpStream>, servers: Vec<Server>) -> Route {
    let mut publisher = Publisher(BufWriter::with_capacity(2 * WRITE_BYTES, greet(publisher, "")));
    let subscribe = |stream| Subscriber {
        stream: BufReader::with_capacity(WRITE_BYTES, greet(stream, "SUB s 1\r\nSUB ready 2\r\n")),
        line: String::new(),
        message: Vec::new(),
    };
    let mut subscribers: Vec<_> = subscribers.into_iter().map(subscribe).collect();
    // An empty message on the later subject shows that a subscription has reached the publisher's server.
    thread::scope(|scope| {
        let waiter = scope.spawn(|| subscribers.iter_mut().for_each(|subscriber| subscriber.read(&mut |_| {})));
        while !waiter.is_finished() {
            publisher.0.write_all(b"PUB ready 0\r\n\r\n").and_then(|()| publisher.flush()).unwrap();
            thread::sleep(Duration::from_millis(20));
        }
    });
    Route {
        inlet: Box::new(publisher),
        outlets: subscribers.into_iter().map(|subscriber| Box::new(subscriber) as _).collect(),
        payload,
        window: payload.window(),
        cpu: Some(Cpu::of_process(servers[0].id())),
        _held: Box::new(servers),
    }
}

trait Stream: Read + Write + Send {}

impl<T: Read + Write + Send> Stream for T {}

fn greet(stream: TcpStream, commands: &str) -> Box<dyn Stream> {
    let (mut socket, mut info) = (Socket::new(stream), String::new());
    socket.0.read_line(&mut info).unwrap();
    let secure = info.contains(r#""tls_required":true"#);
    assert_eq!(secure, socket.0.get_ref().peer_addr().unwrap().ip().is_loopback(), "{info}");
    let mut stream: Box<dyn Stream> = if secure { Box::new(tls::client(socket)) } else { Box::new(socket) };
    stream.write_all(format!("CONNECT {{\"verbose\":false,\"pedantic\":false}}\r\n{commands}").as_bytes()).unwrap();
    stream
}

/// It gathers messages until it is flushed, as NATS's own clients do.
struct Publisher(BufWriter<Box<dyn Stream>>);

impl Write for Publisher {
    fn write(&mut self, message: &[u8]) -> io::Result<usize> {
        write!(self.0, "PUB s {}\r\n", message.len())?;
        self.0.write_all(message)?;
        self.0.write_all(b"\r\n")?;
        Ok(message.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

struct Subscriber {
    stream: BufReader<Box<dyn Stream>>,
    line: String,
    message: Vec<u8>,
}

impl Outlet for Subscriber {
    fn read(&mut self, take: &mut dyn FnMut(&[u8])) {
        while !self.line.starts_with("MSG") {
            self.line.clear();
            let length = self.stream.read_line(&mut self.line).unwrap();
            assert!(length > 0 && !self.line.starts_with("-ERR"), "nats-server closed the connection: {}", self.line);
        }
        let length: usize = self.line.trim_end().rsplit(' ').next().unwrap().parse().unwrap();
        self.line.clear();
        self.message.resize(length + 2, 0);
        self.stream.read_exact(&mut self.message).unwrap();
        take(&self.message[..length]);
    }
}
