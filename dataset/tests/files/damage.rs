//! Files that are damaged or cut short, or that would take far more memory than their size suggests.

use std::sync::LazyLock;

use covey_dataset::for_tests::guarded;
use covey_proto::{Segments, v1};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

const EPISODE_AS_JSON: &str = r#"[{"observations": [[7, 0.5], [8, 0.5]], "actions": [1], "rewards": [-3]}]"#;
const ARRAYS: [&str; 9] = [
    "format-1.npz",
    "fortran.npz",
    "d4rl.hdf5",
    "lzf.hdf5",
    "d3rlpy-2.h5",
    "polars.parquet",
    "pandas.parquet",
    "polars.arrow",
    "pandas.feather",
];

/// Sound files, each with the schema that it loads under. The first two are text.
static FILES: LazyLock<Vec<(Vec<u8>, Schema)>> = LazyLock::new(|| {
    let bytes = |name| std::fs::read(fixture(name)).unwrap();
    let json = format!(r#"{{"obs": [0, 0.5], "action": 1, "reward": 1.5}} {EPISODE_AS_JSON}"#);
    let numbers = [LOG.into(), json.into()].into_iter().chain(ARRAYS.map(bytes)).map(|file| (file, schema()));
    let camera = observing(&[("observation", Dtype::Uint8, &[4, 6, 3])]);
    numbers.chain(["png.parquet", "jpeg.parquet"].map(|name| (bytes(name), camera.clone()))).collect()
});

proptest! {
    #![proptest_config(ProptestConfig { cases: 4000, rng_seed: RngSeed::Fixed(0), ..Default::default() })]

    #[test]
    fn a_corrupted_file_is_refused_or_gives_steps_that_a_shard_takes(
        file in 0..FILES.len(),
        changes in prop::collection::vec(any::<(usize, u8)>(), 1..4),
    ) {
        let (sound, schema) = &FILES[file];
        let mut bytes = sound.clone();
        changes.into_iter().for_each(|(at, value)| bytes[at % sound.len()] = value);
        if let Ok(segments) = load_as(schema, bytes) {
            prop_assert!(Segments::check(schema, &v1::Segments::pack(schema, &segments)).is_ok());
        }
    }
}

#[test]
fn a_binary_file_that_is_cut_short_is_refused_unless_it_has_lost_no_step() {
    for (index, (sound, schema)) in FILES.iter().enumerate().skip(2) {
        let steps = |bytes| load_as(schema, bytes).map(|segments| v1::Segments::pack(schema, &segments));
        let all_steps = steps(&sound[..]).unwrap();
        for length in (0..20).map(|part| sound.len() * part / 20) {
            let is_misread = steps(&sound[..length]).is_ok_and(|found| found != all_steps);
            assert!(!is_misread, "file {index}, cut to {length} bytes");
        }
    }
}

#[test]
fn a_parquet_dictionary_cannot_claim_more_values_than_it_has_bytes() {
    let (sound, schema) = FILES.last().unwrap();
    // In Thrift, these bytes begin the header of a dictionary with one value.
    let header = sound.windows(3).position(|bytes| bytes == [0x4c, 0x15, 0x02]).unwrap();
    let mut bytes = sound.clone();
    bytes[header + 2] = 2 * 63;
    assert_refused(
        load_as(schema, bytes),
        r#"column "action": it is damaged: its dictionary has 63 values in 8 bytes"#,
    );
}

#[test]
fn a_panic_in_a_library_becomes_an_error() {
    let error = guarded::<(), String>("Parquet", || panic!("out of bounds")).unwrap_err();
    assert_eq!(error.0, "it cannot be read as Parquet: it is damaged");
}

#[test]
fn a_small_file_cannot_unpack_to_a_huge_one() {
    // The last row's width would be given to every blank row before it, which makes 32 GB.
    let blanks = ",0,0\n".repeat(40_000);
    let log = format!("obs,action,reward\n{blanks}[{}],0,0", "0 ".repeat(100_000));
    assert_refused(load(log), r#"row 40002, column "obs": it would unpack to over 3814 MiB"#);
}
