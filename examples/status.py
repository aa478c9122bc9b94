"""Prints a group's status with a stock gRPC client, which learns the API from the node.

pip install grpcio grpcio-health-checking grpcio-reflection
treecast credentials pem
python3 examples/status.py pem 127.0.0.1:7400
"""

import argparse
from pathlib import Path

import grpc
from google.protobuf import descriptor_pool, json_format, message_factory
from google.protobuf.message import Message
from grpc_health.v1 import health_pb2
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import ProtoReflectionDescriptorDatabase

TIMEOUT_S = 10


def connect(pem: Path, node: str) -> grpc.Channel:
    """Opens a channel with the files that `treecast credentials` wrote."""
    credentials = grpc.ssl_channel_credentials(
        root_certificates=(pem / "ca.pem").read_bytes(),
        private_key=(pem / "key.pem").read_bytes(),
        certificate_chain=(pem / "cert.pem").read_bytes(),
    )
    return grpc.secure_channel(node, credentials, [("grpc.ssl_target_name_override", "treecast")])


def is_ready(channel: grpc.Channel) -> bool:
    """Asks the standard health service."""
    request, reply = health_pb2.HealthCheckRequest, health_pb2.HealthCheckResponse
    call = channel.unary_unary("/grpc.health.v1.Health/Check", request.SerializeToString, reply.FromString)
    return bool(call(request(), timeout=TIMEOUT_S).status == reply.SERVING)


def status(channel: grpc.Channel) -> Message:
    """Calls `Status`, with message types from the reflection service."""
    pool = descriptor_pool.DescriptorPool(ProtoReflectionDescriptorDatabase(channel))
    method = pool.FindServiceByName("treecast.v1.Treecast").methods_by_name["Status"]
    request = message_factory.GetMessageClass(method.input_type)
    reply = message_factory.GetMessageClass(method.output_type)
    call = channel.unary_unary("/treecast.v1.Treecast/Status", request.SerializeToString, reply.FromString)
    return call(request(), timeout=TIMEOUT_S)


def main() -> None:
    """Runs the command."""
    parser = argparse.ArgumentParser(description="Print a group's status as JSON.")
    parser.add_argument("pem", type=Path, help="the folder that `treecast credentials` wrote")
    parser.add_argument("node", help="HOST:PORT")
    args = parser.parse_args()
    try:
        with connect(args.pem, args.node) as channel:
            if not is_ready(channel):
                raise SystemExit("error: the node is not ready")
            print(json_format.MessageToJson(status(channel)))
    except (OSError, grpc.RpcError) as error:
        raise SystemExit(f"error: {error}") from error


if __name__ == "__main__":
    main()
