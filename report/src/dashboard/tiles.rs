//! The dashboard's headline numbers.

use maud::{Markup, html};

use super::{View, time_left};
use crate::numbers::{count, duration, rounded};

struct Tile {
    name: &'static str,
    value: Option<String>,
    note: Option<String>,
}

pub(super) fn tiles(view: &View<'_>) -> Markup {
    let View { subject, history, .. } = view;
    let is_online = !history.is_offline();
    // Once a run is done, its last logged values stand in place of the live ones.
    let status = if view.summary.is_none() { view.status } else { None };
    let logged = |name| history.last(name).map(|point| point.value);
    let live_or_logged = |live: Option<f64>, name| live.or(logged(name)).map(rounded);

    let mut tiles = vec![Tile {
        name: "Evaluation return",
        value: logged("eval_return_mean").map(rounded),
        note: logged("eval_return_cvar10").map(|worst| format!("worst tenth {}", rounded(worst))),
    }];
    if is_online {
        tiles.push(Tile {
            name: "Training return",
            value: live_or_logged(status.and_then(|status| status.train_return), "train_return_mean"),
            note: Some("recent episodes".into()),
        });
    }
    tiles.push(Tile {
        name: if is_online { "Steps" } else { "Updates" },
        value: Some(count(view.clock())),
        note: Some(format!("of {}", count(subject.length))),
    });
    tiles.push(Tile {
        name: "Time",
        value: view.last_line().map(|point| duration(point.seconds)),
        note: status.and_then(time_left).map(|seconds| format!("about {} left", duration(seconds))),
    });
    let steps_per_second = live_or_logged(status.map(|status| status.steps_per_second), "steps_per_second");
    tiles.push(Tile {
        name: "Updates a second",
        value: live_or_logged(status.map(|status| status.updates_per_second), "updates_per_second"),
        note: if is_online { steps_per_second.map(|steps| format!("{steps} steps a second")) } else { None },
    });
    if let Some(ratio) = live_or_logged(status.and_then(|status| status.updates_per_step), "updates_per_step") {
        let asked = subject.ratio.map_or("not held to a ratio".into(), |ratio| format!("{} asked for", rounded(ratio)));
        tiles.push(Tile { name: "Updates a step", value: Some(ratio), note: Some(asked) });
    }
    if is_online {
        tiles.push(Tile { name: "Policy lag", value: logged("policy_lag").map(rounded), note: Some("updates".into()) });
    }
    html! {
        .tiles {
            @for Tile { name, value, note } in tiles {
                .card { .quiet { (name) } b { (value.as_deref().unwrap_or("–")) } .quiet { (note.unwrap_or_default()) } }
            }
        }
    }
}
