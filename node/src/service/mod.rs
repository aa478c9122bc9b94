//! The gRPC services on the node's port.

pub mod ingest;
mod opening;
mod peer;
mod receive;
pub mod send;
mod standby;
mod versions;

use std::{convert::Infallible, sync::Arc};

use hyper::body::Incoming;
use tokio::sync::{Semaphore, watch};
use tonic::{
    Request, Response, Status, Streaming,
    body::Body,
    codegen::{BoxFuture, BoxStream, Service},
};
use tonic_health::{
    pb::health_server::HealthServer,
    server::{HealthReporter, HealthService},
};
use treecast_catalog::Input;
use treecast_proto::{
    DESCRIPTORS, GroupStatus, ListReply, ListRequest, PublishReply, PublishRequest, ReceiveReply, ReceiveRequest,
    SendReply, SendRequest, StandByReply, StandByRequest, StatusRequest, UploadReply, UploadRequest, Uptake,
    UptakeReply,
    cache_server::CacheServer,
    check_name,
    peer_server::PeerServer,
    treecast_server::{Treecast, TreecastServer},
    versions_server::{self, VersionsServer},
};

use crate::{
    backend::Cache,
    driver::Driver,
    net::congestion::Congestion,
    tuning::{MAX_BANDWIDTH_PROBES, MAX_CHUNK_BYTES, MAX_MESSAGE_BYTES, MAX_RECEIVERS},
    versions::Versions,
};

#[derive(Clone)]
pub struct Services {
    driver: Arc<Driver>,
    versions: Arc<Versions>,
    cache: Cache,
    bandwidth_probes: Arc<Semaphore>,
    receivers: Arc<Semaphore>,
    health: HealthReporter,
    /// Of the connection that this clone serves.
    pub congestion: Congestion,
}

impl Services {
    pub fn new(driver: Arc<Driver>, versions: Arc<Versions>, cache: Cache) -> (Self, HealthReporter) {
        let health = HealthReporter::new();
        let services = Self {
            driver,
            versions,
            cache,
            bandwidth_probes: Arc::new(Semaphore::new(MAX_BANDWIDTH_PROBES)),
            receivers: Arc::new(Semaphore::new(MAX_RECEIVERS)),
            health: health.clone(),
            congestion: Congestion::Suited,
        };
        (services, health)
    }

    /// Whether the group has a live stream, which files must yield to.
    pub fn live_runs(&self) -> watch::Receiver<bool> {
        self.driver.live_runs.subscribe()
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
            "treecast.v1.Versions" => {
                VersionsServer::new(self.clone()).max_decoding_message_size(MAX_CHUNK_BYTES).call(request)
            }
            "treecast.v1.Cache" => CacheServer::new(self.cache.clone()).call(request),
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
    type StandByStream = BoxStream<StandByReply>;

    async fn send(&self, request: Request<Streaming<SendRequest>>) -> Result<Response<Self::SendStream>, Status> {
        send::serve(self.driver.clone(), self.versions.clone(), request.into_inner()).await.map(Response::new)
    }

    async fn receive(
        &self,
        request: Request<Streaming<ReceiveRequest>>,
    ) -> Result<Response<Self::ReceiveStream>, Status> {
        let too_many = |_| Status::resource_exhausted(format!("the node already has {MAX_RECEIVERS} receivers"));
        let place = self.receivers.clone().try_acquire_owned().map_err(too_many)?;
        receive::serve(self.driver.clone(), self.versions.clone(), place, request.into_inner()).await.map(Response::new)
    }

    async fn stand_by(&self, request: Request<StandByRequest>) -> Result<Response<Self::StandByStream>, Status> {
        standby::serve(self.driver.clone(), self.versions.clone(), request.into_inner()).map(Response::new)
    }

    async fn status(&self, request: Request<StatusRequest>) -> Result<Response<GroupStatus>, Status> {
        self.driver.status(request.into_inner().routes).await.map(Response::new).map_err(Status::failed_precondition)
    }
}

#[tonic::async_trait]
impl versions_server::Versions for Services {
    type PublishStream = BoxStream<PublishReply>;

    async fn upload(&self, request: Request<Streaming<UploadRequest>>) -> Result<Response<UploadReply>, Status> {
        let upload = versions::upload::serve(self.driver.clone(), self.versions.clone(), request.into_inner());
        let ended = self.driver.data_runtime.spawn(upload).await;
        ended.map_err(|_| Status::unavailable("the node is stopping"))?.map(Response::new)
    }

    async fn publish(&self, request: Request<PublishRequest>) -> Result<Response<Self::PublishStream>, Status> {
        versions::publish::serve(self.driver.clone(), self.versions.clone(), request.into_inner()).map(Response::new)
    }

    async fn list(&self, request: Request<ListRequest>) -> Result<Response<ListReply>, Status> {
        versions::list::serve(&self.driver, &self.versions, request.into_inner()).await.map(Response::new)
    }

    async fn report_uptake(&self, request: Request<Uptake>) -> Result<Response<UptakeReply>, Status> {
        let mut uptake = request.into_inner();
        check_name(&uptake.name).map_err(Status::invalid_argument)?;
        uptake.output = receive::plain_reason(&uptake.output);
        uptake.failure = receive::plain_reason(&uptake.failure);
        self.versions.input(Input::Uptake(uptake));
        Ok(Response::new(UptakeReply {}))
    }
}
