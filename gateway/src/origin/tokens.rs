//! The messages of a registry's token authentication.

use hyper::{
    HeaderMap,
    header::{HeaderValue, WWW_AUTHENTICATE},
};
use serde_json::Value;
use url::Url;

/// A registry's word on where to get a token, and for what.
pub struct Challenge {
    pub realm: Url,
    /// Its other parameters, such as `service` and `scope`.
    pub parameters: Vec<(String, String)>,
}

impl Challenge {
    pub fn find(headers: &HeaderMap) -> Option<Self> {
        let values = headers.get_all(WWW_AUTHENTICATE).iter().filter_map(|value| value.to_str().ok());
        let mut challenges = values.filter_map(|value| http_auth::parse_challenges(value).ok()).flatten();
        let bearer = challenges.find(|challenge| challenge.scheme.eq_ignore_ascii_case("bearer"))?;
        let mut parameters: Vec<_> =
            bearer.params.iter().map(|(name, value)| (name.to_ascii_lowercase(), value.to_unescaped())).collect();
        let (_, realm) = parameters.remove(parameters.iter().position(|(name, _)| name == "realm")?);
        Some(Self { realm: realm.parse().ok()?, parameters })
    }

    /// Where to ask for the token.
    pub fn token_url(&self) -> Url {
        let mut url = self.realm.clone();
        for (name, value) in &self.parameters {
            match name.as_str() {
                "service" => _ = url.query_pairs_mut().append_pair(name, value),
                "scope" => _ = url.query_pairs_mut().extend_pairs(value.split(' ').map(|scope| (name, scope))),
                _ => {}
            }
        }
        url
    }

    pub fn to_header(&self) -> Option<HeaderValue> {
        let quote = |value: &str| format!("\"{}\"", value.replace('\\', "\\\\").replace('"', "\\\""));
        let parameters: String =
            self.parameters.iter().map(|(name, value)| format!(",{name}={}", quote(value))).collect();
        format!("Bearer realm={}{parameters}", quote(self.realm.as_str())).try_into().ok()
    }
}

/// The `Authorization` header that a token service's answer allows.
pub fn read_token(answer: &[u8]) -> Option<HeaderValue> {
    let answer: Value = serde_json::from_slice(answer).ok()?;
    let mut tokens = ["token", "access_token"].into_iter().filter_map(|field| answer[field].as_str());
    let mut header = HeaderValue::try_from(format!("Bearer {}", tokens.find(|token| !token.is_empty())?)).ok()?;
    header.set_sensitive(true);
    Some(header)
}
