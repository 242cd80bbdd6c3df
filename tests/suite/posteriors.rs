//! Posteriors by Hamiltonian Monte Carlo, against closed forms, quadrature and simulation from the prior.

use crate::common::last;
use suppose::{Answer, Guarantee, Session, Status};

const CHAINS: &str = "using nuts draws 2000 seed 1";

fn column(answer: &Answer, name: &str) -> Vec<f64> {
    let at = answer.columns().iter().position(|own| own == name).unwrap_or_else(|| panic!("{answer}"));
    answer.rows().map(|row| row[at].as_number().unwrap()).collect()
}

/// Each value is within about four standard errors of the truth, by its own interval.
#[track_caller]
fn assert_covers(script: &str, truths: &[f64]) {
    let answer = last(script);
    assert!(answer.status() == Status::Ok && answer.method() == "Hamiltonian Monte Carlo", "{answer}");
    let [values, los, his] = ["value", "lo", "hi"].map(|name| column(&answer, name));
    assert_eq!(values.len(), truths.len());
    let is_near = (0..values.len()).all(|at| (values[at] - truths[at]).abs() <= his[at] - los[at]);
    assert!(is_near, "wanted {truths:?}\n{answer}");
}

/// The mean of `f` under an unnormalised density, by the midpoint rule.
fn expect([lo, hi]: [f64; 2], density: impl Fn(f64) -> f64, f: impl Fn(f64) -> f64) -> f64 {
    let points = (0..4000).map(|at| lo + (hi - lo) * (f64::from(at) + 0.5) / 4000.0);
    points.clone().map(|x| density(x) * f(x)).sum::<f64>() / points.map(density).sum::<f64>()
}

fn normal(x: f64, mean: f64, sd: f64) -> f64 {
    (-((x - mean) / sd).powi(2) / 2.0).exp() / sd
}

fn observed(law: &str, values: &[f64]) -> String {
    format!("const seen = {values:?}\nfor i in 1..{} {{ y[i] ~ {law}; relation y[i] == seen[i] }}\n", values.len())
}

#[test]
fn conjugate_models_have_their_closed_forms() {
    let counts = observed("poisson(r)", &[3.0, 0.0, 7.0, 4.0, 4.0, 2.0, 5.0, 1.0]);
    let script = format!("r ~ gamma(shape: 2, scale: 0.5); next ~ poisson(2 * r)\n{counts}mean r, r^2, next {CHAINS}");
    assert_covers(&script, &[2.8, 2.8 * 2.9, 5.6]);
    assert_covers(&format!("p ~ beta(0.5, 0.5); k ~ binomial(40, p); mean p given k == 0 {CHAINS}"), &[0.5 / 41.0]);
}

#[test]
fn chains_take_over_where_weighting_fails_at_any_scale() {
    for unit in [1e-6, 1e7] {
        let values = [4.1, 5.2, 3.9, 4.8, 5.5, 4.4, 5.0, 4.6, 4.2, 5.3].map(|x| x * unit);
        let priors = format!("m ~ normal(0, {0}); s ~ uniform(0, {0})\n", 1000.0 * unit);
        let script = format!("{priors}{}mean m, s^2 seed 1", observed("normal(m, s)", &values));
        assert_covers(&script, &[4.7 * unit, 2.7 / 6.0 * unit * unit]);
    }
    let easy = last("p ~ uniform(0, 1); k ~ binomial(4, p); x ~ lognormal(p, 1); mean p given k == 1, x == 2 seed 1");
    assert_eq!(easy.method(), "forward sampling");
}

#[test]
fn inequalities_become_ends() {
    let shares = "a ~ uniform(0, 1); b ~ uniform(0, 1); c ~ uniform(0, 1)";
    assert_covers(&format!("{shares}; mean a, b, c given a < b, b < c {CHAINS}"), &[0.25, 0.5, 0.75]);
    assert_covers(&format!("{shares}; mean a, b given 1000 * a + 2000 * b < 1 {CHAINS}"), &[1.0 / 3e3, 1.0 / 6e3]);
    // A circle is a wall, and no end.
    assert_covers(&format!("{shares}; mean a^2 + b^2 given a^2 + b^2 < 1 using nuts seed 1"), &[0.5]);
}

