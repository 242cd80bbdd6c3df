//! Linear and mixed-integer programmes whose answers rounding could falsify.

use std::time::Duration;

use crate::equations_common::{Dice, ask, assert_near, is_proved, numbers, proved, session};
use dashu_ratio::RBig;
use suppose::{Answer, Guarantee, Status};

fn says(answer: &Answer, words: &str) -> bool {
    answer.notes().concat().contains(words)
}

#[track_caller]
fn assert_infeasible(model: &str, query: &str) {
    let answer = ask(model, query);
    assert!(answer.status() == Status::None && !says(&answer, "unbounded"), "{model}\n{query}\n{answer}");
}

#[test]
fn a_single_feasible_point_is_found() {
    // The first row forces stock to its cap and waste to 0, and then the second leaves room for 700 crates exactly.
    let model = "var waste in [0, inf]; var stock in [0, 9000]; var crates in 0..9000
        relation 310 * stock - 0.0007 * waste == 1302000, 0.0007 * crates - 310 * waste <= 0.49, stock <= 4200";
    assert_eq!(proved(model, "maximize crates - waste")[0], [700.0]);
}

#[test]
fn a_small_cost_counts_beside_a_large_one() {
    let model = "var plant in [0, 1e7]; var hours in [0, 8]; var hire in bool; relation hours + 8 * hire >= 2";
    assert_eq!(proved(model, "minimize 1e6 * plant + hours")[0], [0.0]);
    assert_eq!(proved(model, "bounds 1e6 * plant + hours")[0][1..], [0.0, 1e13 + 8.0]);
    let wide = "var gold in [0, 1e12]; var salt in [0, 1]; relation 1e7 * gold + 5 * salt == 2";
    assert_eq!(proved(wide, "maximize gold + salt")[0], [0.4]);
}

#[test]
fn a_tiny_conflict_is_not_taken_for_a_ray() {
    let model = "var free in [0, inf]; var dose in [0, 1]; var bulk in [0, 1e6]
        relation dose / 500 + 1e8 * bulk <= 0, 1e6 * dose <= -1e-6";
    assert_infeasible(model, "maximize free");
}

#[test]
fn lines_that_are_nearly_parallel_meet_where_their_decimals_say() {
    let model = "var x, y; relation x >= 0, x - y <= 1, y <= (1 - 1e-13) * x";
    assert_eq!(proved(model, "maximize x")[0], [1e13]);
}

#[test]
fn a_jump_is_not_passed_by_rounding() {
    let model = "input x in [-9, 9] = 0";
    assert_eq!(proved(model, "maximize floor(x + 7) via x given x < 2")[0][0], 8.0);
    assert_eq!(proved(model, "minimize ceil(x / 10) via x given x > 0")[0][0], 1.0);
    assert_infeasible(model, "maximize x via x given x > 0.3, x <= 0.1 + 0.2");
    assert_infeasible("grant = if means < 900 then 100 else 0; means = 800 + grant", "minimize means");
}

#[test]
fn an_optimum_is_said_to_be_unreached_only_if_no_piece_reaches_it() {
    let model = "input x in [0, 9] = 0";
    for (query, value, is_reached) in [
        ("minimize floor(x) via x given x > 3", 3.0, true),
        ("minimize (if x < 6 then x else 2) via x given x > 2", 2.0, true),
        ("minimize (if x < 6 then x else 2.000001) via x given x > 2", 2.0, false),
        ("maximize mod(x, 0.7) via x", 0.7, false),
    ] {
        let answer = ask(model, query);
        assert!(is_proved(&answer) && says(&answer, "never reaches") != is_reached, "{query}\n{answer}");
        assert_near(&numbers(&answer)[0][..1], &[value], 1e-8);
    }
}

