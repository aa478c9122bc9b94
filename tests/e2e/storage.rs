//! Stored content: making room, mending damage, and who can read it.

use std::{
    fs, io,
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    process::Command,
};

use crate::{
    harness::{Group, noise, wait_until},
    versions::publish,
};

/// Flips a bit in the middle of a stopped host's chunks.
fn damage(group: &Group, host: &str) {
    let pack = group.path(&format!("{host}.data/chunks/0.pack"));
    let mut stored = fs::read(&pack).unwrap();
    let middle = stored.len() / 2;
    stored[middle] ^= 1;
    fs::write(&pack, stored).unwrap();
}

#[test]
fn replaced_content_makes_room_before_anything_is_refused() {
    let mut group = Group::new();
    group.add("a0", &["--spool-limit", "3MB"]);
    group.add("a1", &["--spool-limit", "3MB", "--subscribe", "app=installed"]);
    group.settle();
    for size in 2_000_000..2_000_003 {
        publish(&group, "a0", noise(size), &["--wait", "1"]);
        assert!(group.holds("installed", &noise(size)));
    }
    for size in 2_000_003..2_000_006 {
        group.write("input", noise(size));
        group.run("a0", &["send", "app", "input", "--wait", "1"]).succeeds();
        assert!(group.holds("installed", &noise(size)));
    }
    group.write("input", noise(3_000_001));
    group.run("a0", &["publish", "app", "input"]).fails(1, "spool limit");
}

#[test]
fn publishing_fails_if_no_other_host_has_room() {
    let mut group = Group::of(&["a0"]);
    group.add("a1", &["--spool-limit", "1MB"]);
    group.settle();
    group.write("input", noise(2_000_000));
    group.run("a0", &["publish", "app", "input"]).fails(1, "only 1 of 2 hosts hold it: the spool on a1 failed");
}

/// A small file system of its own, until this is dropped.
struct SmallDisk(PathBuf);

impl SmallDisk {
    fn mount(folder: PathBuf) -> Self {
        fs::create_dir(&folder).unwrap();
        let mount =
            Command::new("mount").args(["-t", "tmpfs", "-o", "size=100m,mode=700", "tmpfs"]).arg(&folder).status();
        assert!(mount.unwrap().success());
        Self(folder)
    }

    /// Takes every free byte, and gives the file that has them.
    fn fill(&self) -> PathBuf {
        let ballast = self.0.join("ballast");
        let error = io::copy(&mut io::repeat(1), &mut fs::File::create(&ballast).unwrap()).unwrap_err();
        assert_eq!(error.kind(), io::ErrorKind::StorageFull);
        ballast
    }
}

impl Drop for SmallDisk {
    fn drop(&mut self) {
        let _ = Command::new("umount").arg("--lazy").arg(&self.0).status();
    }
}

#[test]
#[ignore = "needs root"]
fn a_full_disk_fails_what_needs_it_and_the_node_carries_on() {
    let mut group = Group::of(&["a0"]);
    let disk = SmallDisk::mount(group.path("a1.data"));
    group.add("a1", &["--subscribe", "app=installed"]);
    group.settle();

    let ballast = disk.fill();
    group.write("input", noise(2_000_000));
    group.run("a1", &["publish", "app", "input"]).fails(1, "a1 cannot store it");
    group.run("a0", &["publish", "app", "input"]).fails(1, "the spool on a1 failed");

    fs::remove_file(ballast).unwrap();
    publish(&group, "a1", noise(2_000_001), &[]);
    wait_until("the version to be installed", || group.holds("installed", &noise(2_000_001)));
}

#[test]
fn a_keeper_mends_its_damage_and_with_no_sound_copy_a_receiver_is_told() {
    let mut group = Group::of(&["a0", "a1"]);
    let file = noise(1_000_000);
    publish(&group, "a0", &file, &[]);
    group.kill("a0");
    damage(&group, "a0");
    group.start("a0");
    assert!(group.run("a0", &["recv", "app"]).succeeds() == file);
    wait_until("the mended chunk to be stored", || group.path("a0.data/chunks/1.pack").exists());

    group.kill("a0");
    group.kill("a1");
    for host in ["a0", "a1"] {
        fs::write(group.path(&format!("{host}.data/chunks/0.pack")), vec![0; file.len()]).unwrap();
    }
    group.start("a0");
    group.start("a1");
    group.run("a1", &["recv", "app", "--out", "copy"]).fails(1, "no host that can be reached has a sound copy");
    assert!(!group.path("copy").exists());
}

#[test]
fn only_its_owner_can_read_what_a_node_stores() {
    fn is_private(path: &Path) -> bool {
        let is_closed = fs::metadata(path).unwrap().permissions().mode() & 0o077 == 0;
        is_closed || path.file_name().unwrap() == "format"
    }
    let mut group = Group::of(&["a0"]);
    fs::create_dir(group.path("a1.data")).unwrap();
    fs::set_permissions(group.path("a1.data"), fs::Permissions::from_mode(0o755)).unwrap();
    group.add("a1", &["--subscribe", "app=installed"]);
    publish(&group, "a0", "private", &["--wait", "1"]);
    let entries: Vec<_> = fs::read_dir(group.path("a1.data")).unwrap().map(|entry| entry.unwrap().path()).collect();
    assert!(entries.len() > 3 && entries.iter().all(|path| is_private(path)), "{entries:?}");
}

#[test]
fn a_quick_run_of_more_senders_than_a_node_has_places_for_all_succeed() {
    let group = Group::of(&["a0"]);
    group.write("tiny", "x");
    for batch in 0..10 {
        let send = |number| group.run("a0", &["send", &format!("s{batch}-{number}"), "tiny"]);
        let senders: Vec<_> = (0..30).map(send).collect();
        senders.into_iter().for_each(|mut sender| _ = sender.succeeds());
    }
}