#[test]
fn modes_get_their_shares() {
    let density = |x: f64| normal(x, 1.0, 3.0) * normal(9.0, x * x, 0.01);
    let share = expect([2.9, 3.1], |_| 1.0, density) / expect([2.9, 3.1], |_| 1.0, |x| density(x) + density(-x));
    assert_covers(&format!("x ~ normal(1, 3); y ~ normal(x^2, 0.01); prob x > 0 given y == 9 {CHAINS}"), &[share]);
}

#[test]
fn too_many_modes_are_unknown() {
    let answer = last(&format!("x ~ uniform(0, 200); y ~ normal(sin(x), 0.001); mean x given y == 0.5 {CHAINS}"));
    assert!(answer.status() == Status::Unknown && answer.notes()[0].contains("disagree about `x`"), "{answer}");
}

#[test]
fn a_rare_region_in_two_pieces_is_not_taken_for_one() {
    for seed in 1..4 {
        let answer = last(&format!("x ~ normal(0, 1); prob x > 0 given abs(x) > 3.6 using nuts seed {seed}"));
        assert!(answer.status() == Status::Unknown, "{answer}");
    }
}

#[test]
fn signs_that_the_query_does_not_read_may_differ() {
    let density = |s: f64| normal(s, 0.0, 3.0) * normal(2.0, s, 0.1);
    let model = "for i in 1..4 { raw[i] ~ normal(0, 3); s[i] = abs(raw[i]) }\n";
    let script = format!("{model}{}mean s[1] {CHAINS}", observed("normal(s[i], 0.1)", &[2.0; 4]));
    assert_covers(&script, &[expect([0.0, 4.0], density, |s| s)]);
}

#[test]
fn a_law_in_the_wrong_units_gets_a_warning() {
    let answer = last(&format!("m ~ normal(0, 10)\n{}mean m {CHAINS}", observed("normal(m, 5)", &[900.0, 910.0])));
    assert!(answer.notes().iter().any(|note| note.contains("far outside `m ~ normal(0, 10)`")), "{answer}");
}

/// Enough rows for columns, with a recurrence, a gather by group and branches, whose posterior quadrature can give.
#[test]
fn many_rows_give_the_same_density_as_a_loop() {
    let outcomes: Vec<f64> = (0..24).map(|i| f64::from(i * 7 % 5 < 3)).collect();
    let density = |b: f64| {
        let (mut level, mut density) = (0.0, normal(b, 0.0, 2.0));
        for (i, &y) in (1..).zip(&outcomes) {
            level = 0.5 * level + b * f64::from(i % 3);
            let p = 1.0 / (1.0 + (-level).exp());
            density *= if y == 1.0 { p } else { 1.0 - p };
        }
        density
    };
    let model = "b ~ normal(0, 2); level[0] = 0; for i in 1..24 { level[i] = 0.5 * level[i-1] + b * mod(i, 3) }\n";
    let script = format!("{model}{}mean b, b^2 {CHAINS}", observed("bernoulli(sigmoid(level[i]))", &outcomes));
    assert_covers(&script, &[expect([-3.0, 3.0], density, |b| b), expect([-3.0, 3.0], density, |b| b * b)]);
}

#[test]
fn a_funnel_is_entered_whether_the_groups_are_known_well_or_not() {
    let values = [0.3, -1.1, 0.8, 1.9, -0.4, 0.2];
    for noise in [2.0, 0.02] {
        let density = |t: f64| {
            normal(t, 0.0, 2.0) * values.iter().map(|&y| normal(y, 0.0, t.exp().hypot(noise))).product::<f64>()
        };
        let model = "t ~ normal(0, 2); for i in 1..6 { g[i] ~ normal(0, exp(t)) }";
        let script = format!("{model}\n{}mean t, t^2 {CHAINS}", observed(&format!("normal(g[i], {noise})"), &values));
        assert_covers(&script, &[expect([-12.0, 6.0], density, |t| t), expect([-12.0, 6.0], density, |t| t * t)]);
    }
}

