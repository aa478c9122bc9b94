//! The service that nodes call on each other.

use std::{
    sync::{Arc, Mutex},
    time::Instant,
};

use bytes::Bytes;
use tokio_stream::{Empty, Stream};
use tonic::{Request, Response, Status, Streaming, body::Body, codegen::BoxStream};
use treecast_proto::{
    BulkFrame, BulkRequest, EchoReply, EchoRequest, Filler, Frame, GaugeRequest, SignOfLife, UptakesReply,
    UptakesRequest, WatchRequest, id::HostId, peer_server::Peer,
};

use super::{Services, standby};
use crate::net::{
    congestion::Congestion,
    encode::{Carrier, Frames},
    link,
};

use crate::tuning::{MAX_FILLER_BYTES, MAX_FILLER_TIME};

static FILLER: [u8; 16_000] = [0; 16_000];

/// A response's real body, on its way round tonic's encoder. An extension has to be `Clone` and `Sync`.
type Bypass = Arc<Mutex<Option<Body>>>;

/// A response that is empty until [`with_frames`] has seen it.
fn bypass<F: Carrier>(frames: impl Stream<Item = F> + Send + Unpin + 'static) -> Response<Empty<Result<F, Status>>> {
    let mut response = Response::new(tokio_stream::empty());
    response.extensions_mut().insert::<Bypass>(Arc::new(Mutex::new(Some(Body::new(Frames::new(frames))))));
    response
}

/// Gives a response that carries chunks its real body.
pub fn with_frames(mut response: hyper::Response<Body>) -> hyper::Response<Body> {
    if let Some(body) = response.extensions_mut().remove::<Bypass>().and_then(|held| held.lock().ok()?.take()) {
        *response.body_mut() = body;
    }
    response
}

#[tonic::async_trait]
impl Peer for Services {
    type LinkStream = Empty<Result<Frame, Status>>;
    type BulkStream = Empty<Result<BulkFrame, Status>>;
    type GaugeStream = BoxStream<Filler>;
    type WatchStream = BoxStream<SignOfLife>;

    async fn link(&self, request: Request<Streaming<Frame>>) -> Result<Response<Self::LinkStream>, Status> {
        link::accept(self.driver.clone(), request.into_inner()).await.map(bypass)
    }

    async fn bulk(&self, request: Request<BulkRequest>) -> Result<Response<Self::BulkStream>, Status> {
        let child = request.into_inner().contact.and_then(|contact| HostId::from_wire(contact.id));
        let child = child.ok_or_else(|| Status::invalid_argument("the caller must name itself"))?;
        self.congestion.warn_if_loss_based();
        let frames = self.driver.uploads.frames(child, self.congestion == Congestion::LossBased);
        Ok(bypass(Box::pin(frames)))
    }

    async fn echo(&self, _: Request<EchoRequest>) -> Result<Response<EchoReply>, Status> {
        Ok(Response::new(EchoReply { joined: self.driver.vitals().cluster.is_some() }))
    }

    async fn watch(&self, request: Request<WatchRequest>) -> Result<Response<Self::WatchStream>, Status> {
        Ok(Response::new(standby::signs_of_life(self.driver.clone(), request.into_inner())))
    }

    async fn uptakes(&self, request: Request<UptakesRequest>) -> Result<Response<UptakesReply>, Status> {
        let name = Some(request.into_inner().name).filter(|name| !name.is_empty());
        let uptakes = self.versions.with_catalog(|catalog| catalog.uptakes(self.driver.now(), name.as_deref()));
        let uptakes = uptakes.ok_or_else(|| Status::failed_precondition("this host does not lead"))?;
        Ok(Response::new(UptakesReply { uptakes }))
    }

    async fn gauge(&self, request: Request<GaugeRequest>) -> Result<Response<Self::GaugeStream>, Status> {
        if !self.driver.serves_bandwidth_probes {
            return Err(Status::failed_precondition("bandwidth probes are turned off on this host"));
        }
        let place = self.bandwidth_probes.clone().try_acquire_owned();
        let place = place.map_err(|_| Status::resource_exhausted("too many bandwidth probes at once"))?;
        let began = Instant::now();
        let mut left = request.into_inner().max_bytes.min(MAX_FILLER_BYTES) as usize;
        let filler = std::iter::from_fn(move || {
            let _held = &place;
            let data = Bytes::from_static(&FILLER[..left.min(FILLER.len())]);
            left -= data.len();
            (!data.is_empty() && began.elapsed() < MAX_FILLER_TIME).then_some(Ok(Filler { data }))
        });
        Ok(Response::new(Box::pin(tokio_stream::iter(filler))))
    }
}
