//! Numbers as people read them.

/// A whole number with its thousands set apart.
pub fn count(number: u64) -> String {
    let digits = number.to_string();
    let groups: Vec<_> = digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy).collect();
    groups.join(",")
}

/// A number with three significant digits, or with all that come before the point.
pub fn rounded(value: f64) -> String {
    match value.abs() {
        0.0 => "0".into(),
        size if !(1e-3..1e9).contains(&size) => format!("{value:.2e}"),
        size if size >= 100.0 => format!("{}{}", if value < 0.0 { "-" } else { "" }, count(size.round() as u64)),
        size => without_trailing_zeros(format!("{value:.*}", (2.0 - size.log10().floor()) as usize)),
    }
}

/// The label of a multiple of `step`, as short as it can be.
pub fn tick(value: f64, step: f64) -> String {
    if value.abs() < step / 2.0 {
        return "0".into();
    }
    if !(1e-4..1e10).contains(&step) {
        let decimals = (value.abs().log10().floor() - step.log10().floor()).max(0.0) as usize;
        return format!("{value:.decimals$e}");
    }
    let (unit, suffix) = match step {
        5e5.. => (1e6, "M"),
        1e3.. => (1e3, "k"),
        _ => (1.0, ""),
    };
    without_trailing_zeros(format!("{:.4}", value / unit)) + suffix
}

/// A time in seconds, minutes or hours, whichever reads best.
pub fn duration(seconds: f64) -> String {
    match seconds.round() as u64 {
        0..10 => format!("{seconds:.1} s"),
        whole @ 10..120 => format!("{whole} s"),
        whole @ 120..5400 => format!("{} min", (whole + 30) / 60),
        _ => format!("{:.1} h", seconds / 3600.0),
    }
}

fn without_trailing_zeros(decimal: String) -> String {
    decimal.trim_end_matches('0').trim_end_matches('.').to_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_are_short_and_keep_their_size() {
        assert_eq!(
            [1_234_567.0, -158.4, 20.0, 0.012_34, 3e-7].map(rounded),
            ["1,234,567", "-158", "20", "0.0123", "3.00e-7"]
        );
        let ticks = [(1.5e6, 5e5), (20_000.0, 5000.0), (0.1 + 0.2, 0.1), (-1e-17, 0.1), (1.5e-5, 5e-6), (100.0, 50.0)];
        assert_eq!(ticks.map(|(value, step)| tick(value, step)), ["1.5M", "20k", "0.3", "0", "1.5e-5", "100"]);
        assert_eq!([3.24, 61.0, 1790.0, 9000.0].map(duration), ["3.2 s", "61 s", "30 min", "2.5 h"]);
    }
}