#[test]
fn a_hidden_chain_is_summed_out_and_can_be_asked_about() {
    let values = [0.1, 0.4, 2.2, 1.7, 0.9, 2.5];
    let weight = |m: f64, path: u32| {
        let high = |t: usize| path >> t & 1;
        let moves: f64 = (1..6).map(|t| if high(t) == high(t - 1) { 0.8 } else { 0.2 }).product();
        moves * (0..6).map(|t| normal(values[t], m * f64::from(high(t)), 0.7)).product::<f64>()
    };
    let all = |m: f64, mask: u32| (0..64).filter(|path| path & mask == mask).map(|path| weight(m, path)).sum::<f64>();
    let mean = |f: &dyn Fn(f64) -> f64| expect([0.0, 4.0], |m| all(m, 0), f);
    let model = "m ~ uniform(0, 4); high[1] ~ bernoulli(0.5)
        for t in 2..6 { high[t] ~ bernoulli(if high[t-1] then 0.8 else 0.2) }\n";
    let evidence = observed("normal(if high[i] then m else 0, 0.7)", &values);
    let truths = [mean(&|m| m), mean(&|m| all(m, 16) / all(m, 0)), mean(&|m| all(m, 18) / all(m, 0))];
    assert_covers(&format!("{model}{evidence}mean m, high[5], high[2] and high[5] {CHAINS}"), &truths);
}

#[test]
fn a_flow_is_calibrated() {
    let values = [7.6, 5.3, 4.2];
    let density = |k: f64| (0..3).map(|at| normal(values[at], 10.0 * (-k * (at + 1) as f64).exp(), 0.3)).product();
    let model = format!("k ~ uniform(0, 1); state x = 10; x' = -k * x\n{}", observed("normal(x at i, 0.3)", &values));
    let truths = [expect([0.0, 1.0], density, |k| k), expect([0.0, 1.0], density, |k| 10.0 * (-4.0 * k).exp())];
    assert_covers(&format!("{model}mean k, (x at 4) {CHAINS}"), &truths);
}

#[test]
fn a_goal_is_met_on_the_draws_that_the_statistic_has() {
    let model = format!("input stock = 1; r ~ gamma(shape: 2, scale: 5)\n{}", observed("poisson(r)", &[9.0, 12.0]));
    let goal = last(&format!("{model}goal mean(r * stock) = 100 via stock {CHAINS}"));
    let mean = last(&format!("{model}mean r {CHAINS}"));
    assert!((goal.number("stock").unwrap() * mean.number("value").unwrap() - 100.0).abs() < 1e-3, "{goal}{mean}");
}

#[test]
fn threads_change_no_draw() {
    let script = "x ~ normal(0, 1); y ~ lognormal(x, 0.1); sample 5 of x given y == 2 using nuts seed 3";
    let [one, many] =
        ["1", "3"].map(|threads| crate::common::run(".".as_ref(), &["run", "-", "--threads", threads], script));
    assert!(one.out == many.out && one.out.contains("Hamiltonian"), "{}{}", one.out, one.err);
}

#[test]
fn what_has_no_density_is_refused_with_a_reason() {
    let error =
        Session::new().run("p ~ beta(2, 2); n ~ poisson(9); k ~ binomial(n, p); mean p given k == 3 using nuts");
    assert_eq!(error.unwrap_err().message(), "`n` has endlessly many values");
    let answer = last("x ~ normal(0, 1); mean x given x^2 < -1 seed 1");
    assert_eq!((answer.status(), answer.guarantee()), (Status::Unknown, Guarantee::Estimate));
}

