//! `/origin/NAME/PATH`: any file of a configured origin.

use hyper::{
    HeaderMap, Method, StatusCode,
    header::{CONTENT_LENGTH, ETAG},
};
use treecast_node::backend::Source;

use crate::{
    call::Call,
    hub, links,
    origin::{Origins, Target},
    pull::{Naming, Puller, end_to_end},
    reply::{self, Failure, Response},
    tuning::MAX_LISTING_BYTES,
};

pub async fn answer(puller: &Puller, origins: &Origins, route: &str, call: &Call) -> Result<Response, Failure> {
    let (name, path) = route.split_once('/').unwrap_or((route, ""));
    let origin = origins.get(name)?;
    let url = origin.locate(path, call.query.as_deref())?;
    let mut target = Target::new(origin, url, &call.headers);
    hub::decline_xet(&mut target.headers);
    let mut response = if hub::is_listing(path) && !call.is_head() {
        edited_listing(puller, &target).await?
    } else {
        puller.pull(&target, Naming::Url, call).await?
    };
    links::redirect(response.headers_mut(), &target, &format!("{}/origin/{name}/", call.own_url));
    Ok(response)
}

async fn edited_listing(puller: &Puller, target: &Target) -> Result<Response, Failure> {
    let answer = puller.client.send(target, Method::GET, HeaderMap::new()).await?;
    if answer.status != StatusCode::OK {
        return Ok(puller.pass_on(answer));
    }
    let mut headers = end_to_end(&answer.headers);
    let mut listing = answer.read_all(MAX_LISTING_BYTES).await?;
    if let Some(edited) = hub::without_xet_hashes(&listing) {
        listing = edited;
        headers.remove(ETAG);
    }
    headers.insert(CONTENT_LENGTH, listing.len().into());
    puller.traffic.count_served(Source::Origin, listing.len());
    Ok(reply::respond(StatusCode::OK, headers, reply::whole(listing)))
}
