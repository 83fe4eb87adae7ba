//! The dashboard's tables of shards and actors.

use maud::{Markup, html};

use super::{View, section};
use crate::numbers::count;

/// The table lists this many actors, and only counts the rest.
const MAX_ACTORS: usize = 256;

pub(super) fn tables(view: &View<'_>) -> Markup {
    let tables = html! {
        @if let Some(summary) = &view.summary {
            .card { table #shards {
                tr { th { "shard" } th { "steps stored" } th { "evicted" } th { "consumed" } th { "lost" } }
                @for shard in 0..summary["replay_stored"].as_array().map_or(0, Vec::len) {
                    tr {
                        td { (shard) }
                        @for key in ["replay_stored", "replay_evicted", "replay_consumed", "replay_lost"] {
                            td { (count(summary[key][shard].as_u64().unwrap_or_default())) }
                        }
                    }
                }
            } }
        } @else if let Some(status) = view.status.filter(|status| !status.shards.is_empty()) {
            .card { table #shards {
                tr { th { "shard" } th { "steps stored" } th { "capacity" } th { "evicted" } th { "lost" } th { "state" } }
                @for (index, shard) in status.shards.iter().enumerate() {
                    @let stats = shard.stats.clone().unwrap_or_default();
                    tr {
                        td { (index) " " span.quiet { (shard.address) } }
                        @for steps in [stats.stored, stats.capacity, stats.evicted, shard.lost] { td { (count(steps)) } }
                        @if shard.reachable { td.good { "answering" } } @else { td.bad { "out of reach" } }
                    }
                }
            } }
            .card { table #actors {
                tr { th { "actor" } th { "environments" } th { "steps" } th { "in doubt" } th { "policy lag" } th { "state" } }
                @for actor in status.actors.iter().take(MAX_ACTORS) {
                    tr {
                        td { (actor.actor) }
                        @for number in [actor.envs.into(), actor.steps, actor.steps_in_doubt, actor.policy_lag] {
                            td { (count(number)) }
                        }
                        @if actor.waiting { td.quiet { "waiting for the learner" } } @else { td.good { "acting" } }
                    }
                }
                @match status.actors.len() {
                    0 => tr { td.quiet colspan="6" { "none is connected" } },
                    1..=MAX_ACTORS => {},
                    all => tr { td.quiet colspan="6" { "and " (all - MAX_ACTORS) " more" } },
                }
            } }
        }
    };
    section(if view.summary.is_some() { "Shards" } else { "Shards and actors" }, "pair", &tables)
}
