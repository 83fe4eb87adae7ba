//! Tokens, TLS, and the standard services beside covey's own.

use std::fs;
use std::path::Path;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};
use tonic_reflection::pb::v1 as reflection;

use crate::harness::Sandbox;

const MAIN: &str = "main-7f3a9c";
const WRITER: &str = "writer-51be02";

/// `NAME-ca.pem`, and `NAME.pem` with `NAME.key` for 127.0.0.1, signed by it.
fn make_certificates(sandbox: &Sandbox, name: &str) {
    let mut authority = CertificateParams::default();
    authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    authority.distinguished_name.push(rcgen::DnType::CommonName, name);
    let authority = CertifiedIssuer::self_signed(authority, KeyPair::generate().unwrap()).unwrap();
    let key = KeyPair::generate().unwrap();
    let certificate = CertificateParams::new(["127.0.0.1".into()]).unwrap().signed_by(&key, &authority).unwrap();
    for (ending, pem) in [("-ca.pem", authority.pem()), (".pem", certificate.pem()), (".key", key.serialize_pem())] {
        fs::write(sandbox.path(&format!("{name}{ending}")), pem).unwrap();
    }
}

fn all_bytes(path: &Path) -> Vec<u8> {
    fs::read(path)
        .unwrap_or_else(|_| fs::read_dir(path).unwrap().flat_map(|entry| all_bytes(&entry.unwrap().path())).collect())
}

#[test]
fn a_cluster_trains_over_mutual_tls_with_tokens_and_lets_nobody_else_in() {
    let sandbox = Sandbox::new();
    ["good", "other"].into_iter().for_each(|name| make_certificates(&sandbox, name));
    fs::write(sandbox.path("token"), format!("\u{feff}{MAIN}\r\n")).unwrap();
    let identity = "--tls-cert good.pem --tls-key good.key";
    let server = format!("--listen 0 --token-file token {identity} --tls-client-ca good-ca.pem");
    let client = format!("{identity} --tls-ca good-ca.pem");
    let shard = sandbox.start(&format!("COVEY_LOG=trace COVEY_WRITER_TOKEN={WRITER} replay {server} --data shard"));
    let run =
        format!("--replay {} --tls-ca good-ca.pem --algo sac --env Pendulum-v1 --steps 700 --out run", shard.address());
    let mut learner = sandbox.start(&format!("COVEY_LOG=trace COVEY_WRITER_TOKEN={WRITER} learner {server} {run}"));

    for address in [shard.address(), learner.address()] {
        sandbox.succeed(&format!("status {address} {client} --token-file token"));
        let refusals = [
            (format!("status {address} {client}"), "token is missing or wrong"),
            (format!("COVEY_TOKEN=guess status {address} {client}"), "token is missing or wrong"),
            (format!("COVEY_TOKEN={WRITER} status {address} {client}"), "may only write experience"),
            (format!("status {address} --token-file token"), "cannot get the status"),
            (format!("status {address} --token-file token --tls-ca good-ca.pem"), "cannot get the status"),
            (
                format!(
                    "status {address} --token-file token --tls-ca good-ca.pem --tls-cert other.pem --tls-key other.key"
                ),
                "cannot get the status",
            ),
            (format!("status {address} --token-file token {identity} --tls-ca other-ca.pem"), "certificate"),
        ];
        sandbox.fail(&format!("COVEY_TOKEN={WRITER} fetch {address} {client} --out got"), 1, &["may only write"]);
        sandbox.fail(&format!("fetch {address} {client} --out got"), 1, &["token is missing or wrong"]);
        refusals.iter().for_each(|(line, said)| sandbox.fail(line, 1, &[said]));
    }
    sandbox.fail(&format!("actor --learner {} {client}", learner.address()), 1, &["token is missing or wrong"]);

    let mut actor =
        sandbox.start(&format!("COVEY_LOG=trace COVEY_TOKEN={WRITER} actor --learner {} {client}", learner.address()));
    actor.exits_with(0);
    learner.exits_with(0);
    let logs = [&shard, &learner, &actor].map(|process| process.log("err") + &process.log("out")).concat();
    let written =
        String::from_utf8_lossy(&[all_bytes(&sandbox.path("run")), all_bytes(&sandbox.path("shard"))].concat())
            .into_owned();
    assert!([MAIN, WRITER].iter().all(|token| !logs.contains(token) && !written.contains(token)));
}

#[test]
fn unsafe_or_unusable_access_settings_are_refused_before_listening() {
    let sandbox = Sandbox::new();
    ["good", "other"].into_iter().for_each(|name| make_certificates(&sandbox, name));
    fs::write(sandbox.path("empty"), "\n").unwrap();
    let cases = [
        ("replay --listen 0.0.0.0:0", "--insecure"),
        ("learner --listen 0.0.0.0:0 --algo sac --env Pendulum-v1", "--insecure"),
        ("replay --listen 0 --token-file empty", "the token is empty"),
        ("replay --listen 0 --token-file absent", "cannot read"),
        ("COVEY_WRITER_TOKEN=w replay --listen 0", "a main one too"),
        ("replay --listen 0 --tls-cert empty --tls-key good.key", "not in PEM form"),
        ("replay --listen 0 --tls-cert good.pem --tls-key other.key", "cannot set up TLS"),
    ];
    for (line, said) in cases {
        sandbox.fail(line, 2, &[said]);
    }
}

#[tokio::test]
async fn health_is_open_to_probes_and_reflection_lists_the_service() {
    let sandbox = Sandbox::new();
    let shard = sandbox.start(&format!("COVEY_TOKEN={MAIN} replay --listen 0"));
    let connect = |token: &str| {
        let credentials =
            covey_proto::transport::Credentials { token: covey_proto::transport::Token::new(token).ok(), tls: None };
        covey_proto::transport::connection(&shard.address(), &credentials).unwrap()
    };
    for service in ["", "covey.v1.Replay"] {
        let reply = HealthClient::new(connect("")).check(HealthCheckRequest { service: service.into() }).await.unwrap();
        assert_eq!(reply.get_ref().status(), tonic_health::ServingStatus::Serving.into());
    }

    let list = reflection::server_reflection_request::MessageRequest::ListServices(String::new());
    let request =
        tokio_stream::once(reflection::ServerReflectionRequest { host: String::new(), message_request: Some(list) });
    let mut client = reflection::server_reflection_client::ServerReflectionClient::new(connect(MAIN));
    let reply = client.server_reflection_info(request).await.unwrap().into_inner().message().await.unwrap();
    assert!(format!("{reply:?}").contains("covey.v1.Replay"), "{reply:?}");
}
