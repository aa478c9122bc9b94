//! A gateway on loopback, with nginx for its origin: the rate of a cached file beside nginx's, and memory against size.

use std::{
    fs::{self, File},
    io::{self, BufWriter, Read},
    net::{TcpListener, TcpStream},
    process::{Command, Stdio},
    time::Instant,
};

use tempfile::TempDir;

use crate::{
    harness::{Group, gateway_address, wait_until},
    lab::Process,
    report::{at_least, median, table},
    usage::peak_megabytes,
};

const RATE_MEGABYTES: u64 = 1000;
const MEMORY_MEGABYTES: [u64; 3] = [250, RATE_MEGABYTES, 4000];
const CLIENTS: [usize; 2] = [1, 4];
const ROUNDS: usize = 5;
const HOSTS: [&str; 2] = ["a-fetcher", "a-peer"];

pub fn run() {
    let nginx = Nginx::start();
    let mut memory = Vec::new();
    for megabytes in MEMORY_MEGABYTES {
        let hash = nginx.write_file(megabytes);
        let mut group = Group::new();
        let origin = format!("nginx={}", nginx.url);
        HOSTS.iter().for_each(|host| group.add(host, &["--gateway", "0", "--origin", &origin]));
        group.settle();
        let urls = HOSTS.map(|host| format!("http://{}/origin/nginx/file", gateway_address(group.node(host))));
        urls.iter().for_each(|url| assert_eq!(hash_of(url), hash));
        let [fetcher, peer] = HOSTS.map(|host| peak_megabytes(group.node(host).child.id()));
        memory.push(format!("{megabytes} | {fetcher:.0} | {peer:.0}"));
        if megabytes == RATE_MEGABYTES {
            compare_rates(&urls[0], &format!("{}/file", nginx.url));
        }
    }
    table("File, MB | Peak memory of the host that fetches it, MB | Of one that gets it from there", memory);
}

fn compare_rates(gateway: &str, nginx: &str) {
    assert!(Command::new("sync").status().unwrap().success());
    let row = |clients| {
        let rounds = [(); ROUNDS].map(|()| [gateway, nginx].map(|url| gigabytes_per_second(url, clients)));
        let [ours, theirs] = [0, 1].map(|system| median(rounds.iter().map(|round| round[system])));
        format!("{clients} | {ours:.2} | {theirs:.2} | {:.2} | {}", ours / theirs, at_least(ours / theirs, 0.5))
    };
    table("Clients of a cached file | treecast, GB/s | nginx, GB/s | treecast / nginx | Target", CLIENTS.map(row));
}

fn curl(url: &str) -> Command {
    let mut command = Command::new("curl");
    command.args(["--fail", "--silent", "--show-error", "--noproxy", "*", url]);
    command
}

fn gigabytes_per_second(url: &str, clients: usize) -> f64 {
    let began = Instant::now();
    let downloads: Vec<_> = (0..clients).map(|_| Process(curl(url).stdout(Stdio::null()).spawn().unwrap())).collect();
    downloads.into_iter().for_each(|mut download| assert!(download.0.wait().unwrap().success()));
    (clients as u64 * RATE_MEGABYTES) as f64 * 1e-3 / began.elapsed().as_secs_f64()
}

fn hash_of(url: &str) -> blake3::Hash {
    let mut download = Process(curl(url).stdout(Stdio::piped()).spawn().unwrap());
    blake3::Hasher::new().update_reader(download.0.stdout.take().unwrap()).unwrap().finalize()
}

/// One process, with sendfile.
struct Nginx {
    _process: Process,
    folder: TempDir,
    url: String,
}

impl Nginx {
    fn start() -> Self {
        let folder = TempDir::new().unwrap();
        let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
        let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map(|kind| format!("{kind}_temp_path .;"));
        let server = format!("access_log off; sendfile on; tcp_nopush on; server {{ listen {address}; root .; }}");
        let main = "daemon off; master_process off; pid nginx.pid; events {}";
        fs::write(folder.path().join("nginx.conf"), format!("{main} http {{ {} {server} }}", temporary.concat()))
            .unwrap();
        let mut command = Command::new("nginx");
        let process =
            Process(command.args(["-e", "stderr", "-c", "nginx.conf", "-p"]).arg(folder.path()).spawn().unwrap());
        wait_until("nginx to listen", || TcpStream::connect(address).is_ok());
        Self { _process: process, folder, url: format!("http://{address}") }
    }

    fn write_file(&self, megabytes: u64) -> blake3::Hash {
        let path = self.folder.path().join("file");
        let mut noise = blake3::Hasher::new().finalize_xof().take(megabytes * 1_000_000);
        io::copy(&mut noise, &mut BufWriter::with_capacity(1 << 20, File::create(&path).unwrap())).unwrap();
        blake3::Hasher::new().update_reader(File::open(path).unwrap()).unwrap().finalize()
    }
}
