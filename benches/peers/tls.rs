//! Blocking TLS 1.3 with a node's own cipher and kind of certificate, for the peers.

use std::{
    io::{self, BufReader, IoSlice, Read, Write},
    net::TcpStream,
    sync::{Arc, LazyLock},
};

use rustls::{
    ClientConfig, ClientConnection, RootCertStore, ServerConfig, ServerConnection, StreamOwned,
    crypto::{CryptoProvider, ring},
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
};
use treecast_node::{Credentials, Keys};

use crate::route::{PATIENCE, WRITE_BYTES};

pub static CREDENTIALS: LazyLock<Credentials> = LazyLock::new(|| Keys::parse(&Keys::generate()).unwrap().credentials());

/// A socket that is read in large pieces, since rustls asks for 4 KiB at a time.
pub struct Socket(pub BufReader<TcpStream>);

impl Socket {
    pub fn new(stream: TcpStream) -> Self {
        stream.set_nodelay(true).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        Self(BufReader::with_capacity(2 * WRITE_BYTES, stream))
    }
}

impl Read for Socket {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer)
    }
}

impl Write for Socket {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.get_mut().write(bytes)
    }

    fn write_vectored(&mut self, parts: &[IoSlice]) -> io::Result<usize> {
        self.0.get_mut().write_vectored(parts)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn provider() -> Arc<CryptoProvider> {
    #[allow(deprecated, reason = "it is what a node uses")]
    let provider = ring::default_provider();
    Arc::new(CryptoProvider { cipher_suites: vec![ring::cipher_suite::TLS13_AES_128_GCM_SHA256], ..provider })
}

pub fn client(mut socket: Socket) -> StreamOwned<ClientConnection, Socket> {
    let mut roots = RootCertStore::empty();
    roots.add(CertificateDer::from_pem_slice(CREDENTIALS.authorities.as_bytes()).unwrap()).unwrap();
    let config = ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions().unwrap();
    let config = config.with_root_certificates(roots).with_no_client_auth();
    let mut session = ClientConnection::new(config.into(), "localhost".try_into().unwrap()).unwrap();
    session.set_buffer_limit(None);
    session.complete_io(&mut socket).unwrap();
    StreamOwned::new(session, socket)
}

pub fn server(mut socket: Socket) -> StreamOwned<ServerConnection, Socket> {
    let certificate = CertificateDer::from_pem_slice(CREDENTIALS.certificate.as_bytes()).unwrap();
    let key = PrivateKeyDer::from_pem_slice(CREDENTIALS.private_key.as_bytes()).unwrap();
    let config = ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions().unwrap();
    let config = config.with_no_client_auth().with_single_cert(vec![certificate], key).unwrap();
    let mut session = ServerConnection::new(config.into()).unwrap();
    session.set_buffer_limit(None);
    session.complete_io(&mut socket).unwrap();
    StreamOwned::new(session, socket)
}
