//! Sending segments to shards exactly once.

use std::collections::{HashMap, HashSet};
use std::time::{Duration, Instant};

use covey_proto::{Ending, Segment, TableSpec, transport, v1};
use futures::future::join_all;
use serde::{Deserialize, Serialize};
use tonic::{Code, Status};

use super::{ReplayError, Shard};

/// How long a message is retried while there are other shards to go on with.
const DEADLINE: Duration = Duration::from_secs(10);
/// How long a shard that missed the deadline is left alone between tries.
const COOLDOWN: Duration = Duration::from_secs(10);

pub struct Writer {
    spec: TableSpec,
    id: u64,
    lanes: Vec<Lane>,
    /// The shard of each unfinished episode.
    homes: HashMap<u64, usize>,
    /// The shard for the next new episode.
    turn: usize,
    patience: Duration,
    acknowledged: u64,
    in_doubt: u64,
    /// The episode and the step of each correction in the next write.
    corrections: HashSet<(u64, u64)>,
}

/// What lets a later process go on as this writer, with its episodes still linked.
#[derive(Serialize, Deserialize)]
pub struct WriterState {
    id: u64,
    sequences: Vec<u64>,
    homes: HashMap<u64, usize>,
    turn: usize,
}

/// The writer's numbered stream of messages to one shard.
struct Lane {
    shard: Shard,
    /// The number of the last message.
    sequence: u64,
    /// When the shard last failed to answer, if it has not answered since.
    down_since: Option<Instant>,
}

impl Writer {
    /// Episodes go to the shards in turn, beginning with `first_shard` (modulo their number).
    /// The writer gives up once its last shard has been silent for `patience`.
    pub fn new(spec: TableSpec, shards: Vec<Shard>, first_shard: usize, patience: Duration) -> Self {
        Self {
            spec,
            id: rand::random::<u64>().max(1),
            lanes: shards.into_iter().map(|shard| Lane { shard, sequence: 0, down_since: None }).collect(),
            homes: HashMap::new(),
            turn: first_shard,
            patience,
            acknowledged: 0,
            in_doubt: 0,
            corrections: HashSet::new(),
        }
    }

    pub fn state(&self) -> WriterState {
        WriterState {
            id: self.id,
            sequences: self.lanes.iter().map(|lane| lane.sequence).collect(),
            homes: self.homes.clone(),
            turn: self.turn,
        }
    }

    /// Goes on from a state. This is sound only if the shards hold exactly what had been written when the state was taken.
    pub fn restore(&mut self, WriterState { id, sequences, mut homes, turn }: WriterState) {
        homes.retain(|_, home| *home < self.lanes.len());
        self.id = id;
        self.homes = homes;
        self.turn = turn;
        for (lane, sequence) in self.lanes.iter_mut().zip(sequences) {
            lane.sequence = sequence;
        }
    }

    pub fn steps_acknowledged(&self) -> u64 {
        self.acknowledged
    }

    /// The number of steps sent to a shard that never answered. It may or may not have stored them.
    pub fn steps_in_doubt(&self) -> u64 {
        self.in_doubt
    }

    /// Marks steps of the next write as a person's corrections. Each is an episode, and a step's number in it.
    #[doc(hidden)]
    pub fn mark_corrections(&mut self, steps: impl IntoIterator<Item = (u64, u64)>) {
        self.corrections.extend(steps);
    }

    /// Returns when every segment is acknowledged or in doubt.
    pub async fn write(&mut self, segments: Vec<Segment>) -> Result<(), ReplayError> {
        self.retry_shards_that_are_down().await;
        let mut messages = vec![Vec::new(); self.lanes.len()];
        for segment in segments {
            messages[self.home_of(&segment)].push(segment);
        }
        let limit = if self.lanes_up() > 1 { DEADLINE.min(self.patience) } else { self.patience };
        let spec = &self.spec;
        let writer = self.id;
        let corrections = std::mem::take(&mut self.corrections);
        let mut sends = Vec::new();
        for (index, lane) in self.lanes.iter_mut().enumerate() {
            let segments = &messages[index];
            if !segments.is_empty() {
                let packed = pack(spec, segments, &corrections);
                sends.push(async move { (index, lane.send(spec, writer, packed, limit).await) });
            }
        }

        for (index, outcome) in join_all(sends).await {
            let steps: u64 = messages[index].iter().map(|segment| segment.header.steps as u64).sum();
            match outcome {
                Ok(()) => self.acknowledged += steps,
                Err(status) => {
                    let error = ReplayError::new(&self.lanes[index].shard, &status);
                    if !transport::is_transient(&status) || self.lanes_up() == 1 {
                        return Err(error);
                    }
                    tracing::warn!("{steps} steps are in doubt; going on without {error}");
                    self.in_doubt += steps;
                    self.lanes[index].down_since = Some(Instant::now());
                    self.homes.retain(|_, home| *home != index);
                }
            }
        }
        Ok(())
    }

    fn lanes_up(&self) -> usize {
        self.lanes.iter().filter(|lane| lane.down_since.is_none()).count()
    }

    /// The shard that has the segment's episode, or else the next in turn.
    fn home_of(&mut self, segment: &Segment) -> usize {
        let home = self.homes.remove(&segment.header.episode).unwrap_or_else(|| self.next_lane_in_turn());
        if segment.header.ending == Ending::Continues {
            self.homes.insert(segment.header.episode, home);
        }
        home
    }

    fn next_lane_in_turn(&mut self) -> usize {
        // The last lane that is up is never marked down, so this ends.
        loop {
            let lane = self.turn % self.lanes.len();
            self.turn = lane + 1;
            if self.lanes[lane].down_since.is_none() {
                return lane;
            }
        }
    }

    async fn retry_shards_that_are_down(&mut self) {
        for lane in &mut self.lanes {
            if lane.down_since.is_some_and(|since| since.elapsed() >= COOLDOWN) {
                let is_back = lane.shard.takes_writes(&self.spec.name).await;
                lane.down_since = if is_back { None } else { Some(Instant::now()) };
            }
        }
    }
}

fn pack(spec: &TableSpec, segments: &[Segment], corrections: &HashSet<(u64, u64)>) -> v1::Segments {
    let mut packed = v1::Segments::pack(&spec.schema, segments);
    if !corrections.is_empty() {
        let steps = segments.iter().flat_map(|Segment { header, .. }| {
            (0..header.steps as u64).map(|step| (header.episode, header.first_step + step))
        });
        packed.corrections =
            (0..).zip(steps).filter(|(_, step)| corrections.contains(step)).map(|(row, _)| row).collect();
    }
    packed
}

impl Lane {
    async fn send(
        &mut self,
        spec: &TableSpec,
        writer: u64,
        segments: v1::Segments,
        limit: Duration,
    ) -> Result<(), Status> {
        self.sequence += 1;
        let segments = Some(segments);
        let request =
            v1::WriteRequest { table: spec.name.clone(), writer, sequence: self.sequence, segments, shard: 0 };
        let attempt = || async {
            match transport::within(limit, self.shard.write(request.clone())).await {
                // A restarted shard lacks the table until the learner creates it again.
                Err(status) if status.code() == Code::NotFound => Err(Status::unavailable(status.message())),
                outcome => outcome.map(drop),
            }
        };
        transport::retry(&format!("replay shard {}", self.shard.address()), limit, attempt).await
    }
}