#[test]
fn large_whole_numbers_are_right_to_the_unit() {
    let model = "var m, n in 0..inf";
    assert_eq!(proved(model, "maximize m given 7 * m <= 1e15 + 3")[0], [142_857_142_857_143.0]);
    assert_infeasible(model, "maximize m given 0.3 * m - 0.3 * n >= 0.1, 0.3 * m - 0.3 * n <= 0.2");
    assert!(says(&ask(model, "maximize m given 6 * m - 10 * n == 2"), "unbounded"));
}

#[test]
fn numbers_that_were_rounded_make_no_conflict() {
    // The three balances say only two things, but for the rounding of the shares.
    let model = "total = exp(1) + exp(2) + exp(3); for i in 1..3 { share[i] = exp(i) / total }
        var p[1..3] in [0, 1]; for i in 1..3 { relation p[i] >= share[i] * sum(p) }; relation sum(p) >= 0.5";
    let answer = ask(model, "maximize p[1]");
    assert_near(&numbers(&answer)[0][..1], &[(-2f64).exp()], 1e-9);
}

#[test]
fn a_small_difference_of_large_decimals_is_exact() {
    let prices = "input price = 2500.02; input cost = 2500; var units in 0..999; var kilos in [0, 50]";
    for margin in ["margin = price - cost", "gap = cost - price; margin = -gap", "const margin = 2500.02 - 2500"] {
        let model = format!("{prices}; {margin}");
        assert_eq!(numbers(&ask(&model, "minimize units given margin * units >= 1")), [[50.0; 2]], "{margin}");
        assert_eq!(numbers(&ask(&model, "minimize kilos given margin * kilos >= 1")), [[50.0; 2]], "{margin}");
    }
}

/// A plane `a x + b y <= c`.
type Plane = [RBig; 3];

/// The least of `p x + q y` over a bounded polygon, from every crossing of two of its sides.
fn least_at_corners(planes: &[Plane], p: &RBig, q: &RBig) -> Option<RBig> {
    let pairs = planes.iter().enumerate().flat_map(|(at, first)| planes[..at].iter().map(move |other| (first, other)));
    let corners = pairs.filter_map(|([a, b, c], [d, e, f])| {
        let determinant = Some(a * e - b * d).filter(|determinant| !determinant.is_zero())?;
        Some(((c * e - b * f) / &determinant, (a * f - c * d) / determinant))
    });
    corners.filter(|(x, y)| planes.iter().all(|[a, b, c]| a * x + b * y <= *c)).map(|(x, y)| p * x + q * y).min()
}

/// A digit times a power of ten that is often far from 1, as text and as a fraction.
fn uneven(dice: &mut Dice, least: i64) -> (String, RBig) {
    let (digit, power) = (dice.whole(least, 9), dice.whole(-7, 7) * dice.whole(0, 1));
    (format!("({digit}e{power})"), RBig::from(digit) * RBig::from(10).pow(power as isize))
}

