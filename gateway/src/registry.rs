//! `/v2/`: the pull side of the OCI distribution API.
//!
//! A client that is challenged for a token is sent to `/v2/_token`, which passes its request on to the origin's token
//! service. So it need reach nothing but the gateway, and the origin still decides what it may pull. For a client that
//! brings no token, the gateway gets one.

use std::sync::Arc;

use hyper::{
    HeaderMap, Method, StatusCode,
    header::{AUTHORIZATION, HeaderValue, WWW_AUTHENTICATE},
};
use serde_json::json;
use url::{Url, form_urlencoded};

use crate::{
    call::Call,
    links,
    origin::{Challenge, Origin, Origins, Target},
    pull::{Digest, Naming, Puller},
    reply::{self, Failure, Response},
};

const DEFAULT_ORIGIN: &str = "registry";
/// The parameter in which containerd names the registry that it wants a mirror of.
const NAMESPACE: &str = "ns";
/// No repository's name starts with an underscore.
const TOKEN_PATH: &str = "_token";
const API_VERSION: &str = "docker-distribution-api-version";

pub async fn answer(puller: &Puller, origins: &Origins, path: &str, call: &Call) -> Result<Response, Failure> {
    let named = call.parameter(NAMESPACE).and_then(|name| origins.get(&name).ok());
    let origin = named.map_or_else(|| origins.get(DEFAULT_ORIGIN), Ok)?;
    if path == TOKEN_PATH {
        return relay_token(puller, origin, call).await;
    }
    let mut url = origin.locate(&format!("v2/{path}"), None)?;
    copy_parameters(call, &["n", "last", "artifactType"], &mut url);
    let mut target = Target::new(origin, url, &call.headers);
    let mut response = if path.is_empty() {
        // Docker learns only from this answer that it has to log in. So it is not let in with an anonymous token.
        target.repository = target.credentials.is_some().then(String::new);
        puller.relay(&target, call).await?
    } else {
        let (repository, naming) = parse(path)?;
        target.repository = Some(repository.into());
        match naming {
            Some(naming) => puller.pull(&target, naming, call).await?,
            None => puller.relay(&target, call).await?,
        }
    };
    let headers = response.headers_mut();
    links::redirect(headers, &target, "/");
    redirect_challenge(headers, &target.origin, call);
    headers.insert(API_VERSION, HeaderValue::from_static("registry/2.0"));
    Ok(response)
}

/// The repository, and how the path names its content. Lists have no naming, since they are not cached.
fn parse(path: &str) -> Result<(&str, Option<Naming>), Failure> {
    let digest = |text| Digest::parse(text).ok_or_else(|| Failure::bad_request("expected a sha256 or sha512 digest"));
    let last_first: Vec<_> = path.rsplitn(3, '/').collect();
    match last_first[..] {
        [reference, "manifests", repository] if Digest::parse(reference).is_none() => {
            Ok((repository, Some(Naming::Tag)))
        }
        [reference, "manifests" | "blobs", repository] => Ok((repository, Some(Naming::Digest(digest(reference)?)))),
        ["list", "tags", repository] | [_, "referrers", repository] => Ok((repository, None)),
        _ => Err(Failure::not_found("the gateway has only manifests, blobs, tags and referrers")),
    }
}

fn copy_parameters(call: &Call, names: &[&str], url: &mut Url) {
    let parameters = form_urlencoded::parse(call.query.as_deref().unwrap_or_default().as_bytes());
    for (name, value) in parameters.filter(|(name, _)| names.contains(&&**name)) {
        url.query_pairs_mut().append_pair(&name, &value);
    }
}

fn redirect_challenge(headers: &mut HeaderMap, origin: &Origin, call: &Call) {
    let own_realm = Url::parse_with_params(&format!("{}/v2/{TOKEN_PATH}", call.own_url), [(NAMESPACE, origin.name())]);
    let redirected = Challenge::find(headers).zip(own_realm.ok()).map(|(found, realm)| Challenge { realm, ..found });
    if let Some(header) = redirected.and_then(|challenge| challenge.to_header()) {
        headers.insert(WWW_AUTHENTICATE, header);
    }
}

/// The origin is asked where its token service is, so that no client can choose the place.
async fn relay_token(puller: &Puller, origin: Arc<Origin>, call: &Call) -> Result<Response, Failure> {
    let url = origin.locate("v2/", None)?;
    let mut target = Target { credentials: None, ..Target::new(origin, url, &call.headers) };
    let answer = puller.client.send(&target, Method::GET, HeaderMap::new()).await?;
    let mut realm = answer.challenge().ok_or_else(|| Failure::not_found("the origin asks for no token"))?.realm;
    copy_parameters(call, &["service", "scope", "account"], &mut realm);
    // Never the operator's, since the client could then get a token to push with.
    target.credentials = call.headers.get(AUTHORIZATION).cloned();
    Ok(puller.pass_on(puller.client.ask_token_service(&target, realm).await?))
}

/// A failure in the form that a registry's clients show.
pub fn explain(failure: Failure) -> Response {
    let code = match failure.status {
        StatusCode::BAD_REQUEST => "DIGEST_INVALID",
        StatusCode::UNAUTHORIZED => "UNAUTHORIZED",
        StatusCode::TOO_MANY_REQUESTS => "TOOMANYREQUESTS",
        StatusCode::FORBIDDEN => "DENIED",
        StatusCode::NOT_FOUND => "NAME_UNKNOWN",
        StatusCode::METHOD_NOT_ALLOWED => "UNSUPPORTED",
        _ => "UNAVAILABLE",
    };
    let errors = json!({ "errors": [{ "code": code, "message": failure.reason }] });
    reply::respond(failure.status, reply::uncached("application/json"), reply::whole(errors.to_string()))
}
