//! Numbers in the cells of a text.

use covey_dataset::for_tests::Decimal;

#[test]
fn a_cell_is_read_in_its_files_style_or_refused() {
    let cases: [(Decimal, &str, Option<&[f64]>); 11] = [
        (Decimal::Point, " -1.5e2 ", Some(&[-150.0])),
        (Decimal::Point, "1,234.5", Some(&[1234.5])),
        (Decimal::Point, "\u{2212}2", Some(&[-2.0])),
        (Decimal::Point, "[[ 1. -2.]\n [ 3.  4.]]", Some(&[1.0, -2.0, 3.0, 4.0])),
        (Decimal::Point, "array([0.5, 1], dtype=float32)", Some(&[0.5, 1.0])),
        (Decimal::Point, "0,5", None),
        (Decimal::Point, "(1.5)", None),
        (Decimal::Point, "[1 2 ... 9]", None),
        (Decimal::Comma, "-1.234,5", Some(&[-1234.5])),
        (Decimal::Comma, "TRUE", Some(&[1.0])),
        (Decimal::Comma, "0.5", None),
    ];
    for (style, cell, expected) in cases {
        let mut values = Vec::new();
        assert_eq!(style.read(cell, &mut values).ok().map(|()| &values[..]), expected, "{cell}");
    }
}

#[test]
fn commas_that_could_mark_thousands_or_decimals_are_not_guessed() {
    assert_eq!(Decimal::of(["1,234", "7"].into_iter()), Err("1,234"));
    assert_eq!(Decimal::of(["1,234", "0,5"].into_iter()), Ok(Decimal::Comma));
    assert_eq!(Decimal::of(["1,234", "0.5"].into_iter()), Ok(Decimal::Point));
}
