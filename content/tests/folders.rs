//! Folders through packing and unpacking, and outputs that replace what a user had.

use std::{
    collections::{BTreeMap, BTreeSet},
    ffi::OsStr,
    fs, io,
    io::Write,
    os::unix::{
        ffi::OsStrExt,
        fs::{MetadataExt, PermissionsExt, symlink},
    },
    path::{Path, PathBuf},
};

use bytes::Bytes;
use prost::Message;
use tempfile::tempdir;
use treecast_content::{Foreign, Source, StagedFile, StagedFolder, Target};
use treecast_proto::{
    FolderItem,
    folder_item::{End, File, Folder, Kind},
};

fn noise(seed: usize, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    blake3::Hasher::new().update(&seed.to_le_bytes()).finalize_xof().fill(&mut bytes);
    bytes
}

fn write(path: PathBuf, bytes: impl AsRef<[u8]>) {
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    fs::write(path, bytes).unwrap();
}

fn blocks(path: &Path) -> Vec<Bytes> {
    let source = Source::open(path).unwrap();
    let size = source.size();
    let mut blocks = Vec::new();
    source
        .read(|block| {
            blocks.push(block);
            Ok(())
        })
        .unwrap();
    assert_eq!(blocks.concat().len() as u64, size);
    blocks
}

fn target(path: &Path, foreign: Foreign) -> Target {
    Target::find(path, foreign).unwrap().unwrap()
}

fn install(packed: &[u8], path: &Path, foreign: Foreign) -> io::Result<()> {
    StagedFolder::unpack(target(path, foreign), packed)?.commit().map(drop)
}

fn listing(root: &Path) -> BTreeMap<PathBuf, (Vec<u8>, &'static str)> {
    let mut found = BTreeMap::new();
    for entry in fs::read_dir(root).unwrap().flatten() {
        let (name, about) = (PathBuf::from(entry.file_name()), entry.metadata().unwrap());
        let described = if about.is_dir() {
            found.extend(listing(&entry.path()).into_iter().map(|(path, what)| (name.join(path), what)));
            (Vec::new(), "folder")
        } else if about.is_symlink() {
            (fs::read_link(entry.path()).unwrap().as_os_str().as_bytes().to_vec(), "link")
        } else {
            (fs::read(entry.path()).unwrap(), if about.mode() & 0o100 != 0 { "program" } else { "file" })
        };
        found.insert(name, described);
    }
    found
}

#[test]
fn a_folder_keeps_its_files_empty_folders_programs_links_and_odd_names() {
    let work = tempdir().unwrap();
    let (app, out) = (work.path().join("app"), work.path().join("out"));
    write(app.join("big"), noise(1, 3_000_000));
    write(app.join("a/b/empty file"), "");
    write(app.join(OsStr::from_bytes(b"caf\xe9\n")), "latin");
    write(app.join("run"), "#!/bin/sh");
    fs::set_permissions(app.join("run"), fs::Permissions::from_mode(0o755)).unwrap();
    fs::create_dir(app.join("empty")).unwrap();
    symlink("/nowhere/../at all", app.join("link")).unwrap();
    install(&blocks(&app).concat(), &out, Foreign::Spare).unwrap();
    assert!(listing(&out) == listing(&app));
}

#[test]
fn a_new_version_links_what_is_the_same_and_mends_what_was_edited() {
    let work = tempdir().unwrap();
    let (app, out) = (work.path().join("app"), work.path().join("out"));
    ["same", "edited", "gone"].into_iter().for_each(|name| write(app.join(name), "text"));
    install(&blocks(&app).concat(), &out, Foreign::Spare).unwrap();
    let inode = fs::metadata(out.join("same")).unwrap().ino();
    write(out.join("edited"), "TEXT");
    fs::remove_file(app.join("gone")).unwrap();

    install(&blocks(&app).concat(), &out, Foreign::Spare).unwrap();

    assert_eq!(listing(&out), listing(&app));
    assert_eq!(fs::metadata(out.join("same")).unwrap().ino(), inode);
    assert_eq!(fs::read_dir(work.path()).unwrap().count(), 3, "only the mark stands beside the two folders");
}

#[test]
fn a_rename_and_a_small_change_make_few_new_blocks() {
    let app = tempdir().unwrap();
    (0..1000).for_each(|i| write(app.path().join(format!("lib/{i}.py")), noise(i, 1000)));
    write(app.path().join("weights"), noise(1000, 1_000_000));
    let before: BTreeSet<_> = blocks(app.path()).into_iter().collect();
    fs::rename(app.path().join("weights"), app.path().join("lib/500.bin")).unwrap();
    write(app.path().join("lib/77.py"), "changed");
    let new: usize = blocks(app.path()).iter().filter(|&block| !before.contains(block)).map(Bytes::len).sum();
    assert!(new < 60_000, "{new} bytes are new");
}