/// If the truth is drawn from the prior and the data from the truth, its rank in the posterior is uniform.
#[test]
fn ranks_are_uniform() {
    const ROUNDS: usize = 30;
    let model = "m ~ normal(0, 3); s ~ lognormal(0, 0.7)\n";
    let worlds = last(&format!("{model}for i in 1..4 {{ y[i] ~ normal(m, s) }}\nsample {ROUNDS} of m, s, y seed 5"));
    let mut ranks = [Vec::new(), Vec::new()];
    for row in worlds.rows() {
        let row: Vec<f64> = row.iter().map(|cell| cell.as_number().unwrap()).collect();
        let evidence = observed("normal(m, s)", &row[row.len() - 4..]);
        let [m, s] = [row[row.len() - 6], row[row.len() - 5]];
        let answer = last(&format!("{model}{evidence}prob m < {m}, s < {s} {CHAINS}"));
        ranks.iter_mut().zip(column(&answer, "value")).for_each(|(ranks, rank)| ranks.push(rank));
    }
    for mut ranks in ranks {
        ranks.sort_by(f64::total_cmp);
        let gaps = ranks.iter().enumerate().map(|(at, rank)| (rank - (at as f64 + 0.5) / ROUNDS as f64).abs());
        // Kolmogorov's limit at 1%.
        assert!(gaps.fold(0.0, f64::max) < 1.63 / (ROUNDS as f64).sqrt(), "{ranks:?}");
    }
}

#[test]
fn censored_lives_count_by_their_tails() {
    let folder = crate::common::folder(&[("lives.csv", b"hours,failed\n12,1\n30,0\n7,1\n45,0\n21,1\n")]);
    let lives = "data \"lives.csv\"
        for i in 1..5 { life[i] ~ exponential(rate: r) }
        for i in 1..5 { relation if failed[i] == 1 then life[i] == hours[i] else life[i] > hours[i] }\n";
    let ask = |script: String| crate::common::session_in(folder.path()).run(&script).unwrap().pop().unwrap();
    let fitted = ask(format!("input r in [0, 1] = 0.1\n{lives}fit r"));
    assert!((fitted.number("r").unwrap() - 3.0 / 115.0).abs() < 1e-7, "{fitted}");
    // A life that is asked about is not integrated out.
    let means = ask(format!("r ~ gamma(shape: 2, scale: 0.2)\n{lives}mean r, life[2] {CHAINS}"));
    let found = column(&means, "value");
    assert!((found[0] * 120.0 / 5.0 - 1.0).abs() < 0.05 && (found[1] / 60.0 - 1.0).abs() < 0.1, "{means}");
}

#[test]
fn a_likelihood_of_bounds_is_exact() {
    let poisson = |counts: std::ops::Range<i32>| -> f64 {
        counts.map(|n| (-3f64).exp() * (1..=n).map(|k| 3.0 / f64::from(k)).product::<f64>()).sum()
    };
    let cases = [
        ("x ~ exponential(rate: 2); loglik given 1 < x < 1.5", (-2f64).exp() - (-3f64).exp()),
        ("x ~ weibull(scale: 2, shape: 3); loglik given x <= 1", 1.0 - (-0.125f64).exp()),
        ("n ~ poisson(3); loglik given 2 <= n < 5", poisson(2..5)),
        ("n ~ poisson(3); loglik given 2 < n <= 5", poisson(3..6)),
    ];
    for (script, chance) in cases {
        let answer = last(script);
        let found = answer.rows().next().unwrap()[0].as_number().unwrap();
        assert!(answer.guarantee() == Guarantee::Exact && (found - chance.ln()).abs() < 1e-9, "{script}\n{answer}");
    }
}

#[test]
fn a_rate_is_learnt_from_a_log() {
    let folder = crate::common::folder(&[("calls.csv", b"time,token\n0.7,call\n1.9,call\n2.4,call\n4.1,call\n")]);
    let model = "r ~ gamma(shape: 2, scale: 1); state n in 0..1 = 0; event ring rate r do n := 1 - n emit call";
    let ask = |query: &str| {
        let script = format!("{model}\n{query} given trace \"calls.csv\" until 5 step 0.01 draws 300 seed 1");
        crate::common::session_in(folder.path()).run(&script).unwrap().pop().unwrap()
    };
    // The posterior is a gamma law of shape 6 and rate 6.
    let rate = ask("summary r");
    let [mean, sd] = ["mean", "sd"].map(|name| rate.number(name).unwrap());
    assert!((mean - 1.0).abs() < 0.02 && (sd - 6f64.sqrt().recip()).abs() < 0.02, "{rate}");
    let odd = ask("prob n == 1 at 5.5");
    assert!((odd.number("value").unwrap() - (1.0 - (6f64 / 7.0).powi(6)) / 2.0).abs() < 0.1, "{odd}");
}
