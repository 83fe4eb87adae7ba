//! Tables whose observations are numbers that say where they came from.

use std::sync::Arc;
use std::time::Duration;

use covey_proto::{Batch, Dtype, Ending, Field, Schema, Segment, Selector, TableSpec, v1};
use covey_replay::{ReplayService, Sampler, Shard, Table, Writer};
use tokio::net::TcpListener;
use tokio::task::JoinHandle;

pub const PATIENCE: Duration = Duration::from_secs(10);

pub fn spec() -> TableSpec {
    let observation = vec![Field::new("observation", Dtype::Float32, &[])];
    TableSpec {
        name: "test".into(),
        schema: Schema::new(observation, Field::discrete("action", 5), vec![]).unwrap(),
        capacity: 3000,
        shards: 1,
        n_step: 1,
        gamma: 0.9,
        frame_stack: 1,
        selector: Selector::Uniform,
        hindsight: None,
    }
}

/// Step t of episode e observes 1000 e + t, plays t mod 5 and earns t + 1.
pub fn segment(episode: u64, first_step: u64, steps: u64, ending: Ending) -> Segment {
    let observe = |step: u64| [((1000 * episode + step) as f32).to_le_bytes()];
    let mut segment = Segment::starting_at(episode, first_step, &observe(first_step));
    for step in first_step..first_step + steps {
        segment.push(&[&(step % 5).to_le_bytes(), &(step as f32 + 1.0).to_le_bytes()], &observe(step + 1));
    }
    segment.header.ending = ending;
    segment
}

#[derive(Debug, Clone, PartialEq)]
pub struct Row {
    pub frames: Vec<f32>,
    pub action: f32,
    pub reward: f32,
    pub discount: f32,
    pub next_frames: Vec<f32>,
}

pub fn observed(batch: &Batch) -> Vec<f32> {
    Dtype::Float32.to_f32(&batch.observation()[0])
}

pub struct Fixture {
    pub table: Arc<Table>,
    pub writer: Writer,
    pub sampler: Sampler,
}

impl Fixture {
    pub async fn local(spec: TableSpec) -> Self {
        let shards = (0..spec.shards).map(|_| Shard::local(Default::default())).collect();
        Self::on(spec, shards).await
    }

    pub async fn on(spec: TableSpec, shards: Vec<Shard>) -> Self {
        let table = Arc::new(Table::create(spec.clone(), shards.clone(), PATIENCE).await.unwrap());
        Self { writer: Writer::new(spec, shards, 0, PATIENCE), sampler: Sampler::new(table.clone(), 0), table }
    }

    pub async fn write(&mut self, segments: Vec<Segment>) {
        self.writer.write(segments).await.unwrap();
        self.table.refresh().await;
    }

    pub async fn draw(&mut self, channel: u32, rows: u32) -> Batch {
        self.sampler.sample(&[v1::Draw { channel, rows }], 0.4).await.unwrap().unwrap()
    }

    pub fn stats(&self, shard: usize) -> v1::TableStats {
        self.table.status()[shard].stats.clone().unwrap()
    }

    /// Every row that a small table can give, in order of newest frame.
    pub async fn rows(&mut self) -> Vec<Row> {
        if !self.table.can_sample() {
            return Vec::new();
        }
        let batch = self.draw(0, 2000).await;
        let row = |index: usize| {
            let one = batch.slice(index..index + 1);
            Row {
                frames: observed(&one),
                action: Dtype::Int64.to_f32(one.action())[0],
                reward: one.reward()[0],
                discount: one.discount()[0],
                next_frames: Dtype::Float32.to_f32(&one.next_observation()[0]),
            }
        };
        let mut rows: Vec<_> = (0..batch.rows()).map(row).collect();
        rows.sort_by_key(|row| *row.frames.last().unwrap() as u64);
        rows.dedup();
        rows
    }

    /// Sets the priority of every row, from its observation.
    pub async fn prioritize(&mut self, channel: u32, priority: impl Fn(f32) -> f32) {
        let batch = self.draw(channel, 20_000).await;
        let priorities = observed(&batch).into_iter().map(priority).collect();
        self.table
            .update_priorities(&[v1::PriorityUpdate { channel, keys: batch.keys(), priorities, largest: 0.0, span: 0 }])
            .await;
    }
}

/// A shard behind a real socket, until the handle is aborted.
pub async fn served() -> (Shard, JoinHandle<()>) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let shard = Shard::remote(&listener.local_addr().unwrap().to_string(), &Default::default()).unwrap();
    (
        shard,
        tokio::spawn(async {
            Arc::<ReplayService>::default().serve(listener, Default::default(), Default::default()).await.unwrap()
        }),
    )
}
