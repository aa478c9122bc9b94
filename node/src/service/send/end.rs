//! How a `Send` call ends.

use tonic::Status;

pub enum End {
    Broken,
    Finished,
    Withdrawn,
    Refused(Status),
}

pub fn invalid(reason: &str) -> End {
    End::Refused(Status::invalid_argument(reason))
}