#[test]
fn a_source_that_changes_while_it_is_read_fails() {
    type Change = fn(&Path);
    let changes: [(&str, Change); 5] = [
        ("a", |folder| fs::File::options().write(true).open(folder.join("a")).unwrap().write_all(b"new").unwrap()),
        ("a", |folder| write(folder.join("a"), "")),
        ("", |folder| write(folder.join("a"), noise(2, 2_000_000))),
        ("", |folder| write(folder.join("new"), "")),
        ("", |folder| fs::remove_file(folder.join("b")).unwrap()),
    ];
    for (name, change) in changes {
        let folder = tempdir().unwrap();
        for name in ["a", "b"] {
            write(folder.path().join(name), noise(1, 2_000_000));
            fs::File::open(folder.path().join(name)).unwrap().set_modified(std::time::UNIX_EPOCH).unwrap();
        }
        let mut change = Some(change);
        let source = Source::open(&if name.is_empty() { folder.path().into() } else { folder.path().join(name) });
        assert!(
            source
                .unwrap()
                .read(|_| {
                    change.take().into_iter().for_each(|change| change(folder.path()));
                    Ok(())
                })
                .is_err()
        );
    }
}

#[test]
fn what_cannot_be_sent_is_named_at_once() {
    let folder = tempdir().unwrap();
    let _socket = std::os::unix::net::UnixListener::bind(folder.path().join("control")).unwrap();
    assert!(Source::open(folder.path()).err().unwrap().to_string().starts_with("control: it is a pipe, a socket"));
    let deep = tempdir().unwrap();
    fs::create_dir_all(deep.path().join("d/".repeat(257))).unwrap();
    assert!(Source::open(deep.path()).err().unwrap().to_string().contains("256 folders deep"));
}

#[test]
fn no_listing_writes_outside_its_folder() {
    let work = tempdir().unwrap();
    let outside = work.path().join("outside");
    fs::create_dir(&outside).unwrap();
    let absolute = outside.join("x").as_os_str().as_bytes().to_vec();
    let file = |name: &[u8]| (name.to_vec(), Kind::File(File::default()));
    let folder = |name: &[u8]| (name.to_vec(), Kind::Folder(Folder {}));
    let link = |target: &Path| (b"a".to_vec(), Kind::Link(target.as_os_str().as_bytes().to_vec().into()));
    let end = || (Vec::new(), Kind::End(End {}));
    let listings = [
        vec![file(b"../outside/x"), end()],
        vec![file(&absolute), end()],
        vec![folder(b".."), folder(b"outside"), file(b"x"), end(), end(), end()],
        vec![link(&outside), folder(b"a"), file(b"x"), end(), end()],
        vec![link(&outside), file(b"a/x"), end()],
        vec![link(&outside.join("x")), file(b"a"), end()],
        vec![end(), file(b"x")],
        vec![file(b"x\0"), end()],
        vec![folder(b"a")],
    ];
    for items in listings {
        let encode = |(name, kind): (Vec<u8>, Kind)| {
            FolderItem { name: name.into(), kind: Some(kind) }.encode_length_delimited_to_vec()
        };
        let packed: Vec<_> = items.into_iter().flat_map(encode).collect();
        assert!(install(&packed, &work.path().join("out"), Foreign::Spare).is_err());
        assert_eq!(Vec::from_iter(listing(work.path()).into_keys()), [Path::new("outside")]);
    }
}

#[test]
fn a_folder_that_someone_else_made_is_replaced_only_when_that_is_asked() {
    let work = tempdir().unwrap();
    let (app, out) = (work.path().join("app"), work.path().join("out"));
    write(app.join("new"), "new");
    let packed = blocks(&app).concat();
    install(&packed, &out, Foreign::Spare).unwrap();
    fs::rename(&out, work.path().join("moved")).unwrap();
    write(out.join("mine"), "mine");

    assert!(install(&packed, &out, Foreign::Spare).unwrap_err().to_string().contains("did not make"));
    assert!(StagedFile::new(target(&out, Foreign::Spare)).is_err());
    assert!(out.join("mine").exists());
    install(&packed, &out, Foreign::Replace).unwrap();
    assert_eq!(listing(&out), listing(&app));
}

