//! The tests of plain logs, and what the tests of the other kinds share.

mod damage;
mod libraries;
mod logging;
mod numbers;
mod tables;

use std::io::Write;
use std::path::{Path, PathBuf};

use covey_dataset::{read, write};
use covey_proto::Ending::{self, Terminated, Truncated};
use covey_proto::{Dtype, Field, Invalid, Schema, Segment};

const LOG: &str = "episode,obs_0,obs_1,action,reward,next_obs_0,next_obs_1,terminated,truncated
0,0,0.5,1,1.5,1,0.5,0,0
0,1,0.5,0,2,2,0.5,1,0
1,7,0.5,1,-3,8,0.5,0,1
";

/// The first element of each observation, the rewards and the ending.
type Episode = (Vec<f32>, Vec<f32>, Ending);

fn schema() -> Schema {
    Schema::new(vec![Field::new("observation", Dtype::Float32, &[2])], Field::discrete("action", 2), vec![]).unwrap()
}

fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../tests/fixtures/datasets").join(name)
}

fn load_as(schema: &Schema, bytes: impl AsRef<[u8]>) -> Result<Vec<Segment>, Invalid> {
    let mut file = tempfile::NamedTempFile::new().unwrap();
    file.write_all(bytes.as_ref()).unwrap();
    read(file.path(), schema)
}

fn load(bytes: impl AsRef<[u8]>) -> Result<Vec<Segment>, Invalid> {
    load_as(&schema(), bytes)
}

fn summary(segment: Segment) -> Episode {
    let firsts = Dtype::Float32.to_f32(&segment.observation[0]).into_iter().step_by(2).collect();
    (firsts, Dtype::Float32.to_f32(&segment.step[1]), segment.header.ending)
}

fn episodes(bytes: impl AsRef<[u8]>) -> Vec<Episode> {
    load(bytes).unwrap().into_iter().map(summary).collect()
}

fn episodes_in(path: &Path) -> Vec<Episode> {
    read(path, &schema()).unwrap().into_iter().map(summary).collect()
}

/// A schema with these fields in its observation, and an action of two choices.
fn observing(fields: &[(&str, Dtype, &[usize])]) -> Schema {
    let fields = fields.iter().map(|&(name, dtype, shape)| Field::new(name, dtype, shape)).collect();
    Schema::new(fields, Field::discrete("action", 2), vec![]).unwrap()
}

#[track_caller]
fn assert_refused(outcome: Result<Vec<Segment>, Invalid>, said: &str) {
    let error = outcome.unwrap_err().0;
    assert!(error.starts_with("dataset \"") && error.contains(said), "{error:?} lacks {said:?}");
}

fn expected() -> Vec<Episode> {
    vec![(vec![0.0, 1.0, 2.0], vec![1.5, 2.0], Terminated), (vec![7.0, 8.0], vec![-3.0], Truncated)]
}

#[test]
fn one_log_reads_the_same_however_it_was_saved() {
    let utf16 = |text: &str| format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>();
    let forms = [
        LOG.into(),
        format!("\u{feff}Robot log, day 2\r\n\r\n{}\r\n,,,\r\n", LOG.replace('\n', "\r\n")),
        format!("sep=;\n{}", LOG.replace(',', ";").replace('.', ",")),
        format!("# {}", LOG.replace(',', "  ")),
        LOG.replace("obs_", "Obs ").replace("next_", "Next ").replace("reward", "Reward (points)"),
        "env,state,action,reward,done,timeout\na,[0. 0.5],1,1.5,False,\nb,\"[7, 0.5]\",1.0,-3,True,True\n\
         a,[1 0.5],0,2,TRUE,\nb,[8 0.5],,,,\na,[2 0.5],,,,"
            .into(),
        r#"{"obs": [0, 0.5], "action": 1, "reward": 1.5, "info": {"x": NaN}}
           {"obs": [1, 0.5], "action": [0], "reward": "2"}
           {"obs": [2, 0.5], "terminated": true}

           {"observations": [[7, 0.5], [8, 0.5]], "actions": [1], "rewards": [-3], "truncated": true}"#
            .into(),
        r#"[{"obs": [0, 0.5], "action": 1, "next": {"reward": 1.5, "obs": [1, 0.5]}},
            {"obs": [1, 0.5], "action": 0, "next": {"reward": 2, "obs": [2, 0.5], "terminated": true}}]
           [{"obs": [7, 0.5], "action": 1, "next": {"reward": -3, "obs": [8, 0.5], "truncated": true}}]"#
            .into(),
    ];
    for form in forms {
        for mut found in [episodes(&form), episodes(utf16(&form))] {
            found.sort_by(|a, b| a.0[0].total_cmp(&b.0[0]));
            assert_eq!(found, expected(), "{form}");
        }
    }
}

