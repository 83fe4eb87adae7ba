//! `covey train`: a whole run in this process.

use std::io::Read;
use std::sync::Arc;

use clap::Args;
use covey_learner::{Existing, LearnerService, Settings, Summary};
use covey_proto::transport::Pages;
use tokio_util::sync::CancellationToken;

use crate::access::{Keys, Serving};
use crate::failure::Failure;
use crate::one_process::OneProcess;
use crate::progress::Reader;
use crate::run_options::RunOptions;
use crate::stored_run::StoredRun;
use crate::web;

#[derive(Args)]
pub struct Options {
    #[command(flatten)]
    run: RunOptions,
    /// Actors, each on a thread of its own [default: 1]
    #[arg(long, value_name = "N")]
    actors: Option<String>,
    /// Replay shards [default: 1]
    #[arg(long, value_name = "N")]
    shards: Option<String>,
    /// Repeat bit for bit from the seed, by having the actors and the learner take turns
    #[arg(long)]
    lockstep: bool,
    /// Let clients and further actors feed the run here [default in a run with no actors: 127.0.0.1:7070]
    #[arg(long, value_name = "HOST:PORT")]
    listen: Option<String>,
    /// Where the dashboard and /metrics are, or "off" [default: at --listen, or else 127.0.0.1:7080 or a free port]
    #[arg(long, value_name = "HOST:PORT")]
    dashboard: Option<String>,
    /// For covey.train: log progress often, and stop in good order when standard input has a byte or ends
    #[arg(long, hide = true)]
    supervised: bool,
    #[command(flatten)]
    keys: Keys,
    #[command(flatten)]
    serving: Serving,
}

pub async fn run(options: Options, stop: CancellationToken) -> Result<(), Failure> {
    let reader = if options.supervised { Reader::Program } else { Reader::Person };
    if options.supervised {
        stop_on_input(stop.clone());
    }
    let lockstep = options.lockstep.then(|| "true".to_owned());
    let settings =
        options.run.settings(&[("actors", options.actors), ("shards", options.shards), ("lockstep", lockstep)])?;
    let address = listen_address(options.listen, &settings)?;
    let (plan, folder) = options.run.open(settings, Existing::Refuse)?;
    let show_summary = |summary: &Summary| match reader {
        Reader::Person => super::print_summary(summary, &folder),
        Reader::Program => {
            tracing::info!("{}", super::describe_summary(summary, &folder));
            Ok(())
        }
    };
    if let Some(summary) = plan.finished() {
        return show_summary(&summary);
    }
    let service = Arc::<LearnerService>::default();
    let admission = options.serving.admission(&options.keys)?;
    let is_dashboard_off = options.dashboard.as_deref() == Some("off");
    let run = StoredRun { folder: folder.clone(), settings: plan.settings().clone() };
    let pages = if is_dashboard_off { Pages::default() } else { web::run_pages(&run, Some(service.clone())) };
    if let Some(address) = &address {
        let listener = options.serving.bind(address, &admission).await?;
        super::announce("learner", &listener)?;
        if options.dashboard.is_none() {
            web::announce_dashboard(&listener, &admission)?;
        }
        web::spawn_learner(&service, &folder, listener, admission.clone(), pages.clone());
    }
    let dashboard_needs_own_port = address.is_none() || options.dashboard.is_some();
    if !is_dashboard_off && dashboard_needs_own_port {
        match web::bind(options.dashboard.as_deref(), &options.serving, &admission).await {
            Ok(listener) => {
                web::announce_dashboard(&listener, &admission)?;
                web::spawn_run(&folder, listener, admission, pages);
            }
            // A dashboard that nobody asked for is no reason not to train.
            Err(failure) if options.dashboard.is_none() => tracing::warn!("{failure}"),
            Err(failure) => return Err(failure),
        }
    }
    let process = OneProcess::start(plan, &stop).await?;
    process.learner.answer_through(&service);
    let outcome = super::with_progress(&service, &folder, reader, process.run()).await;
    if address.is_some() {
        tokio::time::sleep(super::LINGER).await;
    }
    show_summary(&outcome?)
}

fn stop_on_input(stop: CancellationToken) {
    std::thread::spawn(move || {
        // An error means the same as the end: nobody is there any more.
        let _ = std::io::stdin().read_exact(&mut [0]);
        stop.cancel();
    });
}

/// Where the learner takes clients and further actors, if it takes any.
fn listen_address(listen: Option<String>, settings: &Settings) -> Result<Option<String>, Failure> {
    let needs_clients = settings.actors() == 0 && !settings.is_offline();
    match listen {
        Some(_) if settings.is_lockstep() => {
            Err(Failure::usage("a lockstep run cannot take clients, whose timing would change it"))
        }
        None if needs_clients && settings.has_dataset() => Err(Failure::usage(
            "this run has a dataset and no actors; pass --updates N to train offline, or --listen HOST:PORT to take clients",
        )),
        None => Ok(needs_clients.then(|| super::LEARNER_ADDRESS.into())),
        given => Ok(given),
    }
}
