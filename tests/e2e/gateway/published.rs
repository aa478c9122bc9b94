//! Published files and folders by URL.

use std::{fs, os::unix::fs::symlink};

use super::{origin::Origin, start};
use crate::harness::noise;

#[test]
fn a_published_file_is_served_by_name_and_by_version() {
    let (group, [.., gateway]) = start(["a0", "a1", "a2", "a3", "a4"], &Origin::of_file(b""));
    let data = noise(2_000_000);
    for version in [&data[..], b"{}"] {
        group.write("input", version);
        group.run("a0", &["publish", "my app/a.json", "input"]).succeeds();
    }
    gateway.get("/files/my%20app/a.json@2").is(200, "{}");
    let latest = gateway.get("/files/my%20app/a.json");
    let known = format!("If-None-Match: {}", latest.headers["etag"]);
    assert_eq!(latest.headers["content-type"], "application/json");
    latest.is(200, "{}");
    assert_eq!(gateway.ask("GET", "/files/my%20app/a.json", &[&known]).status, 304);
    gateway.ask("GET", "/files/my%20app/a.json@1", &["Range: bytes=1500000-"]).is(206, &data[1_500_000..]);
    gateway.ask("GET", "/files/my%20app/a.json@1", &[&known]).is(200, &data);
    for path in ["other", "my%20app/a.json@3", "my%20app/a.json/inner"] {
        assert_eq!(gateway.get(&format!("/files/{path}")).status, 404, "{path}");
    }
}

#[test]
fn each_file_of_a_published_folder_is_served_and_no_link_leads_out() {
    let (group, [_, gateway]) = start(["a0", "a1"], &Origin::of_file(b""));
    fs::create_dir_all(group.path("site/deep/er")).unwrap();
    let small = (0..300).map(|index| (format!("deep/{index}"), noise(index * 7)));
    let files: Vec<_> = small.chain([("deep/er/large".into(), noise(700_000)), ("z".into(), noise(3))]).collect();
    files.iter().for_each(|(path, data)| group.write(&format!("site/{path}"), data));
    for (link, target) in [("deep/up", "../z"), ("short", "deep/er"), ("out", "../key"), ("ring", "ring")] {
        symlink(target, group.path(&format!("site/{link}"))).unwrap();
    }
    group.run("a0", &["publish", "site", "site"]).succeeds();
    files.iter().for_each(|(path, data)| gateway.get(&format!("/files/site@1/{path}")).is(200, data));
    gateway.get("/files/site/deep/up").is(200, noise(3));
    gateway.ask("GET", "/files/site/short/large", &["Range: bytes=-10"]).is(206, &noise(700_000)[699_990..]);
    for path in ["", "/deep", "/out", "/../key", "/ring", "/z/z", "/missing"] {
        assert_eq!(gateway.get(&format!("/files/site{path}")).status, 404, "{path}");
    }
}
