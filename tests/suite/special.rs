//! Special functions and the prelude at extreme arguments, against sums and exact arithmetic.

use crate::common::{cells, last};
use crate::equations_common::Dice;
use suppose::Session;

fn value(expression: &str) -> f64 {
    last(&format!("solve {expression} as value")).number("value").unwrap_or(f64::NAN)
}

/// The weights of 0, 1, .. up to `most`, from the ratio of each to the one before. Gives the share from `least` on.
fn share_from(least: usize, most: usize, ratio: impl Fn(f64) -> f64) -> f64 {
    let mut logs = vec![0.0];
    (1..=most).for_each(|at| logs.push(logs[at - 1] + ratio(at as f64).ln()));
    let top = logs.iter().copied().fold(0.0, f64::max);
    let total = |logs: &[f64]| logs.iter().map(|log| (log - top).exp()).sum::<f64>();
    total(&logs[least..]) / total(&logs)
}

fn chance_by(time: f64, law: &str) -> f64 {
    let model = format!("state done in bool = false; event finish when not done after {law} do done := true");
    last(&format!("{model}\nprob done at {time} step {}", time / 8.0)).number("value").unwrap()
}

/// For whole shapes, a gamma law's tail is a Poisson law's, and a beta law's is a binomial one's.
#[test]
fn narrow_delays_have_the_right_tails() {
    let mut dice = Dice::new(2);
    for shape in [3, 40, 700, 25_000, 1_200_000] {
        let (size, spread) = (shape as f64, (shape as f64).sqrt());
        let time = size + dice.real(-1, 2) * spread;
        let wanted = share_from(shape, 2 * shape + 100, |count| time / count);
        let got = chance_by(time, &format!("gamma(shape: {shape}, scale: 1)"));
        assert!((got - wanted).abs() < 1e-6, "gamma {shape}: {got} {wanted}");
        let (time, trials) = (0.25 + 0.1 * dice.real(-2, 3) / spread, 4 * shape - 1);
        let wanted = share_from(shape, trials, |count| (trials as f64 - count + 1.0) / count * time / (1.0 - time));
        let got = chance_by(time, &format!("beta({shape}, {})", 3 * shape));
        assert!((got - wanted).abs() < 1e-6, "beta {shape}: {got} {wanted}");
    }
}

#[test]
fn counts_are_exact_while_a_float_can_hold_them() {
    let mut dice = Dice::new(3);
    let pairs = [(52, 26), (1_000_000_000, 2), (1_000_000, 999_999), (125, 62), (100, 28), (7, 0)];
    for (n, k) in pairs.into_iter().chain((0..30).map(|_| (dice.whole(30, 90), dice.whole(0, 30)))) {
        let wanted = (0..k.min(n - k) as u128).fold(1, |count, j| count * (n as u128 - j) / (j + 1)) as f64;
        let allowed = if wanted < 5e14 { 0.0 } else { 1e-12 * wanted };
        assert!((value(&format!("choose({n}, {k})")) - wanted).abs() <= allowed, "{n} {k}");
    }
    for n in [0, 1, 17, 19, 22] {
        assert_eq!(value(&format!("factorial({n})")), (1..=n).product::<u128>() as f64);
    }
    assert!(value("factorial(2.5)").is_nan() && value("choose(5, 2.5)").is_nan());
}

#[test]
fn loans_keep_their_digits_near_a_rate_of_zero() {
    for rate in [0.0, 1e-17, -1e-13, 3e-10, 2e-6, -9e-6, 1e-5, 0.004] {
        for periods in [1, 12, 5000] {
            let worth = |sign: f64, from: i32| -> f64 {
                (from..from + periods).map(|t| (sign * f64::from(t) * f64::ln_1p(rate)).exp()).sum()
            };
            for (name, wanted) in [("pv", worth(-1.0, 1)), ("fv", worth(1.0, 0)), ("pmt", 1.0 / worth(-1.0, 1))] {
                let got = value(&format!("{name}({rate:e}, {periods}, 1)"));
                assert!((got / wanted - 1.0).abs() < 1e-10, "{name} {rate} {periods}: {got} {wanted}");
            }
        }
    }
}

#[test]
fn the_prelude_holds_at_the_ends_of_its_arguments() {
    assert!((value("k_of_n(601, 1201, 0.5)") - 0.5).abs() < 1e-10);
    assert_eq!(
        cells(&last("solve k_of_n(-1, 3, 0), k_of_n(60, 60, 1), erlang_c(0, 2), survival(-3, 2, 2)")),
        "1 1 0 1"
    );
    assert!(value("brackets(50, [0, 40, 20], [0, 0.1, 0.2])").is_nan());
    assert!(value("interpolate(2, [1, 5, 3], [0, 1, 2])").is_nan());
    assert_eq!(value("interpolate(2, [5, 1], [8, 0])"), 2.0);
}

#[test]
fn the_prelude_respects_the_shapes_of_arrays() {
    let ask = |items: &str| cells(&last(&format!("const M = [[1, 2, 3], [4, 5, 6]]; solve {items}")));
    assert_eq!(ask("dot(M, [1, 0, 10]), dot([1, 10], M), dot(M, M)"), "31 64 41 52 63 91");
    assert_eq!(ask("average(M), alldifferent([[1, 2], [2, 3]])"), "3.5 false");
    assert_eq!(ask("npv([0, 1], [2, 4]), sign([-2, 3]), erlang_b([1, 3], 1)"), "6 4 -1 1 0.5 0.75");
    assert_eq!(ask("brackets([10, 30], [0, 20], [0.1, 0.5]), interpolate([1, 2], [0, 4], [0, 8])"), "1 7 2 4");
    for wrong in
        ["dot([[1, 2, 3], [4, 5, 6]], [1, 2])", "interpolate(1, [1, 2], [1, 2, 3])", "pv([0, 1], [1, 2, 3], 1)"]
    {
        assert!(Session::new().run(&format!("solve {wrong}")).is_err(), "{wrong}");
    }
}
