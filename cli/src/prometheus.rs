//! What each kind of process reports at `/metrics`. `docs/watching.md` lists the names.

use covey_actor::{PolicyService, Tally};
use covey_proto::transport::{Page, Pages};
use covey_proto::v1::{RunStatus, TableStats};
use prometheus::proto::{Counter, Gauge, LabelPair, Metric, MetricFamily, MetricType};
use prometheus::{TEXT_FORMAT, TextEncoder};

pub const PATH: &str = "/metrics";

/// One scrape's samples.
pub struct Scrape(Vec<MetricFamily>);

/// The pages of a process that serves only `/metrics`.
pub fn pages(role: &'static str, fill: impl Fn(&mut Scrape) + Send + Sync + 'static) -> Pages {
    Pages::new(move |path| (path == PATH).then(|| Scrape::page(role, &fill)))
}

impl Scrape {
    pub fn page(role: &str, fill: impl FnOnce(&mut Self)) -> Page {
        let mut scrape = Self(Vec::new());
        scrape.add("info", "What this process is.", &[("role", role), ("version", env!("CARGO_PKG_VERSION"))], 1.0);
        fill(&mut scrape);
        let text = TextEncoder::new().encode_to_string(&scrape.0).expect("every family has a name and a sample");
        Page { content_type: TEXT_FORMAT, text }
    }

    /// Adds one sample. A name that ends in `_total` is a counter, and any other a gauge.
    pub fn add(&mut self, name: &str, help: &str, labels: &[(&str, &str)], value: f64) {
        let name = format!("covey_{name}");
        let is_counter = name.ends_with("_total");
        let label = |&(name, value): &(&str, &str)| {
            let mut pair = LabelPair::default();
            pair.set_name(name.into());
            pair.set_value(value.into());
            pair
        };
        let mut sample = Metric::default();
        sample.set_label(labels.iter().map(label).collect());
        if is_counter {
            let mut counter = Counter::default();
            counter.set_value(value);
            sample.set_counter(counter);
        } else {
            let mut gauge = Gauge::default();
            gauge.set_value(value);
            sample.set_gauge(gauge);
        }

        if let Some(family) = self.0.iter_mut().find(|family| family.name() == name) {
            family.mut_metric().push(sample);
        } else {
            let mut family = MetricFamily::default();
            family.set_name(name);
            family.set_help(help.into());
            family.set_field_type(if is_counter { MetricType::COUNTER } else { MetricType::GAUGE });
            family.mut_metric().push(sample);
            self.0.push(family);
        }
    }

    pub fn add_run(&mut self, run: &RunStatus) {
        self.add("run_info", "Which run this is.", &[("run", &run.run), ("algo", &run.algo), ("env", &run.env)], 1.0);
        let waiting = run.actors.iter().filter(|actor| actor.waiting).count() as u64;
        for (name, help, count) in [
            ("env_steps_total", "Environment steps that shards have accepted.", run.env_steps),
            ("env_steps_planned", "Environment steps of the whole run.", run.total_steps),
            ("updates_total", "Updates made.", run.updates),
            ("updates_waived_total", "Updates let go, to keep up with real-time clients.", run.updates_waived),
            ("steps_dropped", "Steps that no on-policy round has.", run.steps_dropped),
            ("actors", "Actors and clients that are connected.", run.actors.len() as u64),
            ("actors_waiting", "Those of them that wait for the learner.", waiting),
        ] {
            self.add(name, help, &[], count as f64);
        }
        for (index, shard) in run.shards.iter().enumerate() {
            let labels = [("shard", &*index.to_string())];
            self.add("shard_reachable", "Whether the shard answers the learner.", &labels, shard.reachable.into());
            self.add("shard_lost_steps", "Steps that it lost in restarts.", &labels, shard.lost as f64);
            if let Some(stats) = &shard.stats {
                self.add_table(stats, &labels);
            }
        }
    }

    pub fn add_logged<'a>(&mut self, latest: impl Iterator<Item = (&'a str, f64)>) {
        for (name, value) in latest {
            self.add("logged", "Its newest value in metrics.jsonl.", &[("name", name)], value);
        }
    }

    pub fn add_table(&mut self, stats: &TableStats, labels: &[(&str, &str)]) {
        for (name, help, count) in [
            ("replay_accepted_steps_total", "Steps that the table has taken.", stats.accepted),
            ("replay_evicted_steps_total", "Steps that made room for newer ones.", stats.evicted),
            ("replay_consumed_steps_total", "Steps that on-policy rounds took.", stats.consumed),
            ("replay_stored_steps", "Steps that it holds.", stats.stored),
            ("replay_capacity_steps", "Steps that it can hold.", stats.capacity),
        ] {
            self.add(name, help, labels, count as f64);
        }
    }

    pub fn add_actor(&mut self, Tally { steps, steps_in_doubt, episodes, waited }: Tally) {
        self.add("actor_steps_total", "Steps that shards have acknowledged.", &[], steps as f64);
        self.add("actor_steps_in_doubt_total", "Steps sent and never answered.", &[], steps_in_doubt as f64);
        self.add("actor_episodes_total", "Episodes played to their end.", &[], episodes as f64);
        self.add("actor_wait_seconds_total", "Time spent waiting for the learner.", &[], waited.as_secs_f64());
    }

    pub fn add_policy(&mut self, policy: &PolicyService) {
        self.add("action_streams", "Action streams that are open.", &[], policy.open_streams() as f64);
        self.add("actions_total", "Actions chosen for them.", &[], policy.actions_chosen() as f64);
    }
}