#[test]
fn rows_of_units_are_passed_over_and_a_bad_first_step_is_not() {
    let under_titles = |row: &str| LOG.replacen('\n', &format!("\n{row}\n"), 1);
    for units in [
        ",m,m/s,,points,m,m/s,,",
        "[-],[rad],[1/s],[N],[1],[rad],[1/s],[0/1],[0/1]",
        "id,(°C),(%),-,a.u.,(°C),(%),,\nint64,float32,float32,int64,float32,float32,float32,bool,bool",
    ] {
        let log = under_titles(units);
        assert_eq!(episodes(&log), expected(), "{units}");
        assert_eq!(episodes(log.replace(',', ";").replace(".5", ",5")), expected(), "{units}");
        assert_eq!(episodes(log.repeat(2)).len(), 4, "{units}");
    }
    for step in ["0,oops,0.5,1,1.5,1,0.5,0,0", "0,oops,1,1,1,1,1,1,1", "0,0.5x,,,,,,,", "0,NA,NA,NA,NA,NA,NA,NA,NA"] {
        assert_refused(load(under_titles(step)), r#"row 2, column "obs_0""#);
    }
    assert_refused(load(format!("{LOG},m,m/s,,points,m,m/s,,")), r#"row 5, column "obs_0": "m" is not a number"#);
}

#[test]
fn an_infinity_in_float16_is_refused_as_an_infinity() {
    assert_refused(read(&fixture("infinite.npz"), &schema()), r#"row 1 (from 0), column "reward": -inf is not"#);
}

#[test]
fn flags_under_next_are_read_if_the_reward_is_there_or_there_are_no_others() {
    for (titles, ending) in [
        ("next.reward,done,next.done", Terminated),
        ("reward,note,next_done", Terminated),
        ("reward,truncated,next_done", Truncated),
    ] {
        let log = format!("obs,action,next_obs,{titles}\n[0 0],0,[1 1],5,0,1");
        assert_eq!(episodes(log), [(vec![0.0, 1.0], vec![5.0], ending)], "{titles}");
    }
}

#[test]
fn without_next_observations_a_step_never_leads_into_another_episode() {
    let log =
        "t,obs0,obs1,act,rew,terminal\n0,0,0,0,1,0\n1,1,0,0,2,1\n0,5,0,0,3,0\n1,6,0,0,4,0\n0,8,0,0,5,0\n1,9,0,0,6,0";
    let cut = |first: f32, reward| (vec![first, first + 1.0], vec![reward], Truncated);
    assert_eq!(episodes(log), [(vec![0.0, 1.0, 1.0], vec![1.0, 2.0], Terminated), cut(5.0, 3.0), cut(8.0, 5.0)]);
}

#[test]
fn shuffled_transitions_are_not_linked_and_elements_follow_their_numbers() {
    let log = "obs_1,obs_0,action,reward,next_obs_1,next_obs_0\n0,4,0,1,0,5\n0,1,0,2,0,2";
    assert_eq!(episodes(log), [(vec![4.0, 5.0], vec![1.0], Truncated), (vec![1.0, 2.0], vec![2.0], Truncated)]);
}

#[test]
fn what_is_wrong_is_named_by_row_and_column() {
    let cases = [
        (LOG.replace("\n1,7", "\n\n\n1,x7"), r#"row 6, column "obs_0": "x7" is not a number"#),
        (LOG.replace("1,-3", "2,-3"), r#"row 4, column "action": 2 is outside [0, 1]"#),
        (LOG.replace("1,-3", "0.5,-3"), r#"row 4, column "action": 0.5 is not a value of type int64"#),
        (LOG.replace("1.5", "nan"), r#"row 2, column "reward": NaN is not a finite"#),
        (LOG.replace("1.5", ""), r#"row 2, column "reward": it is empty"#),
        (LOG.replace("1.5", "1,5"), "row 2 has 10 cells under 9 titles"),
        (LOG.replace("0.5,0,1\n", "0."), r#"row 4, column "terminated": the row ends after 7 of 9"#),
        (LOG.replace("0,1\n", "0,3\n"), r#"row 4, column "truncated": 3 is neither true"#),
        (LOG.replace(",obs_1", ",note"), "have 1 numbers in a row, but observation has shape [2]"),
        (LOG.replace(",obs_1", ",obs_0"), "mean the same"),
        (LOG.replace("reward", "score"), "no row has titles"),
        (LOG.lines().next().unwrap().into(), "titles but no rows"),
        (format!("{LOG}Total,8,1.5,1,0.5,11,1.5,1,1"), "row 5 sums up"),
        ("obs_0,obs_1,action,reward\n#N/A,0,0,0".into(), r#"row 2, column "obs_0""#),
        (
            "{\"obs\": [0, 1], \"action\": 0, \"reward\": 1}\n{\"obs\": [0]}".into(),
            r#"row 2, column "obs": it has 1 numbers"#,
        ),
        ("{\"obs\": [0, NaN], \"action\": 0, \"reward\": 1}".into(), r#"row 1, column "obs": element 1: NaN"#),
        ("{\"obs\": [0, 1], \"action\": 0, \"reward\": 1}\n\n{\"obs\": [0".into(), "row 3 is not JSON"),
        ("[{\"obs\": [0, 1], \"action\": 0, \"reward\": 1},\n7]".into(), "row 2 is not an object"),
        ("\n[{\"obs\": [0, 1]},\n{\"obs\" 7}]".into(), "row 2 is not JSON: expected `:` at line 3"),
        (" \n".into(), "it is empty"),
        ("version https://git-lfs.github.com/spec/v1\nsize 9".into(), "git lfs pull"),
    ];
    for (text, said) in cases {
        assert_refused(load(&text), said);
    }
}

#[test]
fn what_is_written_loads_back_and_is_format_1_as_it_was_stored() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("steps.npz");
    write(&path, &schema(), &load(LOG).unwrap()).unwrap();
    assert_eq!(episodes(std::fs::read(path).unwrap()), expected());
    assert_eq!(episodes(include_bytes!("../../../tests/fixtures/datasets/format-1.npz")), expected());
}

#[test]
fn arrays_may_be_compressed_big_endian_half_or_column_major() {
    for name in ["fortran.npz", "d4rl.hdf5", "lzf.hdf5"] {
        assert_eq!(episodes_in(&fixture(name)), expected(), "{name}");
    }
}

#[test]
fn an_actions_parts_are_found_by_name_in_any_order_or_as_one_row() {
    let parts = vec![Field::discrete("action.gear", 3), Field::bounded("action.force", &[0.0; 2], &[9.0; 2])];
    let schema = Schema::with_parts(vec![Field::new("observation", Dtype::Float32, &[])], parts, vec![]).unwrap();
    for text in [
        "obs,action_force_1,action_force_0,action_gear,reward,done\n0,1.5,0.5,2,1,1",
        "obs,action_0,action_1,action_2,reward,done\n0,2,0.5,1.5,1,1",
        r#"{"obs": 0, "action": {"force": [0.5, 1.5], "gear": 2}, "reward": 1, "done": true}"#,
    ] {
        assert_eq!(Dtype::Float32.to_f32(&load_as(&schema, text).unwrap()[0].step[0]), [2.0, 0.5, 1.5], "{text}");
    }
    let error = |text| load_as(&schema, text).unwrap_err().0;
    assert!(error("obs,action,reward,done\n0,[0.5 1 1],1,1").contains("\"action.gear\" is 0.5"));
    assert!(error("obs,action_force,reward,done\n0,[1 1],1,1").contains("no column for action.gear"));
}

#[test]
fn a_mask_goes_with_its_observation_and_a_forbidden_action_is_refused() {
    let fields = vec![Field::new("observation", Dtype::Float32, &[]), Field::new("action_mask", Dtype::Bool, &[2])];
    let schema = Schema::new(fields, Field::discrete("action", 2), vec![]).unwrap().with_mask("action_mask").unwrap();
    let masks = |text| load_as(&schema, text).map(|mut segments| segments.remove(0).observation.remove(1));
    for text in [
        "obs,action_mask,action,reward\n0,[1 0],0,1\n1,[0 1],1,1\n2,[1 1],,",
        "obs,info.action_mask,action,reward,next_obs\n0,[1 0],0,1,1\n1,[0 1],1,1,2\n2,[1 1],0,1,3",
        "obs,action_mask,action,reward,next_obs,next_action_mask\n0,[1 0],0,1,1,[0 1]\n1,[0 1],1,1,2,[1 1]",
    ] {
        assert_eq!(masks(text), Ok(vec![1, 0, 0, 1, 1, 1]), "{text}");
    }
    assert_eq!(masks("obs,action,reward,next_obs\n0,0,1,1"), Ok(vec![1; 4]));
    let error = |text| masks(text).unwrap_err().0;
    assert!(
        error("obs,action_mask,action,reward,done\n0,[1 0],1,1,1")
            .contains("row 2, column \"action\": action = 1 is forbidden")
    );
    assert!(error("obs,action_mask,action,reward\n0,[1 0],0,1\n1,[0 0],,").contains("allows no action"));
}
