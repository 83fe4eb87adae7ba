//! The layouts of d3rlpy and LeRobot, in files that they wrote.

use serde_json::{Value, json};
use tempfile::TempDir;

use super::*;

const LEROBOT: [&str; 2] = ["lerobot-v2.1", "lerobot-v3.0"];
const STATE: (&str, Dtype, &[usize]) = ("observation.state", Dtype::Float32, &[2]);

#[test]
fn d3rlpys_episodes_end_where_it_says_in_both_layouts() {
    let expected = [
        (vec![7.0, 8.0], vec![-3.0], Truncated),
        (vec![0.0, 1.0, 1.0], vec![1.5, 2.0], Terminated),
        (vec![4.0, 5.0], vec![6.0], Truncated),
    ];
    for name in ["d3rlpy-1.h5", "d3rlpy-2.h5", "d3rlpy-2-tuple.h5"] {
        assert_eq!(episodes_in(&fixture(name)), expected, "{name}");
    }
    let tuple = observing(&[("observation.0", Dtype::Float32, &[1]), ("observation.1", Dtype::Float32, &[1])]);
    let first = read(&fixture("d3rlpy-2-tuple.h5"), &tuple).unwrap().remove(0);
    let items: Vec<_> = first.observation.iter().map(|rows| Dtype::Float32.to_f32(rows)).collect();
    assert_eq!(items, [[7.0, 8.0], [0.5, 0.5]]);
}

#[test]
fn an_unknown_hdf5_filter_is_named_with_the_remedy() {
    let said = "compressed with Zstandard (filter 32015); save it again with compression=\"gzip\"";
    assert_refused(read(&fixture("zstd.hdf5"), &schema()), said);
}

#[test]
fn lerobots_reward_is_that_of_the_frames_action_and_a_repeated_last_step_is_taken_once() {
    let expected = [
        (vec![7.0, 8.0], vec![-3.0], Truncated),
        (vec![0.0, 1.0, 1.0], vec![1.5, 2.0], Terminated),
        (vec![4.0, 5.0], vec![6.0], Terminated),
    ];
    for name in LEROBOT {
        assert_eq!(episodes_in(&fixture(name)), expected, "{name}");
    }
}

#[test]
fn lerobots_features_are_found_by_name_or_by_size() {
    let floats = |values: &[f32]| values.iter().flat_map(|value| value.to_le_bytes()).collect::<Vec<_>>();
    let pixels: Vec<u8> = (7..67).collect();
    let channels_first: Vec<u8> = (0..3).flat_map(|channel| (7 + channel..67).step_by(3)).collect();
    let cases = [
        (vec![("observation", Dtype::Float32, &[5][..])], floats(&[7.0, 0.5, 10.0, 20.0, 7.0])),
        (vec![("observation", Dtype::Float32, &[3])], floats(&[10.0, 20.0, 7.0])),
        (vec![("observation.agent_pos", Dtype::Float32, &[2])], floats(&[7.0, 0.5])),
        (vec![("observation", Dtype::Uint8, &[4, 5, 3])], pixels.clone()),
        (vec![("observation.pixels.top", Dtype::Uint8, &[4, 5, 3]), STATE], pixels),
        (vec![("observation.top", Dtype::Uint8, &[3, 4, 5]), STATE], channels_first),
    ];
    for name in LEROBOT {
        for (fields, first_row) in &cases {
            let segments = read(&fixture(name), &observing(fields)).unwrap();
            assert_eq!(segments[0].observation[0][..first_row.len()], first_row[..], "{name} {fields:?}");
        }
    }
}

#[test]
fn a_lerobot_feature_that_cannot_serve_is_named() {
    let video = r#""observation.images.wrist", which is a video"#;
    for (field, said) in [
        (("observation.images.wrist", Dtype::Uint8, &[64, 64, 3][..]), video),
        (("observation", Dtype::Uint8, &[64, 64, 3]), video),
        (("observation", Dtype::Float32, &[9]), r#"among the dataset's: "observation.state" [2], "#),
        (("observation.top", Dtype::Uint8, &[5, 4, 3]), "the image has shape [4, 5, 3]"),
        (("observation.top", Dtype::Float32, &[4, 5, 3]), "must be the whole of a uint8 array"),
    ] {
        assert_refused(read(&fixture(LEROBOT[1]), &observing(&[field])), said);
    }
}

fn lerobot_with_info(change: impl FnOnce(&mut Value)) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    for file in ["meta/info.json", "data/chunk-000/file-000.parquet"] {
        let copy = folder.path().join(file);
        std::fs::create_dir_all(copy.parent().unwrap()).unwrap();
        std::fs::copy(fixture(LEROBOT[1]).join(file), copy).unwrap();
    }
    let path = folder.path().join("meta/info.json");
    let mut info = serde_json::from_slice(&std::fs::read(&path).unwrap()).unwrap();
    change(&mut info);
    std::fs::write(path, info.to_string()).unwrap();
    folder
}

#[test]
fn a_lerobot_dataset_with_no_reward_or_of_another_version_is_refused_with_the_remedy() {
    let no_reward = lerobot_with_info(|info| drop(info["features"].as_object_mut().unwrap().remove("next.reward")));
    assert_refused(read(no_reward.path(), &schema()), "has no reward; add a float32 feature \"next.reward\"");
    let newer = lerobot_with_info(|info| info["codebase_version"] = json!("v4.0"));
    assert_refused(read(newer.path(), &schema()), "\"v4.0\"; covey reads LeRobot's v2 and v3");
}
