//! `covey serve`: answering the action stream with a trained policy.

use std::sync::Arc;

use clap::Args;
use covey_actor::PolicyService;
use covey_proto::transport;
use covey_proto::v1::policy_server::SERVICE_NAME;
use tokio_util::sync::CancellationToken;
use tonic::service::Routes;

use crate::access::{Keys, Serving};
use crate::failure::Failure;
use crate::prometheus;
use crate::trained_policy::PolicyChoice;

#[derive(Args)]
pub struct Options {
    #[command(flatten)]
    policy: PolicyChoice,
    /// Where clients reach the policy
    #[arg(long, value_name = "HOST:PORT", default_value = super::LEARNER_ADDRESS)]
    listen: String,
    #[command(flatten)]
    keys: Keys,
    #[command(flatten)]
    serving: Serving,
}

pub async fn run(options: Options, stop: CancellationToken) -> Result<(), Failure> {
    let trained = options.policy.open(Vec::new())?;
    let schema = trained.schema.clone();
    let settings = trained.settings.acting().clone();
    let service = PolicyService::finished(schema, settings, trained.algorithm.clone(), &trained.weights)
        .map_err(|error| trained.unusable(error))?;
    let service = Arc::new(service);
    let routes = Routes::new(PolicyService::server(service.clone()));
    let pages = prometheus::pages("policy", move |scrape| scrape.add_policy(&service));

    let admission = options.serving.admission(&options.keys)?;
    let listener = options.serving.bind(&options.listen, &admission).await?;
    super::announce("policy", &listener)?;
    match stop.run_until_cancelled(transport::serve(&[SERVICE_NAME], routes, pages, listener, admission)).await {
        Some(Err(error)) => Err(Failure::other(format!("the server stopped: {error}"))),
        _ => Ok(()),
    }
}
