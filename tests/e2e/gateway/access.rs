//! Where the gateway goes, and who gets credentials and what they unlock.

use std::net::TcpListener;

use super::{
    client::Gateway,
    origin::{Origin, Response},
    start,
};
use crate::harness::Group;

#[test]
fn no_path_or_header_steers_it_elsewhere() {
    let (origin, other) = (Origin::of_file(b"public"), Origin::of_file(b"other"));
    let mut group = Group::new();
    group.write("node.toml", format!("gateway = 0\norigin = ['o={}/pub']", origin.url));
    group.add("a0", &["--config", "node.toml"]);
    let gateway = Gateway::of(group.node("a0"));
    assert!(gateway.address.starts_with("127.0.0.1:"));
    let other_address = &other.url["http://".len()..];
    for path in ["/origin/o/../x", "/origin/o/%2e%2e/x", "/origin/o/..%2Fx"] {
        assert_eq!(gateway.get(path).status, 400, "{path}");
    }
    for path in ["/", "/v2/", &format!("/origin/{other_address}/x"), &format!("{}/x", other.url)] {
        assert_eq!(gateway.get(path).status, 404, "{path}");
    }
    let headers = [&format!("Host: {other_address}"), &format!("X-Forwarded-Host: {other_address}"), "Cookie: a=b"];
    for path in [format!("/origin/o//{other_address}/x"), format!("{}/origin/o/x", other.url)] {
        gateway.ask("GET", &path, &headers).is(200, "public");
    }
    assert_eq!(gateway.ask("GET", "/origin/o/x", &["Host: a.invalid"]).status, 403);
    assert_eq!(["PUT", "POST", "DELETE"].map(|method| gateway.ask(method, "/origin/o/x", &[]).status), [405; 3]);
    assert!(other.requests().is_empty());
    for request in origin.requests() {
        assert!(request.path.starts_with("/pub/") && !format!("{:?}", request.headers).contains(other_address));
        assert_eq!(request.header("cookie"), "");
    }
}

#[test]
fn private_content_goes_only_to_clients_that_the_origin_admits() {
    let storage = Origin::of_file(b"private");
    let location = format!("Location: {}/signed", storage.url);
    let origin = Origin::start(move |request| match (&*request.path, request.header("authorization")) {
        (_, "" | "Bearer secret-wrong") => Response::new(401, "who?"),
        ("/whoami", user) => Response::new(200, user).with("Cache-Control: max-age=600"),
        ("/moved", _) => Response::new(302, "").with(&location),
        _ => Response::file(request, b"private").with("Cache-Control: max-age=600"),
    });
    let (group, gateways) = start(["a0", "a1"], &origin);
    for (gateway, user) in [(0, "secret-a"), (0, "secret-b"), (1, "secret-c")] {
        let (gateway, credentials) = (&gateways[gateway], format!("Authorization: Bearer {user}"));
        gateway.ask("GET", "/origin/o/whoami", &[&credentials]).is(200, format!("Bearer {user}"));
        for path in ["/origin/o/file", "/origin/o/moved"] {
            gateway.ask("GET", path, &[&credentials]).is(200, "private");
            gateway.ask("GET", path, &["Authorization: Bearer secret-wrong"]).is(401, "who?");
            gateway.get(path).is(401, "who?");
        }
    }
    assert_eq!(storage.count("GET", "/signed"), 1);
    assert!(storage.requests().iter().all(|request| request.header("authorization").is_empty()));
    assert!(["a0", "a1"].iter().all(|host| !group.node(host).log().contains("secret")));
}

#[test]
fn a_bad_setting_is_named_and_a_password_is_not() {
    let (group, taken) = (Group::new(), TcpListener::bind("127.0.0.1:0").unwrap());
    let port = taken.local_addr().unwrap().port().to_string();
    for (flags, code, words) in [
        (&["--origin", "a=http://127.0.0.1:1"][..], 2, "needs --gateway"),
        (&["--gateway", "0", "--origin", "a=ftp://me:secret@127.0.0.1:1"], 2, "starts with http://"),
        (&["--gateway", "0", "--origin", "http://me:secret@127.0.0.1:1"], 2, "expected NAME=URL"),
        (&["--gateway", "0", "--origin", "a=http://127.0.0.1:1,a=http://127.0.0.1:2"], 2, "two origins are called a"),
        (&["--gateway", &port, "--origin", "a=http://me:secret@127.0.0.1:1"], 1, "cannot open the gateway on"),
    ] {
        let mut node = group.spawn(&[&["node", "--tethered", "--listen", "127.0.0.1:0"], flags].concat());
        node.fails(code, words);
        assert!(!node.log().contains("secret"), "{}", node.log());
    }
}
