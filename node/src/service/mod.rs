//! The gRPC services on the node's port.

mod peer;
pub mod receive;
pub mod send;

use std::{convert::Infallible, sync::Arc, time::Duration};

use hyper::body::Incoming;
use tokio::sync::Semaphore;
use tonic::{
    Request, Response, Status, Streaming,
    body::Body,
    codegen::{BoxFuture, BoxStream, Service},
};
use tonic_health::{
    pb::health_server::HealthServer,
    server::{HealthReporter, HealthService},
};
use treecast_proto::{
    DESCRIPTORS, GroupStatus, ReceiveReply, ReceiveRequest, SendReply, SendRequest, StatusRequest,
    peer_server::PeerServer,
    treecast_server::{Treecast, TreecastServer},
};

use crate::{
    driver::Driver,
    net::{HANDSHAKE_TIMEOUT, MAX_CHUNK_BYTES, MAX_MESSAGE_BYTES, congestion::Congestion},
};

/// How long a client whose call broke has to come back, before the group is told that it is gone.
const RESUME_GRACE: Duration = Duration::from_secs(3);

#[derive(Clone)]
pub struct Services {
    driver: Arc<Driver>,
    gauges: Arc<Semaphore>,
    health: HealthReporter,
    /// Of the connection that this clone serves.
    pub congestion: Congestion,
}

impl Services {
    pub fn new(driver: Arc<Driver>) -> (Self, HealthReporter) {
        let health = HealthReporter::new();
        (
            Self {
                driver,
                gauges: Arc::new(Semaphore::new(peer::MAX_GAUGES)),
                health: health.clone(),
                congestion: Congestion::Suited,
            },
            health,
        )
    }
}

impl hyper::service::Service<hyper::Request<Incoming>> for Services {
    type Response = hyper::Response<Body>;
    type Error = Infallible;
    type Future = BoxFuture<Self::Response, Infallible>;

    /// Each server is made for the call, so that reflection's tables take no memory in a node that is never asked.
    fn call(&self, request: hyper::Request<Incoming>) -> Self::Future {
        let reflection = || {
            tonic_reflection::server::Builder::configure()
                .register_encoded_file_descriptor_set(DESCRIPTORS)
                .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
        };
        const VALID: &str = "the descriptors were compiled with the program";
        match request.uri().path().split('/').nth(1).unwrap_or_default() {
            "treecast.v1.Peer" => {
                let call = PeerServer::new(self.clone()).max_decoding_message_size(MAX_MESSAGE_BYTES).call(request);
                Box::pin(async { call.await.map(peer::with_frames) })
            }
            "treecast.v1.Treecast" => {
                TreecastServer::new(self.clone()).max_decoding_message_size(MAX_CHUNK_BYTES).call(request)
            }
            "grpc.health.v1.Health" => {
                HealthServer::new(HealthService::from_health_reporter(self.health.clone())).call(request)
            }
            "grpc.reflection.v1.ServerReflection" => reflection().build_v1().expect(VALID).call(request),
            "grpc.reflection.v1alpha.ServerReflection" => reflection().build_v1alpha().expect(VALID).call(request),
            _ => Box::pin(async { Ok(Status::unimplemented("no such service").into_http()) }),
        }
    }
}

#[tonic::async_trait]
impl Treecast for Services {
    type SendStream = BoxStream<SendReply>;
    type ReceiveStream = BoxStream<ReceiveReply>;

    async fn send(&self, request: Request<Streaming<SendRequest>>) -> Result<Response<Self::SendStream>, Status> {
        send::serve(self.driver.clone(), request.into_inner()).await.map(Response::new)
    }

    async fn receive(
        &self,
        request: Request<Streaming<ReceiveRequest>>,
    ) -> Result<Response<Self::ReceiveStream>, Status> {
        receive::serve(self.driver.clone(), request.into_inner()).await.map(Response::new)
    }

    async fn status(&self, request: Request<StatusRequest>) -> Result<Response<GroupStatus>, Status> {
        self.driver.status(request.into_inner().routes).await.map(Response::new).map_err(Status::failed_precondition)
    }
}

/// The message that opens a call.
async fn first<T>(inbound: &mut Streaming<T>) -> Result<Option<T>, Status> {
    let message = tokio::time::timeout(HANDSHAKE_TIMEOUT, inbound.message()).await;
    message.map_err(|_| Status::deadline_exceeded("the call sent nothing"))?
}
