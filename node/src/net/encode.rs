//! Encodes chunks around their data, so that the data is written from where it lies.
//!
//! Protobuf takes fields in any order, so the data goes last. Any decoder reads the result.

use std::{
    convert::Infallible,
    pin::Pin,
    task::{Context, Poll},
};

use bytes::{BufMut, Bytes, BytesMut};
use hyper::{HeaderMap, body::Frame as Piece, header::HeaderValue};
use prost::{
    Message,
    encoding::{WireType, encode_key, encode_varint},
};
use tokio_stream::Stream;
use treecast_proto::{BulkFrame, Frame, bulk_frame, frame::Body};

use crate::tuning::{ENCODE_BUFFER_BYTES, LARGE_CHUNK_BYTES};

/// The field number of a live chunk in a [`Frame`], and of a file's in a [`BulkFrame`].
const CHUNK_FIELD: u32 = 3;
/// The field number of the data in each.
const LIVE_DATA_FIELD: u32 = 4;
const FILE_DATA_FIELD: u32 = 3;

/// A message that may hold a chunk.
pub trait Carrier: Message {
    /// Writes the whole message, or else all that comes before a large chunk's data, which it gives.
    fn encode_around_data(self, buffer: &mut BytesMut) -> Option<Bytes>;
}

impl Carrier for Frame {
    fn encode_around_data(self, buffer: &mut BytesMut) -> Option<Bytes> {
        match self.body {
            Some(Body::Chunk(mut chunk)) if chunk.data.len() >= LARGE_CHUNK_BYTES => {
                open_field(CHUNK_FIELD, chunk.encoded_len(), buffer);
                let data = std::mem::take(&mut chunk.data);
                chunk.encode_raw(buffer);
                open_field(LIVE_DATA_FIELD, data.len(), buffer);
                Some(data)
            }
            _ => encode_whole(&self, buffer),
        }
    }
}

impl Carrier for BulkFrame {
    fn encode_around_data(self, buffer: &mut BytesMut) -> Option<Bytes> {
        match self.body {
            Some(bulk_frame::Body::Data(mut chunk)) if chunk.data.len() >= LARGE_CHUNK_BYTES => {
                open_field(CHUNK_FIELD, chunk.encoded_len(), buffer);
                let data = std::mem::take(&mut chunk.data);
                chunk.encode_raw(buffer);
                open_field(FILE_DATA_FIELD, data.len(), buffer);
                Some(data)
            }
            _ => encode_whole(&self, buffer),
        }
    }
}

fn encode_whole(message: &impl Message, buffer: &mut BytesMut) -> Option<Bytes> {
    buffer.reserve(message.encoded_len());
    message.encode_raw(buffer);
    None
}

fn open_field(number: u32, length: usize, buffer: &mut impl BufMut) {
    encode_key(number, WireType::LengthDelimited, buffer);
    encode_varint(length as u64, buffer);
}

/// The body of a gRPC response. tonic's own would copy each chunk once more for each child.
pub struct Frames<S> {
    /// `None` once it has ended.
    frames: Option<S>,
    buffer: BytesMut,
    /// What follows the last piece.
    data: Option<Bytes>,
    ended: bool,
}

impl<S> Frames<S> {
    pub fn new(frames: S) -> Self {
        Self { frames: Some(frames), buffer: BytesMut::with_capacity(ENCODE_BUFFER_BYTES), data: None, ended: false }
    }

    fn push(&mut self, frame: impl Carrier) {
        // Not compressed.
        self.buffer.put_u8(0);
        self.buffer.put_u32(frame.encoded_len() as u32);
        self.data = frame.encode_around_data(&mut self.buffer);
    }
}

impl<S: Stream<Item: Carrier> + Unpin> hyper::body::Body for Frames<S> {
    type Data = Bytes;
    type Error = Infallible;

    fn poll_frame(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<Option<Result<Piece<Bytes>, Infallible>>> {
        if let Some(data) = self.data.take() {
            return Poll::Ready(Some(Ok(Piece::data(data))));
        }
        while self.data.is_none()
            && self.buffer.len() < LARGE_CHUNK_BYTES
            && let Some(Poll::Ready(frame)) = self.frames.as_mut().map(|frames| Pin::new(frames).poll_next(context))
        {
            match frame {
                Some(frame) => self.push(frame),
                None => self.frames = None,
            }
        }
        if !self.buffer.is_empty() {
            Poll::Ready(Some(Ok(Piece::data(self.buffer.split().freeze()))))
        } else if self.frames.is_some() {
            Poll::Pending
        } else {
            let success = || HeaderMap::from_iter([(tonic::Status::GRPC_STATUS, HeaderValue::from_static("0"))]);
            Poll::Ready((!std::mem::replace(&mut self.ended, true)).then(|| Ok(Piece::trailers(success()))))
        }
    }
}

#[cfg(test)]
mod tests {
    use std::task::Waker;

    use bytes::Buf;
    use hyper::body::Body as _;
    use treecast_proto::{Bye, Chunk};

    use super::*;

    const SIZES: [usize; 7] = [0, 1316, LARGE_CHUNK_BYTES, 1 << 20, LARGE_CHUNK_BYTES - 1, LARGE_CHUNK_BYTES - 1, 5];

    fn assert_decode_as_they_were<F: Carrier + Clone + Default + PartialEq + std::fmt::Debug + Unpin>(frames: Vec<F>) {
        let (mut body, mut pieces) = (Frames::new(tokio_stream::iter(frames.clone())), Vec::new());
        while let Poll::Ready(Some(Ok(piece))) = Pin::new(&mut body).poll_frame(&mut Context::from_waker(Waker::noop()))
        {
            pieces.push(piece);
        }
        assert_eq!(pieces.pop().unwrap().into_trailers().unwrap()["grpc-status"], "0");
        let mut bytes: Bytes = pieces.into_iter().flat_map(|piece| piece.into_data().unwrap()).collect();
        for frame in frames {
            let (compressed, length) = (bytes.get_u8(), bytes.get_u32());
            assert_eq!((compressed, F::decode(bytes.split_to(length as usize))), (0, Ok(frame)));
        }
        assert!(bytes.is_empty());
    }

    #[test]
    fn live_frames_of_any_size_decode_as_they_were() {
        let chunk = |size| Body::Chunk(Chunk { seq: 7, data: vec![1; size].into(), last: true, ..Chunk::default() });
        let bodies = SIZES.map(chunk).into_iter().chain([Body::Bye(Bye {})]);
        assert_decode_as_they_were(bodies.map(|body| Frame { body: Some(body) }).collect());
    }

    #[test]
    fn a_files_frames_of_any_size_decode_as_they_were() {
        let chunk =
            |size| bulk_frame::Body::Data(bulk_frame::Data { session: 9, index: 7, data: vec![1; size].into() });
        assert_decode_as_they_were(SIZES.map(|size| BulkFrame { body: Some(chunk(size)) }).to_vec());
    }
}
