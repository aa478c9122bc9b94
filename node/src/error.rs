//! What can go wrong for whoever starts or calls a node.

/// A failure, as one line for a person to read.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A setting, a name or a key file is not valid.
    #[error("{0}")]
    Invalid(String),
    /// The node at this address and this side do not accept each other's key.
    #[error("wrong key: the node at {0} has a different group key")]
    WrongKey(String),
    /// No connection could be made, or it broke.
    #[error("cannot reach the node at {address}: {reason}")]
    Unreachable {
        /// The node's address, as given.
        address: String,
        /// What the network said.
        reason: String,
    },
    /// The request was understood, and could not be carried out.
    #[error("{0}")]
    Failed(String),
}

impl Error {
    pub(crate) fn internal() -> Self {
        Self::Failed("the node stopped on an internal error".into())
    }

    pub(crate) fn unreachable(address: impl ToString, reason: impl ToString) -> Self {
        Self::Unreachable { address: address.to_string(), reason: reason.to_string() }
    }

    /// Tells a node's own refusal from a broken connection, which is worth another try.
    pub(crate) fn from_status(address: impl ToString, status: &tonic::Status) -> Self {
        use tonic::Code;
        match status.code() {
            Code::InvalidArgument => Self::Invalid(status.message().into()),
            Code::FailedPrecondition | Code::ResourceExhausted => Self::Failed(status.message().into()),
            Code::Unimplemented => Self::Failed(format!("the node at {} is too old for this", address.to_string())),
            // In TLS 1.3 a server's verdict comes after the handshake, and HTTP/2 keeps only its text.
            _ if format!("{status:?}").contains("AccessDenied") => Self::WrongKey(address.to_string()),
            _ => Self::unreachable(address, "the connection broke"),
        }
    }
}