#[test]
fn uneven_programmes_agree_with_their_corners_in_fractions() {
    let (cases, mut feasible) = (300, 0);
    for seed in 0..cases {
        let mut dice = Dice::new(seed);
        let [width, height] = [(); 2].map(|()| uneven(&mut dice, 1));
        let mut model = format!("var x in [0, {}]; var y in [0, {}]; var n in 0..3", width.0, height.0);
        let mut rows = Vec::new();
        for _ in 0..dice.whole(1, 3) {
            let ([a, b, k, c], sense) = ([(); 4].map(|()| uneven(&mut dice, -9)), dice.pick(&["<=", "<=", "=="]));
            model += &format!("\nrelation {} * x + {} * y + {} * n {sense} {}", a.0, b.0, k.0, c.0);
            let row = [a.1, b.1, k.1, c.1];
            rows.extend((sense == "==").then(|| row.clone().map(|by| -by)));
            rows.push(row);
        }
        let [p, q, r] = [(); 3].map(|()| uneven(&mut dice, -9));
        let least = (0..=3).map(RBig::from).filter_map(|n| {
            let side = |a: i32, b: i32, c: &RBig| [a.into(), b.into(), c.clone()];
            let mut planes = vec![side(1, 0, &width.1), side(0, 1, &height.1)];
            planes.extend([side(-1, 0, &RBig::ZERO), side(0, -1, &RBig::ZERO)]);
            planes.extend(rows.iter().map(|[a, b, k, c]| [a.clone(), b.clone(), c - k * &n]));
            Some(least_at_corners(&planes, &p.1, &q.1)? + &r.1 * n)
        });
        model += &format!("\ncost = {} * x + {} * y + {} * n", p.0, q.0, r.0);
        let Some(least) = least.min().map(|least| least.to_f64().value()) else {
            assert_infeasible(&model, "minimize cost");
            continue;
        };
        let found = proved(&model, "minimize cost").concat();
        assert!(
            found.len() == 1 && (found[0] - least).abs() <= 1e-8 * least.abs(),
            "{model}\n{found:?} is not {least}"
        );
        feasible += 1;
    }
    assert!((cases / 5..cases * 4 / 5).contains(&feasible), "{feasible} had a solution");
}

/// The two players of a matrix game can secure the same value.
#[test]
fn a_dense_programme_has_the_optimum_of_its_dual() {
    let mut dice = Dice::new(2);
    let mut row = || (0..90).map(|_| dice.whole(1, 999_999) as f64 / 1e4).collect::<Vec<f64>>();
    let payoffs: Vec<Vec<f64>> = (0..90).map(|_| row()).collect();
    let model = |rows: &str| format!("const A = {payoffs:?}; var x[1..90] in [0, inf]; for i in 1..90 {{ {rows} }}");
    let most = proved(&model("relation sum(A[i, j] * x[j] for j in 1..90) <= 1000"), "maximize sum(x)");
    let least = proved(&model("relation sum(A[j, i] * x[j] for j in 1..90) >= 1000"), "minimize sum(x)");
    assert_near(&most[0], &least[0], 1e-9);
}

/// It is large enough for the solver to get a thread, and many plans tie.
#[test]
fn a_large_knapsack_has_the_same_best_plan_whatever_the_time_limit() {
    let mut dice = Dice::new(3);
    let [weights, worths] = [(); 2].map(|()| (0..800).map(|_| dice.whole(5, 40) as usize).collect::<Vec<_>>());
    let mut best = [0; 4002];
    for (&weight, &worth) in weights.iter().zip(&worths) {
        (weight..=4001).rev().for_each(|room| best[room] = best[room].max(best[room - weight] + worth));
    }
    let model = format!("input take[1..800] in bool = false; relation sum({weights:?} * take) <= 4001");
    let query = format!("maximize sum({worths:?} * take) via take");
    let (plan, mut limited) = (proved(&model, &query), session(&model));
    limited.set_timeout(Some(Duration::from_secs(3600)));
    assert_eq!(plan[0][0], best[4001] as f64);
    assert_eq!(numbers(&limited.query(&query).unwrap()), plan);
}

/// Subsets that must each weigh half of the whole, in several measures at once. Branching gains little on these.
fn market_split(items: usize) -> String {
    let mut dice = Dice::new(1);
    let mut model = format!("var take[1..{items}] in bool");
    for measure in 1..=5 {
        let weights: Vec<i64> = (0..items).map(|_| dice.whole(0, 99)).collect();
        model += &format!("\nmiss[{measure}] = abs(sum({weights:?} * take) - {})", weights.iter().sum::<i64>() / 2);
    }
    model
}

#[test]
fn a_long_search_ends_at_the_time_limit() {
    let mut session = session(&market_split(400));
    session.set_timeout(Some(Duration::from_millis(50)));
    let answer = session.query("minimize sum(miss)").unwrap();
    assert!(answer.guarantee() != Guarantee::Exact && says(&answer, "time limit"), "{answer}");
}
