//! Origins of every kind: their errors, their cache headers, and what they cannot do.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::SeqCst},
};

use rustls::{ServerConfig, crypto::ring, pki_types::PrivateKeyDer};

use super::{
    client::Gateway,
    origin::{Origin, Response},
    start,
};
use crate::harness::{Group, noise, wait_until};

const SIZE: usize = 1_000_000;

#[test]
fn errors_redirects_and_conditions_reach_the_client_as_they_should() {
    let origin = Origin::start(|request| match &*request.path {
        "/busy" => Response::new(429, "later").with("Retry-After: 7"),
        "/moved" => Response::new(301, "").with("Location: file?a=%20"),
        "/loop" => Response::new(302, "").with("Location: /loop"),
        "/local" => Response::new(302, "").with("Location: file:///key"),
        "/headless" if request.method == "HEAD" => Response::new(405, ""),
        "/file?a=%20" | "/headless" => Response::file(request, b"content").with("Set-Cookie: a=b"),
        _ => Response::new(404, "not here"),
    });
    let (_group, [gateway]) = start(["a0"], &origin);
    gateway.get("/origin/o/missing").is(404, "not here");
    assert_eq!(gateway.get("/origin/o/busy").headers["retry-after"], "7");
    assert_eq!(["loop", "local"].map(|path| gateway.get(&format!("/origin/o/{path}")).status), [502, 502]);
    for path in ["/origin/o/moved", "/origin/o/headless"] {
        let head = gateway.ask("HEAD", path, &[]).headers;
        assert!(head["content-length"] == "7" && !head.contains_key("set-cookie"), "{head:?}");
        gateway.get(path).is(200, "content");
        gateway.ask("GET", path, &["Range: bytes=3-", &format!("If-Range: {}", head["etag"])]).is(206, "tent");
        gateway.ask("GET", path, &["Range: bytes=7-"]).is(416, "");
        assert_eq!(gateway.ask("GET", path, &[&format!("If-None-Match: {}", head["etag"])]).status, 304);
    }
}

#[test]
fn an_origin_whose_head_misleads_is_taken_at_its_get() {
    let origin = Origin::start(|request| match (&*request.method, &*request.path) {
        ("HEAD", "/short") => Response::new(200, "con").with("ETag: \"a\""),
        ("HEAD", _) => Response::new(200, "").with("ETag: \"a\""),
        (_, "/short" | "/empty") => Response::new(200, "content").with("ETag: \"a\"").chunked(),
        _ => Response::new(429, "later"),
    });
    let (_group, [gateway]) = start(["a0"], &origin);
    gateway.get("/origin/o/short").is(200, "content");
    gateway.get("/origin/o/empty").is(200, "content");
    gateway.get("/origin/o/limited").is(429, "later");
    assert_eq!(gateway.get(&format!("/v2/app/manifests/sha256:{}", "0".repeat(64))).status, 429);
}

#[test]
fn the_cache_headers_say_when_a_change_is_seen() {
    let version = Arc::new(AtomicUsize::new(1));
    let current = version.clone();
    let origin = Origin::start(move |request| {
        let body = current.load(SeqCst).to_string();
        match request.path[1..].split_once('/').unwrap() {
            ("tagged", control) => Response::file(request, body.as_bytes()).with(format!("Cache-Control: {control}")),
            (_, control) => Response::new(200, body).with(format!("Cache-Control: {control}")),
        }
    });
    let (_group, gateways) = start(["a0", "a1"], &origin);
    let cases = [
        ("tagged/max-age=600", 1, "1"),
        ("tagged/no-cache", 1, "2"),
        ("tagged/public", 1, "2"),
        ("tagged/no-store", 2, "2"),
        ("tagged/private,max-age=600", 2, "2"),
        ("bare/max-age=600", 1, "1"),
        ("bare/no-cache", 2, "2"),
    ];
    for (path, fetches, _) in cases {
        gateways.iter().for_each(|gateway| gateway.get(&format!("/origin/o/{path}")).is(200, "1"));
        assert_eq!(origin.count("GET", &format!("/{path}")), fetches, "{path}");
    }
    version.store(2, SeqCst);
    for (path, _, later) in cases {
        assert_eq!(gateways[1].get(&format!("/origin/o/{path}")).text(), later, "{path}");
        gateways[1].ask("GET", &format!("/origin/o/{path}"), &["Cache-Control: no-cache"]).is(200, "2");
    }
}

#[test]
fn content_with_no_length_ranges_or_validator_is_shared_while_it_is_fetched() {
    let origin = Origin::start(|_| Response::new(200, noise(SIZE)).chunked());
    let (_group, gateways) = start(["a0", "a1", "a2"], &origin);
    origin.hold_at(SIZE / 2);
    let replies = gateways.each_ref().map(|gateway| gateway.get("/origin/o/file"));
    origin.release();
    replies.into_iter().for_each(|reply| reply.is(200, noise(SIZE)));
    assert_eq!(origin.count("GET", "/file"), 1);
    gateways[1].get("/origin/o/file").is(200, noise(SIZE));
    assert_eq!(origin.count("GET", "/file"), 2);
}

