//! Mutual TLS 1.3 in which each side pins the public keys derived from the group's keys.
//!
//! Pinning needs no names and no dates, so neither an address change nor a wrong clock locks a host out.

use std::{io, sync::Arc};

use rustls::{
    CertificateError, ClientConfig, CommonState, DigitallySignedStruct, DistinguishedName, Error, ServerConfig,
    SignatureScheme,
    client::{
        Resumption,
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
    },
    crypto::{CryptoProvider, WebPkiSupportedAlgorithms, ring, verify_tls12_signature, verify_tls13_signature},
    pki_types::{CertificateDer, PrivatePkcs8KeyDer, ServerName, UnixTime},
    server::{
        NoServerSessionStorage, ParsedCertificate,
        danger::{ClientCertVerified, ClientCertVerifier},
    },
};

pub struct Tls {
    pub client: Arc<ClientConfig>,
    pub server: Arc<ServerConfig>,
    pins: Arc<Pins>,
}

impl Tls {
    pub fn new(certificate: CertificateDer<'static>, private_key: Vec<u8>, accepted: Vec<Vec<u8>>) -> Self {
        use ring::cipher_suite::{TLS13_AES_128_GCM_SHA256, TLS13_AES_256_GCM_SHA384, TLS13_CHACHA20_POLY1305_SHA256};
        // The cheapest on a processor with AES instructions comes first.
        let cipher_suites = vec![TLS13_AES_128_GCM_SHA256, TLS13_AES_256_GCM_SHA384, TLS13_CHACHA20_POLY1305_SHA256];
        #[allow(deprecated, reason = "ring has no post-quantum key exchange, but builds in seconds on any host")]
        let provider = Arc::new(CryptoProvider { cipher_suites, ..ring::default_provider() });
        let pins = Arc::new(Pins { accepted, algorithms: provider.signature_verification_algorithms });
        let key = PrivatePkcs8KeyDer::from(private_key);
        let configs = || -> Result<_, Error> {
            let client = ClientConfig::builder_with_provider(provider.clone())
                .with_protocol_versions(&[&rustls::version::TLS13])?
                .dangerous()
                .with_custom_certificate_verifier(pins.clone())
                .with_client_auth_cert(vec![certificate.clone()], key.clone_key().into())?;
            let server = ServerConfig::builder_with_provider(provider.clone())
                .with_protocol_versions(&[&rustls::version::TLS13])?
                .with_client_cert_verifier(pins.clone())
                .with_single_cert(vec![certificate.clone()], key.clone_key().into())?;
            Ok((client, server))
        };
        let (mut client, mut server) = configs().expect("the certificate was made for this key");
        client.alpn_protocols = vec![b"h2".into()];
        server.alpn_protocols = vec![b"h2".into()];
        // With no resumption, every connection proves a key that is accepted now.
        client.resumption = Resumption::disabled();
        server.session_storage = Arc::new(NoServerSessionStorage {});
        server.send_tls13_tickets = 0;
        Self { client: client.into(), server: server.into(), pins }
    }

    pub fn accepts(&self, public_key: &[u8]) -> bool {
        self.pins.accepts(public_key)
    }
}

/// The public key that the other side proved.
pub fn peer_key(connection: &CommonState) -> Vec<u8> {
    let certificate = connection.peer_certificates().and_then(<[_]>::first);
    certificate.and_then(|certificate| public_key(certificate).ok()).unwrap_or_default()
}

/// Whether a handshake failed because one side does not accept the other's key.
pub fn is_wrong_key(error: &io::Error) -> bool {
    matches!(
        error.get_ref().and_then(|inner| inner.downcast_ref()),
        Some(Error::InvalidCertificate(_) | Error::AlertReceived(rustls::AlertDescription::AccessDenied))
    )
}

fn public_key(certificate: &CertificateDer<'_>) -> Result<Vec<u8>, Error> {
    Ok(ParsedCertificate::try_from(certificate)?.subject_public_key_info().to_vec())
}

#[derive(Debug)]
struct Pins {
    accepted: Vec<Vec<u8>>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl Pins {
    fn accepts(&self, public_key: &[u8]) -> bool {
        self.accepted.iter().any(|accepted| accepted == public_key)
    }

    fn check(&self, certificate: &CertificateDer<'_>) -> Result<(), Error> {
        match self.accepts(&public_key(certificate)?) {
            true => Ok(()),
            false => Err(CertificateError::ApplicationVerificationFailure.into()),
        }
    }
}

/// The methods that both verifier traits have in common.
macro_rules! verify_signatures {
    () => {
        fn verify_tls12_signature(
            &self,
            message: &[u8],
            certificate: &CertificateDer<'_>,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            verify_tls12_signature(message, certificate, signature, &self.algorithms)
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            certificate: &CertificateDer<'_>,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            verify_tls13_signature(message, certificate, signature, &self.algorithms)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            self.algorithms.supported_schemes()
        }
    };
}

impl ServerCertVerifier for Pins {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        self.check(certificate).map(|()| ServerCertVerified::assertion())
    }

    verify_signatures!();
}

impl ClientCertVerifier for Pins {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        certificate: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        self.check(certificate).map(|()| ClientCertVerified::assertion())
    }

    verify_signatures!();
}