#[test]
fn a_file_and_a_folder_can_follow_each_other_through_a_link_that_stays() {
    let work = tempdir().unwrap();
    let (app, link) = (work.path().join("app"), work.path().join("link"));
    write(app.join("inner"), "inner");
    symlink("not yet", &link).unwrap();
    for _ in 0..2 {
        let staged = StagedFile::new(target(&link, Foreign::Spare)).unwrap();
        staged.file().write_all(b"file").unwrap();
        staged.commit().unwrap();
        assert_eq!(fs::read(&link).unwrap(), b"file");
        install(&blocks(&app).concat(), &link, Foreign::Spare).unwrap();
        assert_eq!(listing(&link), listing(&app));
    }
    assert!(link.is_symlink());
}

#[test]
fn a_name_for_an_open_file_is_written_in_place() {
    for path in ["/dev/stdout", "/dev/null", "/dev/fd/1"] {
        assert!(Target::find(Path::new(path), Foreign::Spare).unwrap().is_none(), "{path}");
    }
}

#[test]
fn a_version_that_is_built_in_a_twin_is_exact_whatever_became_of_the_twin() {
    let work = tempdir().unwrap();
    let [app, out, twin, outside] = ["app", "out", ".out.treecast-twin", "outside"].map(|name| work.path().join(name));
    let subscribe = || {
        let staged = StagedFolder::unpack(target(&out, Foreign::Spare), &blocks(&app).concat()[..]).unwrap();
        staged.commit().unwrap().leave_twin().unwrap();
        assert!(listing(&out) == listing(&app) && listing(&twin) == listing(&app));
    };
    (0..2000).for_each(|i| write(app.join(format!("many/{i}")), "same"));
    ["edited", "gone", "to-folder", "to-file/x", "linked/x", "shut/x"]
        .iter()
        .for_each(|name| write(app.join(name), "1"));
    subscribe();
    let prepared = fs::metadata(twin.join("many")).unwrap().ino();

    write(out.join("edited"), "2");
    write(twin.join("stray/x"), "");
    write(outside.join("x"), "mine");
    fs::remove_dir_all(twin.join("linked")).unwrap();
    symlink(&outside, twin.join("linked")).unwrap();
    fs::set_permissions(out.join("shut"), fs::Permissions::from_mode(0o711)).unwrap();
    ["gone", "to-folder"].iter().for_each(|name| fs::remove_file(app.join(name)).unwrap());
    fs::remove_dir_all(app.join("to-file")).unwrap();
    ["to-file", "to-folder/x", "many/7"].iter().for_each(|name| write(app.join(name), "new"));
    subscribe();

    assert_eq!(fs::metadata(out.join("many")).unwrap().ino(), prepared);
    assert_eq!(fs::read(outside.join("x")).unwrap(), b"mine");
    assert_eq!(fs::metadata(twin.join("shut")).unwrap().mode(), fs::metadata(app.join("shut")).unwrap().mode());
}

#[test]
fn a_sealed_file_is_not_read_again_unless_it_was_touched_even_with_its_time_put_back() {
    let work = tempdir().unwrap();
    let [app, out, seals] = ["app", "out", ".out.treecast-seals"].map(|name| work.path().join(name));
    let subscribe = || {
        let staged = StagedFolder::unpack(target(&out, Foreign::Spare), &blocks(&app).concat()[..]).unwrap();
        staged.commit().unwrap().leave_twin().unwrap();
    };
    let edit_unseen = |name: &str| {
        let modified = fs::metadata(out.join(name)).unwrap().modified().unwrap();
        write(out.join(name), "edit");
        fs::File::open(out.join(name)).unwrap().set_modified(modified).unwrap();
    };
    (0..2000).for_each(|i| write(app.join(i.to_string()), "same"));
    subscribe();
    edit_unseen("1");
    subscribe();
    assert!(listing(&out) == listing(&app));

    // Seals from the future hide the edit, which shows that the file's bytes were not looked at.
    edit_unseen("2");
    write(app.join("3"), "anew");
    let later = std::time::SystemTime::now() + std::time::Duration::from_secs(60);
    fs::File::open(&seals).unwrap().set_modified(later).unwrap();
    subscribe();
    assert_eq!(["2", "3"].map(|name| fs::read(out.join(name)).unwrap()), [b"edit", b"anew"]);

    write(seals, "damaged beyond the length of one seal");
    subscribe();
    assert!(listing(&out) == listing(&app));
}

#[test]
fn a_folder_that_only_has_a_twins_name_is_left_alone() {
    let work = tempdir().unwrap();
    let [app, out, theirs] = ["app", "out", ".out.treecast-twin"].map(|name| work.path().join(name));
    write(app.join("new"), "new");
    write(theirs.join("mine"), "mine");
    (0..2).for_each(|_| install(&blocks(&app).concat(), &out, Foreign::Spare).unwrap());
    assert_eq!(fs::read(theirs.join("mine")).unwrap(), b"mine");
}
