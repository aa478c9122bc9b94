//! Generates the messages and services with `protox`, so that a build needs no `protoc`.

use std::{env, error::Error, fs, path::PathBuf};

use prost::Message;

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo:rerun-if-changed=treecast");
    let mut files = fs::read_dir("treecast/v1")?.map(|entry| Ok(entry?.path())).collect::<std::io::Result<Vec<_>>>()?;
    files.sort();
    let descriptors = protox::compile(files, ["."])?;
    fs::write(PathBuf::from(env::var("OUT_DIR")?).join("descriptors.bin"), descriptors.encode_to_vec())?;
    let grpc = env::var_os("CARGO_FEATURE_GRPC").is_some();
    let builder = tonic_prost_build::configure().build_client(grpc).build_server(grpc).bytes(".");
    // Large and rare parts are boxed, or every message would take their room.
    let large = [
        "Heartbeat.record",
        "Dismiss.place",
        "Offer.packed_routes",
        "StatusReply.status",
        "Report.status",
        "Message.body.view",
        "Message.body.catalog",
    ];
    large
        .iter()
        .fold(builder, |builder, field| builder.boxed(format!(".treecast.v1.{field}")))
        .compile_fds(descriptors)?;
    Ok(())
}
