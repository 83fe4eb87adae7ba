//! The dashboard's headline numbers.

use maud::{Markup, html};

use super::{View, time_left};
use crate::numbers::{count, duration, rounded};

pub(super) fn tiles(view: &View<'_>) -> Markup {
    let View { subject, history, .. } = view;
    let status = view.status.filter(|_| view.summary.is_none());
    let logged = |name| history.last(name).map(|point| point.value);
    let number = |live: Option<f64>, name| live.or(logged(name)).map(rounded);

    let worst = logged("eval_return_cvar10").map(|worst| format!("worst tenth {}", rounded(worst)));
    let steps = number(status.map(|status| status.steps_per_second), "steps_per_second");
    let left = status.and_then(time_left).map(|seconds| format!("about {} left", duration(seconds)));
    let mut tiles = vec![
        ("Evaluation return", number(None, "eval_return_mean"), worst),
        (
            "Training return",
            number(status.and_then(|status| status.train_return), "train_return_mean"),
            Some("recent episodes".into()),
        ),
        (
            if history.is_offline() { "Updates" } else { "Steps" },
            Some(count(view.clock())),
            Some(format!("of {}", count(subject.length))),
        ),
        ("Time", view.last_line().map(|[_, seconds]| duration(seconds)), left),
        (
            "Updates a second",
            number(status.map(|status| status.updates_per_second), "updates_per_second"),
            steps.filter(|_| !history.is_offline()).map(|steps| format!("{steps} steps a second")),
        ),
    ];
    if let Some(ratio) = number(status.and_then(|status| status.updates_per_step), "updates_per_step") {
        let asked = subject.ratio.map_or("not held to a ratio".into(), |ratio| format!("{} asked for", rounded(ratio)));
        tiles.push(("Updates a step", Some(ratio), Some(asked)));
    }
    if history.is_offline() {
        tiles.remove(1);
    } else {
        tiles.push(("Policy lag", number(None, "policy_lag"), Some("updates".into())));
    }
    html! {
        .tiles {
            @for (name, value, note) in tiles {
                .card { .quiet { (name) } b { (value.as_deref().unwrap_or("–")) } .quiet { (note.unwrap_or_default()) } }
            }
        }
    }
}
