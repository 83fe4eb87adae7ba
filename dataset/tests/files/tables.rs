//! Parquet and Arrow files, as polars, pandas and pyarrow wrote them.

use super::*;

#[test]
fn a_table_reads_the_same_whichever_library_wrote_it() {
    for name in ["polars.parquet", "polars.arrow", "pandas.parquet", "pandas.feather"] {
        assert_eq!(episodes_in(&fixture(name)), expected(), "{name}");
    }
}

#[test]
fn a_cell_may_be_a_png_or_a_jpeg() {
    let schema = observing(&[("observation", Dtype::Uint8, &[4, 6, 3])]);
    let painted = [[10u8, 100, 200].repeat(24), [50, 100, 200].repeat(24)].concat();
    for (name, tolerance) in [("png.parquet", 0), ("jpeg.parquet", 2)] {
        let pixels = read(&fixture(name), &schema).unwrap().remove(0).observation.remove(0);
        assert_eq!(pixels.len(), painted.len());
        assert!(pixels.iter().zip(&painted).all(|(found, &painted)| found.abs_diff(painted) <= tolerance), "{name}");
        let gray = observing(&[("observation", Dtype::Uint8, &[4, 6])]);
        assert_refused(read(&fixture(name), &gray), r#"row 0 (from 0), column "obs": the image has shape [4, 6, 3]"#);
    }
}

#[test]
fn a_folders_tables_are_read_unless_it_has_logs_of_other_kinds() {
    let folder = tempfile::tempdir().unwrap();
    for name in ["polars.parquet", "pandas.feather"] {
        std::fs::copy(fixture(name), folder.path().join(name)).unwrap();
    }
    assert_eq!(episodes_in(folder.path()), [expected(), expected()].concat());
    std::fs::write(folder.path().join("log.csv"), LOG).unwrap();
    let log = logging::logged(|| assert_eq!(episodes_in(folder.path()), expected()));
    assert!(log.contains("leaving out 2 Parquet or Arrow files"), "{log}");
}
