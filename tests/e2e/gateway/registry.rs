//! The mirror of a container registry.

use std::sync::{Arc, Mutex};

use ring::digest::{SHA256, digest};

use super::{
    client::Gateway,
    origin::{Origin, Request, Response},
    start,
};
use crate::harness::{Group, noise};

/// `me:secret`
const LOGIN: &str = "Basic bWU6c2VjcmV0";

fn digest_of(data: &[u8]) -> String {
    digest(&SHA256, data).as_ref().iter().fold("sha256:".into(), |text, byte| format!("{text}{byte:02x}"))
}

/// Anybody gets a token for `open/app`, and only one who logs in gets one for the rest. All have the same blob.
fn registry_with_tokens(request: &Request) -> Response {
    if request.path.starts_with("/token?service=test") {
        let user = if request.header("authorization") == LOGIN { "me" } else { "anybody" };
        return Response::new(200, format!(r#"{{"access_token":"{user}"}}"#));
    }
    let is_open = request.path == "/v2/" || request.path.starts_with("/v2/open/app/");
    match request.header("authorization") {
        "Bearer me" => Response::new(200, noise(300_000)),
        "Bearer anybody" if is_open => Response::new(200, noise(300_000)),
        _ => Response::new(401, "denied").with(format!(
            "WWW-Authenticate: Bearer realm=\"http://{}/token\",service=\"test\",scope=\"repository:x:pull\"",
            request.header("host")
        )),
    }
}

#[test]
fn a_token_is_got_for_the_client_or_by_it_and_a_blob_is_fetched_once() {
    let (origin, blob) = (Origin::start(registry_with_tokens), noise(300_000));
    let (_group, [first, second]) = start(["a0", "a1"], &origin);
    let [open, closed] = ["open/app", "closed"].map(|name| format!("/v2/{name}/blobs/{}", digest_of(&blob)));
    let login = format!("Authorization: {LOGIN}");
    first.ask("GET", &closed, &[&login]).is(200, &blob);
    second.get(&open).is(200, &blob);
    [&first, &second].into_iter().for_each(|gateway| gateway.get(&closed).is(401, "denied"));

    let realm = format!("Bearer realm=\"http://{}/v2/_token?ns=registry\",service=\"test\"", second.address);
    assert!(second.get("/v2/").headers["www-authenticate"].starts_with(&realm));
    second.ask("GET", "/v2/_token?ns=registry&service=test", &[&login]).is(200, r#"{"access_token":"me"}"#);
    let reply = second.ask("GET", &closed, &["Authorization: Bearer me"]);
    assert_eq!(reply.headers["docker-content-digest"], digest_of(&blob));
    reply.is(200, &blob);
    assert!(origin.sent_bytes() < 2 * blob.len());
}

#[test]
fn the_operators_login_pulls_for_all_and_gives_nobody_a_token() {
    let (origin, blob) = (Origin::start(registry_with_tokens), noise(300_000));
    let mut group = Group::new();
    group
        .add("a0", &["--gateway", "0", "--origin", &format!("a.invalid={}", origin.url.replace("//", "//me:secret@"))]);
    let gateway = Gateway::of(group.node("a0"));
    assert_eq!(gateway.get("/v2/?ns=a.invalid").status, 200);
    gateway.get(&format!("/v2/closed/blobs/{}?ns=a.invalid", digest_of(&blob))).is(200, &blob);
    gateway.get("/v2/_token?ns=a.invalid&service=test").is(200, r#"{"access_token":"anybody"}"#);
    assert!(!group.node("a0").log().contains("secret"));
}

#[test]
fn a_tag_that_has_moved_is_seen_at_once() {
    let manifest = Arc::new(Mutex::new("first"));
    let current = manifest.clone();
    let origin = Origin::start(move |_| {
        let manifest = *current.lock().unwrap();
        let digest = format!("Docker-Content-Digest: {}", digest_of(manifest.as_bytes()));
        Response::new(200, manifest).with(digest).with("Cache-Control: max-age=600")
    });
    let (_group, gateways) = start(["a0", "a1"], &origin);
    for text in ["first", "second"] {
        *manifest.lock().unwrap() = text;
        gateways.iter().for_each(|gateway| gateway.get("/v2/app/manifests/latest").is(200, text));
    }
    assert_eq!(origin.count("GET", "/v2/app/manifests/latest"), 2);
}

#[test]
fn a_blob_that_differs_from_its_digest_reaches_nobody_whole_and_is_not_kept() {
    let (sound, mut damaged) = (noise(1_000_000), noise(1_000_000));
    damaged[10] ^= 1;
    let blob = Arc::new(Mutex::new(damaged));
    let current = blob.clone();
    let origin = Origin::start(move |request| Response::file(request, &current.lock().unwrap()));
    let (_group, gateways) = start(["a0", "a1"], &origin);
    let path = format!("/v2/app/blobs/{}", digest_of(&sound));
    origin.hold_at(500_000);
    let replies = gateways.each_ref().map(|gateway| gateway.get(&path));
    origin.release();
    assert_eq!(replies.map(|reply| reply.breaks_off()), [true, true]);
    *blob.lock().unwrap() = sound.clone();
    gateways.iter().for_each(|gateway| gateway.get(&path).is(200, &sound));

    *blob.lock().unwrap() = "small".into();
    let refusal = gateways[0].get(&format!("/v2/app/blobs/{}", digest_of(b"other")));
    assert!(refusal.status == 502 && refusal.text().contains("do not have the digest"));
}
