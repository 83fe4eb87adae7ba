//! What a load tells the user: its warnings and its progress.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use covey_dataset::for_tests::{Progress, looks_like_an_end};
use tracing::{Event, Metadata, Subscriber, span};

use super::*;

#[derive(Default, Clone)]
struct Log(Arc<Mutex<String>>);

impl Log {
    fn text(&self) -> String {
        self.0.lock().unwrap().clone()
    }

    fn during(&self, call: impl FnOnce()) {
        // With one subscriber, tracing lets a thread that has none turn a message off for every thread.
        let _second = tracing::Dispatch::new(Self::default());
        tracing::subscriber::with_default(self.clone(), call);
    }
}

impl Subscriber for Log {
    fn event(&self, event: &Event<'_>) {
        event.record(&mut |_: &tracing::field::Field, message: &dyn std::fmt::Debug| {
            *self.0.lock().unwrap() += &format!("{message:?}\n");
        });
    }

    fn enabled(&self, _: &Metadata<'_>) -> bool {
        true
    }

    fn new_span(&self, _: &span::Attributes<'_>) -> span::Id {
        span::Id::from_u64(1)
    }

    fn record(&self, _: &span::Id, _: &span::Record<'_>) {}
    fn record_follows_from(&self, _: &span::Id, _: &span::Id) {}
    fn enter(&self, _: &span::Id) {}
    fn exit(&self, _: &span::Id) {}
}

pub fn logged(call: impl FnOnce()) -> String {
    let log = Log::default();
    log.during(call);
    log.text()
}

#[test]
fn a_title_that_may_mark_episodes_is_told_from_one_that_does_not() {
    let ends = "episode_end,EndOfEpisode,is_last,dones_float,not_done,infos/TimeLimit.truncated,game_over,reset,masks,\
                traj_id,episode_number,new_episode,step_type,extras/episode_end";
    for title in ends.split(',') {
        assert!(looks_like_an_end(title), "{title}");
    }
    let others = "end_effector,terminal_observation,episode_return,num_episodes,index,timestamp,start_time,info,";
    for title in others.split(',') {
        assert!(!looks_like_an_end(title), "{title}");
    }
}

#[test]
fn an_ignored_column_that_may_mark_episodes_gets_one_warning_however_many_files_have_it() {
    for (extension, text, title) in [
        ("csv", "obs,action,reward,next_obs,episode_end\n[0 0],0,1,[1 1],1", "episode_end"),
        ("csv", "obs,action,reward,done,episode_terminals\n[0 0],0,1,1,1", "episode_terminals"),
        ("json", r#"{"obs": [0, 0], "action": 0, "reward": 1, "next_obs": [1, 1], "is_last": true}"#, "is_last"),
        ("json", r#"{"obs": [[0, 0], [1, 1]], "actions": [0], "rewards": [1], "finished": true}"#, "finished"),
    ] {
        let folder = tempfile::tempdir().unwrap();
        for name in ["a", "b"] {
            std::fs::write(folder.path().join(name).with_extension(extension), text).unwrap();
        }
        let log = logged(|| assert_eq!(episodes_in(folder.path()).len(), 2));
        assert_eq!(log.matches(&format!("ignoring the column {title:?}")).count(), 1, "{log}");
    }
    for name in ["d3rlpy-1.h5", "d3rlpy-2.h5", "d4rl.hdf5", "lerobot-v3.0"] {
        let log = logged(|| drop(episodes_in(&fixture(name))));
        assert!(!log.contains("ignoring"), "{log}");
    }
}

#[test]
fn a_load_reports_its_progress_only_once_it_has_lasted_a_period() {
    let path = Path::new("logs");
    assert_eq!(logged(|| Progress::report(path, 3, Duration::from_secs(600), |_| ())), "");

    let log = Log::default();
    let line = "reading \"logs\": file 2 of 3, 7 MB unpacked, 40 steps checked";
    let load = |progress: &Progress| {
        progress.files_begun.add(2);
        progress.bytes_unpacked.add(7_000_000);
        progress.steps_checked.add(40);
        // The bound is only so that a hang fails the test.
        let is_repeated = (0..60_000).any(|_| {
            std::thread::sleep(Duration::from_millis(1));
            log.text().matches(line).count() >= 2
        });
        assert!(is_repeated, "{}", log.text());
    };
    log.during(|| Progress::report(path, 3, Duration::from_millis(1), load));
}
