use std::path::Path;

use prost::Message;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=covey");
    let files = ["covey/v1/replay.proto", "covey/v1/learner.proto", "covey/v1/policy.proto", "covey/v1/results.proto"];
    let grpc = std::env::var_os("CARGO_FEATURE_GRPC").is_some();
    let descriptors = protox::compile(files, ["."])?;
    std::fs::write(Path::new(&std::env::var("OUT_DIR")?).join("descriptors.bin"), descriptors.encode_to_vec())?;
    tonic_prost_build::configure()
        .codec_path("crate::transport::codec::Codec")
        .build_client(grpc)
        .build_server(grpc)
        .bytes(".")
        .enum_attribute("Dtype", "#[derive(serde::Serialize, serde::Deserialize)]")
        .enum_attribute("Dtype", r#"#[serde(rename_all = "lowercase")]"#)
        .message_attribute("Version", "#[derive(PartialOrd, Ord)]")
        .message_attribute("Moments", "#[derive(serde::Serialize, serde::Deserialize)]")
        .message_attribute("RewardStats", "#[derive(serde::Serialize, serde::Deserialize)]")
        .compile_fds(descriptors)?;
    Ok(())
}
