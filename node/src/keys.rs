//! The group key: its file, and the certificates and secrets derived from it.

use std::{
    fmt, fs,
    path::{Path, PathBuf},
    sync::Arc,
};

use p256::pkcs8::EncodePrivateKey;
use rcgen::{
    BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair, KeyUsagePurpose,
    PublicKeyData,
};
use tokio::sync::watch;

use crate::{
    Error,
    net::tls::Tls,
    tuning::{MAX_GROUP_KEYS, MAX_KEY_FILE_BYTES},
};

const PREFIX: &str = "treecast-key-1-";

type Secret = [u8; 32];

/// The keys of a group. The first is presented, and all are accepted.
#[derive(Clone)]
pub struct Keys {
    file: Option<PathBuf>,
    ring: watch::Sender<Arc<Ring>>,
}

/// PEM text with which any gRPC client can call a node. The server's name is `treecast`.
pub struct Credentials {
    /// The authorities to trust, one for each key.
    pub authorities: String,
    /// The certificate to present.
    pub certificate: String,
    /// Its private key, which is as secret as the group key.
    pub private_key: String,
}

/// What one reading of the key file gives.
pub(crate) struct Ring {
    secrets: Vec<Secret>,
    pub tls: Tls,
    /// Authenticate UDP echoes, in the order of the keys.
    pub echo_keys: Vec<Secret>,
}

impl Keys {
    /// A new random key, as a line of a key file.
    pub fn generate() -> String {
        format!("{PREFIX}{}", hex::encode(crate::random_bytes::<32>()))
    }

    /// Takes the text of a key file: a key a line, with blank lines and `#` comments passed over.
    pub fn parse(text: &str) -> Result<Self, Error> {
        let secrets = parse(text).map_err(|reason| Error::Invalid(format!("not a group key: {reason}")))?;
        Ok(Self { file: None, ring: watch::Sender::new(Ring::new(secrets)) })
    }

    /// Reads a key file. Nodes and clients read it again as they run, so that keys can rotate.
    pub fn from_file(path: impl Into<PathBuf>) -> Result<Self, Error> {
        let path = path.into();
        let ring = watch::Sender::new(Ring::new(read(&path)?));
        // A pipe, as from `<(command)`, can be read only once.
        Ok(Self { file: path.is_file().then_some(path), ring })
    }

    /// Credentials for a stock gRPC client.
    pub fn credentials(&self) -> Credentials {
        let ring = self.ring();
        let authorities = ring.secrets.iter().map(|secret| {
            let (params, key) = authority(secret);
            params.self_signed(&key).expect("the parameters are fixed").pem()
        });
        let (certificate, key) = certificate(&ring.secrets[0]);
        Credentials {
            authorities: authorities.collect(),
            certificate: certificate.pem(),
            private_key: key.serialize_pem(),
        }
    }

    pub(crate) fn ring(&self) -> Arc<Ring> {
        self.ring.borrow().clone()
    }

    /// Reads the file again, and tells whether the keys changed. On an error the old keys stay.
    pub(crate) fn reload(&self) -> Result<bool, Error> {
        let Some(path) = &self.file else { return Ok(false) };
        let secrets = read(path)?;
        let changed = secrets != self.ring().secrets;
        if changed {
            self.ring.send_replace(Ring::new(secrets));
        }
        Ok(changed)
    }

    /// Ends when the key behind a peer's public key is no longer accepted.
    pub(crate) async fn revoked(&self, public_key: &[u8]) {
        // The sender is `self`, so the channel cannot close.
        let _ = self.ring.subscribe().wait_for(|ring| !ring.tls.accepts(public_key)).await;
    }
}

impl fmt::Debug for Keys {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Keys").field("file", &self.file).finish_non_exhaustive()
    }
}

impl Ring {
    fn new(secrets: Vec<Secret>) -> Arc<Self> {
        let (certificate, key) = certificate(&secrets[0]);
        let accepted = secrets.iter().map(|secret| host_key(secret).subject_public_key_info()).collect();
        let tls = Tls::new(certificate.der().clone(), key.serialize_der(), accepted);
        let echo_keys = secrets.iter().map(|secret| blake3::derive_key("treecast 1 echo", secret)).collect();
        Arc::new(Self { secrets, tls, echo_keys })
    }
}

