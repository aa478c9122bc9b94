//! A folder of many small files to eight hosts on loopback, beside `rsync -a` to each: whole, and after a small change.

use std::{
    fs,
    net::{TcpListener, TcpStream},
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    time::Instant,
};

use crate::{
    harness::{Group, noise, wait_until},
    report::{at_most, table},
    usage::peak_megabytes,
};

const FILES: usize = 100_000;
const FILES_PER_FOLDER: usize = 250;
const LARGEST_FILE_BYTES: usize = 2000;
/// One file in this many changes.
const CHANGED_ONE_IN: usize = 100;
const SOURCE: &str = "a0";
const RECEIVERS: [&str; 8] = ["a1", "a2", "a3", "a4", "a5", "a6", "a7", "a8"];
pub const MOST_MEGABYTES: f64 = 200.0;

pub fn run() {
    let mut group = Group::of(&[SOURCE]);
    for host in RECEIVERS {
        group.add(host, &["--subscribe", &format!("app={host}.app")]);
    }
    group.settle();
    let rsync = Rsync::start(&group.path("rsync"));
    let original = group.path("app");

    let mut rows = Vec::new();
    for (round, (what, one_in)) in
        [("The first time", 1), ("After a 1% change", CHANGED_ONE_IN)].into_iter().enumerate()
    {
        write_files(&original, round, one_in);
        let by_rsync = timed(|| rsync.copy(&original));
        let wait = RECEIVERS.len().to_string();
        let publish = || group.run(SOURCE, &["publish", "app", "app", "--wait", &wait]).child.wait().unwrap();
        let by_treecast = timed(|| assert!(publish().success()));
        for host in RECEIVERS {
            assert_same(&original, &group.path(&format!("{host}.app")));
            assert_same(&original, &rsync.folder.join(host));
        }
        let ratio = by_treecast / by_rsync;
        rows.push(format!("{what} | {by_treecast:.1} | {by_rsync:.1} | {ratio:.2} | {}", at_most(ratio, 1.0)));
    }
    table(
        &format!("{FILES} files to {} hosts, s | treecast | rsync | treecast / rsync | Target", RECEIVERS.len()),
        rows,
    );
    let peak = group.alive().iter().map(|host| peak_megabytes(group.node(host).child.id())).fold(0.0, f64::max);
    table("Memory, MB | Peak | Target", [format!("The largest node | {peak:.0} | {}", at_most(peak, MOST_MEGABYTES))]);
}

/// Each run starts with nothing left for the disk to write.
fn timed(work: impl FnOnce()) -> f64 {
    assert!(Command::new("sync").status().unwrap().success());
    let began = Instant::now();
    work();
    began.elapsed().as_secs_f64()
}

/// Writes one file in every `one_in`. Its length and its bytes differ from round to round.
fn write_files(root: &Path, round: usize, one_in: usize) {
    let bytes = noise(FILES * LARGEST_FILE_BYTES + round);
    for (index, share) in bytes.chunks_exact(LARGEST_FILE_BYTES).enumerate().step_by(one_in) {
        let folder = root.join(format!("package{}", index / FILES_PER_FOLDER));
        fs::create_dir_all(&folder).unwrap();
        let length = (index * 7919 + round) % LARGEST_FILE_BYTES;
        fs::write(folder.join(format!("module{index}.py")), &share[..length]).unwrap();
    }
}

fn assert_same(original: &Path, copy: &Path) {
    let same = Command::new("diff").arg("-rq").args([original, copy]).status().unwrap();
    assert!(same.success(), "{} differs", copy.display());
}

/// A daemon on loopback, with a folder for each receiver. It has no encryption.
struct Rsync {
    daemon: Child,
    folder: PathBuf,
    port: u16,
}

impl Rsync {
    fn start(folder: &Path) -> Self {
        fs::create_dir(folder).unwrap();
        let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
        // Root's daemon would otherwise become a user who cannot write here.
        let user = if fs::metadata(folder).unwrap().uid() == 0 { "uid = 0\ngid = 0\n" } else { "" };
        let config = folder.with_extension("conf");
        let module = format!("[hosts]\npath = {}\nread only = no\n", folder.display());
        fs::write(&config, format!("use chroot = no\nreverse lookup = no\n{user}{module}")).unwrap();
        let mut command = Command::new("rsync");
        command.args(["--daemon", "--no-detach", "--address=127.0.0.1", &format!("--port={port}")]);
        let daemon = command.arg(format!("--config={}", config.display())).stdin(Stdio::null()).spawn().unwrap();
        wait_until("rsync to listen", || TcpStream::connect(("127.0.0.1", port)).is_ok());
        Self { daemon, folder: folder.into(), port }
    }

    /// To every receiver at once.
    fn copy(&self, original: &Path) {
        let start = |host: &str| {
            let target = format!("rsync://127.0.0.1:{}/hosts/{host}/", self.port);
            Command::new("rsync").arg("-a").arg(original.join("")).arg(target).spawn().unwrap()
        };
        for mut copy in RECEIVERS.map(start) {
            assert!(copy.wait().unwrap().success());
        }
    }
}

impl Drop for Rsync {
    fn drop(&mut self) {
        let _ = self.daemon.kill();
        let _ = self.daemon.wait();
    }
}
