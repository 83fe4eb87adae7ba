//! Putting the dashboard and `/metrics` on a port.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;
use std::sync::{Arc, Once};

use clap::Args;
use covey_learner::LearnerService;
use covey_proto::transport::{self, Admission, Page, Pages};
use covey_proto::v1::{RunState, RunStatus};
use covey_report::Dashboard;
use parking_lot::Mutex;
use tokio::net::TcpListener;
use tonic::service::Routes;

use crate::access::{Keys, Serving};
use crate::failure::Failure;
use crate::prometheus::{self, Scrape};
use crate::results::ResultsService;
use crate::stored_run::StoredRun;

/// The dashboard tries this port first, so that one browser tab serves run after run.
const USUAL_PORT: u16 = 7080;

/// For a process that has no port otherwise.
#[derive(Args)]
pub struct MetricsPort {
    /// Serve Prometheus's /metrics here
    #[arg(long, value_name = "HOST:PORT")]
    metrics: Option<String>,
    #[command(flatten)]
    serving: Serving,
}

impl MetricsPort {
    pub async fn open(&self, keys: &Keys, pages: Pages) -> Result<(), Failure> {
        let Some(address) = &self.metrics else { return Ok(()) };
        let admission = self.serving.admission_for_metrics(keys)?;
        let listener = self.serving.bind(address, &admission).await?;
        tracing::info!("metrics at {}{}", url(&listener, &admission)?, prometheus::PATH);
        spawn(listener, admission, pages);
        Ok(())
    }
}

/// The dashboard and `/metrics`, from the run's folder and, if it is in this process, its learner.
pub fn run_pages(run: &StoredRun, learner: Option<Arc<LearnerService>>) -> Pages {
    let dashboard = Mutex::new(run.dashboard());
    let folder = run.folder.clone();
    let has_started = Once::new();
    Pages::new(move |path| {
        // Only a learner that has started knows what was chosen for its task.
        if let Some(settings) = learner.as_deref().and_then(LearnerService::settings) {
            let started = || StoredRun { folder: folder.clone(), settings: settings.clone() };
            has_started.call_once(|| *dashboard.lock() = started().dashboard());
        }
        let status = learner.as_deref().map(LearnerService::status);
        match path {
            "/" => {
                Some(Page { content_type: "text/html; charset=utf-8", text: dashboard.lock().page(status.as_ref()) })
            }
            "/page.js" => Some(Page { content_type: "text/javascript", text: covey_report::SCRIPT.into() }),
            prometheus::PATH => Some(metrics_page(learner.as_deref(), status.as_ref(), &dashboard)),
            _ => None,
        }
    })
}

fn metrics_page(learner: Option<&LearnerService>, status: Option<&RunStatus>, dashboard: &Mutex<Dashboard>) -> Page {
    let role = if learner.is_some() { "learner" } else { "dashboard" };
    // Until a learner has started, what is in its folder may be another run's.
    let is_starting = status.is_some_and(|status| status.state() == RunState::Unspecified);
    Scrape::page(role, |scrape| {
        if !is_starting {
            if let Some(status) = status {
                scrape.add_run(status);
            }
            scrape.add_logged(dashboard.lock().history().latest());
        }
        if let Some(policy) = learner.and_then(LearnerService::policy) {
            scrape.add_policy(policy);
        }
    })
}

/// Binds the given address, or else the usual port or any free one on loopback.
pub async fn bind(address: Option<&str>, serving: &Serving, admission: &Admission) -> Result<TcpListener, Failure> {
    if let Some(address) = address {
        return serving.bind(address, admission).await;
    }
    let candidates = [USUAL_PORT, 0].map(|port| SocketAddr::from((Ipv4Addr::LOCALHOST, port)));
    TcpListener::bind(&candidates[..])
        .await
        .map_err(|error| Failure::other(format!("cannot listen on loopback for the dashboard: {error}")))
}

/// Serves a learner's services, its run's results and these pages, until the process ends.
pub fn spawn_learner(
    service: &Arc<LearnerService>,
    folder: &Path,
    listener: TcpListener,
    admission: Admission,
    pages: Pages,
) {
    let routes = service.clone().routes();
    tokio::spawn(ResultsService::of_run(folder).serve_beside(
        &LearnerService::NAMES,
        routes,
        pages,
        listener,
        admission,
    ));
}

/// Serves a run's results and these pages, until the process ends.
pub fn spawn_run(folder: &Path, listener: TcpListener, admission: Admission, pages: Pages) {
    tokio::spawn(ResultsService::of_run(folder).serve_beside(&[], Routes::default(), pages, listener, admission));
}

/// Serves pages, and no gRPC service but health and reflection, until the process ends.
fn spawn(listener: TcpListener, admission: Admission, pages: Pages) {
    tokio::spawn(transport::serve(&[], Routes::default(), pages, listener, admission));
}

pub fn announce_dashboard(listener: &TcpListener, admission: &Admission) -> Result<(), Failure> {
    let hint = if admission.token.is_some() { " (the password is the token)" } else { "" };
    tracing::info!("dashboard at {}/{hint}", url(listener, admission)?);
    Ok(())
}

fn url(listener: &TcpListener, admission: &Admission) -> Result<String, Failure> {
    let mut address = listener.local_addr().map_err(Failure::other)?;
    if address.ip().is_unspecified() {
        address.set_ip(Ipv4Addr::LOCALHOST.into());
    }
    let scheme = if admission.tls.is_some() { "https" } else { "http" };
    Ok(format!("{scheme}://{address}"))
}