/// Reads a group's or a publisher's key file. One past the limit is refused, and not cut short.
pub(crate) fn read_key_file(path: &Path) -> std::io::Result<Vec<u8>> {
    use std::io::Read;
    let mut bytes = Vec::new();
    fs::File::open(path)?.take(MAX_KEY_FILE_BYTES + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_KEY_FILE_BYTES {
        let reason = format!("the file is larger than the limit of {} KiB", MAX_KEY_FILE_BYTES >> 10);
        return Err(std::io::Error::other(reason));
    }
    Ok(bytes)
}

fn read(path: &Path) -> Result<Vec<Secret>, Error> {
    let bytes = read_key_file(path)
        .map_err(|error| Error::Invalid(format!("cannot read the key file {}: {error}", path.display())))?;
    treecast_underlay::text::decode(&bytes)
        .map_err(|_| "it is not text".to_string())
        .and_then(|text| parse(&text))
        .map_err(|reason| {
            Error::Invalid(format!("{} is not a key file: {reason}; `treecast keygen` makes a key", path.display()))
        })
}

/// An error never quotes the text, which may be a key with a typing mistake.
fn parse(text: &str) -> Result<Vec<Secret>, String> {
    let mut secrets = Vec::new();
    for (line, number) in text.lines().map(str::trim).zip(1..) {
        if line.is_empty() || line.starts_with('#') {
            continue;
        }
        let mut secret = Secret::default();
        line.strip_prefix(PREFIX)
            .and_then(|digits| hex::decode_to_slice(digits, &mut secret).ok())
            .ok_or_else(|| format!("line {number} is not `{PREFIX}` and 64 hex digits"))?;
        secrets.push(secret);
    }
    match secrets.len() {
        0 => Err("it holds no key".into()),
        1..=MAX_GROUP_KEYS => Ok(secrets),
        count => Err(format!("it holds {count} keys, and {MAX_GROUP_KEYS} is the most")),
    }
}

/// P-256, because every TLS library takes it.
fn derive_pair(context: &str, secret: &Secret) -> KeyPair {
    let mut stream = blake3::Hasher::new_derive_key(context).update(secret).finalize_xof();
    loop {
        let mut scalar = Secret::default();
        stream.fill(&mut scalar);
        // One draw in four billion is past the curve's order.
        if let Ok(key) = p256::SecretKey::from_slice(&scalar) {
            let der = key.to_pkcs8_der().expect("a valid key can be encoded");
            return KeyPair::try_from(der.as_bytes()).expect("ring reads P-256 keys");
        }
    }
}

fn host_key(secret: &Secret) -> KeyPair {
    derive_pair("treecast 1 host key", secret)
}

/// Nodes pin each other's public key. The authority is there for clients that can only verify a chain.
fn authority(secret: &Secret) -> (CertificateParams, KeyPair) {
    let key = derive_pair("treecast 1 authority key", secret);
    let mut params = CertificateParams::default();
    let fingerprint = blake3::hash(&key.subject_public_key_info()).to_hex();
    params.distinguished_name.push(DnType::CommonName, format!("treecast group {}", &fingerprint[..16]));
    params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    params.key_usages = vec![KeyUsagePurpose::KeyCertSign];
    (params, key)
}

fn certificate(secret: &Secret) -> (rcgen::Certificate, KeyPair) {
    let (authority, authority_key) = authority(secret);
    let names = ["treecast", "localhost", "127.0.0.1", "::1"].map(String::from);
    let mut params = CertificateParams::new(names).expect("the names are valid");
    params.distinguished_name.push(DnType::CommonName, "treecast");
    params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
    params.use_authority_key_identifier_extension = true;
    let key = host_key(secret);
    (params.signed_by(&key, &Issuer::new(authority, authority_key)).expect("the parameters are fixed"), key)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn comments_and_blank_lines_are_passed_over() {
        let (first, second) = (Keys::generate(), Keys::generate());
        let secrets = parse(&format!("# new\n {first}\n\n{second}\n\n")).unwrap();
        assert_eq!(secrets, [parse(&first).unwrap()[0], parse(&second).unwrap()[0]]);
    }

    #[test]
    fn a_mistyped_key_is_not_quoted() {
        let key = Keys::generate();
        let reason = parse(&format!("\n{key}0")).unwrap_err();
        assert!(reason.contains("line 2") && !reason.contains(&key[PREFIX.len()..][..8]), "{reason}");
    }

    #[test]
    fn a_bad_file_leaves_the_old_keys_in_use() {
        let file = tempfile::NamedTempFile::new().unwrap();
        fs::write(&file, Keys::generate()).unwrap();
        let keys = Keys::from_file(file.path()).unwrap();
        let before = keys.ring().secrets.clone();
        fs::write(&file, "").unwrap();
        assert!(keys.reload().is_err());
        assert_eq!(keys.ring().secrets, before);
    }
}