#[test]
fn a_body_that_breaks_off_is_resumed_or_else_never_looks_whole() {
    let gets = AtomicUsize::new(0);
    let origin = Origin::start(move |request| {
        let (data, attempt) = (noise(SIZE), gets.fetch_add((request.method == "GET").into(), SeqCst));
        match &*request.path {
            "/no-ranges" if attempt == 0 => Response::new(200, data).breaking_at(SIZE / 2),
            "/no-ranges" => Response::new(200, data),
            "/flaky" => Response::file(request, &data).breaking_at(SIZE / 8),
            "/changing" if attempt % 2 == 0 => Response::new(200, vec![attempt as u8; SIZE]).breaking_at(SIZE / 2),
            "/changing" => Response::new(200, data),
            "/unstored" => Response::new(200, data).with("Cache-Control: no-store").chunked().breaking_at(SIZE / 2),
            _ => Response::new(200, data).chunked().breaking_at(SIZE / 2),
        }
    });
    let (_group, [gateway]) = start(["a0"], &origin);
    gateway.get("/origin/o/no-ranges").is(200, noise(SIZE));
    for path in ["changing", "unstored", "broken"] {
        origin.hold_at(SIZE / 4);
        let reply = gateway.get(&format!("/origin/o/{path}"));
        origin.release();
        assert!(reply.breaks_off(), "{path}");
    }
    gateway.get("/origin/o/flaky").is(200, noise(SIZE));
}

#[test]
fn https_trusts_the_systems_roots_and_a_proxy_variable_is_followed() {
    let identity = rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap();
    let key = PrivateKeyDer::Pkcs8(identity.signing_key.serialize_der().into());
    #[allow(deprecated, reason = "it is what a node uses")]
    let provider = ring::default_provider();
    let tls = ServerConfig::builder_with_provider(provider.into()).with_safe_default_protocol_versions();
    let tls = tls.unwrap().with_no_client_auth().with_single_cert(vec![identity.cert.der().clone()], key).unwrap();
    let secure = Origin::start_with(Some(tls), |request| Response::file(request, b"secure"));
    let (plain, proxy) = (Origin::of_file(b"direct"), Origin::of_file(b"by proxy"));
    let group = Group::new();
    group.write("roots.pem", identity.cert.pem());
    let origins = format!("secure={},plain={}", secure.url, plain.url);
    let node = |variables: &[(&str, &str)]| {
        let variables = [variables, &[("TREECAST_KEY_FILE", "key"), ("TREECAST_ORIGIN", &origins)]].concat();
        group.spawn_with(&variables, &["node", "--tethered", "--listen", "127.0.0.1:0", "--gateway", "0"])
    };

    let trusting = node(&[("SSL_CERT_FILE", "roots.pem"), ("http_proxy", &proxy.url)]);
    Gateway::of(&trusting).get("/origin/secure/file").is(200, "secure");
    Gateway::of(&trusting).get("/origin/plain/file").is(200, "by proxy");
    let wary = node(&[("http_proxy", &proxy.url), ("no_proxy", "127.0.0.1")]);
    assert!(Gateway::of(&wary).get("/origin/secure/file").text().contains("certificate"));
    Gateway::of(&wary).get("/origin/plain/file").is(200, "direct");
    wait_until("the failure to be logged", || wary.log().contains("certificate"));
}

#[test]
fn a_hubs_client_gets_what_rides_on_a_redirect_and_hears_nothing_of_xet() {
    let storage = Origin::start(|request| Response::file(request, b"weights").with("X-Xet-Hash: 1"));
    let location = format!("Location: {}/signed", storage.url);
    let hub = Origin::start(move |request| match &*request.path {
        "/api/models/a/b/tree/main" => Response::new(200, r#"[{"path":"w","xetHash":"1"}]"#).with(format!(
            "Link: <http://{0}/next?a=b,c>; rel=\"next\", <http://{0}/token>; rel=\"xet-auth\"",
            request.header("host")
        )),
        _ if request.header("accept").contains("xet") => Response::new(200, "{}"),
        _ => Response::new(302, "").with(&location).with("X-Repo-Commit: c0\r\nX-Linked-Etag: \"e\"\r\nX-Xet-Hash: 1"),
    });
    let (_group, [gateway]) = start(["a0"], &hub);
    let head =
        gateway.ask("HEAD", "/origin/o/a/b/resolve/main/w", &["Accept: application/vnd.xet-fileinfo+json"]).headers;
    assert_eq!(["x-repo-commit", "x-linked-etag", "content-length"].map(|name| &head[name]), ["c0", "\"e\"", "7"]);
    assert!(!head.contains_key("x-xet-hash") && !head.contains_key("location"), "{head:?}");
    let listing = gateway.get("/origin/o/api/models/a/b/tree/main");
    assert_eq!(listing.headers["link"], format!("<http://{}/origin/o/next?a=b,c>; rel=\"next\"", gateway.address));
    listing.is(200, r#"[{"path":"w"}]"#);
}
