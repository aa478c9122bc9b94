//! `Link` headers, which lead a client to a listing's next page.

use hyper::{
    HeaderMap,
    header::{HeaderValue, LINK},
};

use crate::{hub, origin::Target};

/// Makes the links that lie under the target's origin lead through the gateway, where that origin is at `mount`.
pub fn redirect(headers: &mut HeaderMap, target: &Target, mount: &str) {
    let values = headers.get_all(LINK).iter().filter_map(|value| value.to_str().ok());
    let links = values.flat_map(|value| value.split('<').skip(1)).filter_map(|link| link.split_once('>'));
    let mut redirected = Vec::new();
    for (reference, parameters) in links.filter(|(_, parameters)| !hub::is_xet_link(parameters)) {
        let Ok(url) = target.url.join(reference) else { continue };
        let under_origin = url.as_str().strip_prefix(target.origin.base().as_str());
        let url = under_origin.map_or(url.to_string(), |rest| format!("{mount}{rest}"));
        redirected.push(format!("<{url}>{}", parameters.trim_end_matches([',', ' '])));
    }
    headers.remove(LINK);
    let value = HeaderValue::try_from(redirected.join(", ")).ok().filter(|value| !value.is_empty());
    headers.extend(value.map(|value| (LINK, value)));
}
