use covey_proto::Ending::{self, Terminated, Truncated};
use covey_proto::{Dtype, Field, Invalid, Schema, Segment};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use crate::{read, write};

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

fn load(bytes: impl AsRef<[u8]>) -> Result<Vec<Segment>, Invalid> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    read(file.path(), &schema())
}

fn episodes(bytes: impl AsRef<[u8]>) -> Vec<Episode> {
    let summary = |segment: Segment| {
        let firsts = Dtype::Float32.to_f32(&segment.observation[0]).into_iter().step_by(2).collect();
        (firsts, Dtype::Float32.to_f32(&segment.step[1]), segment.header.ending)
    };
    load(bytes).unwrap().into_iter().map(summary).collect()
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
    ];
    for form in forms {
        for mut found in [episodes(&form), episodes(utf16(&form))] {
            found.sort_by(|a, b| a.0[0].total_cmp(&b.0[0]));
            assert_eq!(found, expected(), "{form}");
        }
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
        (" \n".into(), "it is empty"),
    ];
    for (text, said) in cases {
        let error = load(&text).unwrap_err().0;
        assert!(error.starts_with("dataset \"") && error.contains(said), "{error:?} lacks {said:?}");
    }
}

#[test]
fn what_is_written_loads_back_and_is_format_1_as_it_was_stored() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("steps.npz");
    write(&path, &schema(), &load(LOG).unwrap()).unwrap();
    assert_eq!(episodes(std::fs::read(path).unwrap()), expected());
    assert_eq!(episodes(include_bytes!("../../tests/fixtures/datasets/format-1.npz")), expected());
}

const FILES: [&[u8]; 5] = [
    LOG.as_bytes(),
    br#"{"obs": [0, 0.5], "action": 1, "reward": 1.5} {"observations": [[7, 0.5], [8, 0.5]], "actions": [1], "rewards": [-3]}"#,
    include_bytes!("../../tests/fixtures/datasets/format-1.npz"),
    include_bytes!("../../tests/fixtures/datasets/fortran.npz"),
    include_bytes!("../../tests/fixtures/datasets/d4rl.hdf5"),
];

#[test]
fn arrays_may_be_compressed_big_endian_half_or_column_major() {
    assert_eq!([episodes(FILES[3]), episodes(FILES[4])], [expected(), expected()]);
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 3000, rng_seed: RngSeed::Fixed(0), ..Default::default() })]

    #[test]
    fn a_corrupted_file_is_refused_or_gives_steps_that_a_shard_takes(
        file in 0..FILES.len(),
        changes in prop::collection::vec(any::<(usize, u8)>(), 1..4),
    ) {
        let mut bytes = FILES[file].to_vec();
        changes.into_iter().for_each(|(at, value)| bytes[at % FILES[file].len()] = value);
        if let Ok(segments) = load(bytes) {
            prop_assert!(covey_proto::Segments::check(&schema(), &covey_proto::v1::Segments::pack(&schema(), &segments)).is_ok());
        }
    }
}

fn load_as(schema: &Schema, text: &str) -> Result<Vec<Segment>, Invalid> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, text).unwrap();
    read(file.path(), schema)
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
