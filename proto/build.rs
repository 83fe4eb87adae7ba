fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=covey");
    let files = ["covey/v1/replay.proto", "covey/v1/learner.proto"];
    let grpc = std::env::var_os("CARGO_FEATURE_GRPC").is_some();
    tonic_prost_build::configure()
        .build_client(grpc)
        .build_server(grpc)
        .bytes(".")
        .enum_attribute("Dtype", "#[derive(serde::Serialize, serde::Deserialize)]")
        .enum_attribute("Dtype", r#"#[serde(rename_all = "lowercase")]"#)
        .message_attribute("Version", "#[derive(PartialOrd, Ord)]")
        .compile_fds(protox::compile(files, ["."])?)?;
    Ok(())
}
