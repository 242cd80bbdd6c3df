//! Programmes of some size: their plans, gaps and conflicts, against dynamic programming, duality and brute force.

use std::time::Duration;

use crate::equations_common::{Dice, ask, assert_near, is_proved, numbers, proved, session};
use suppose::{Answer, Guarantee, Status};

fn value(answer: &Answer) -> f64 {
    numbers(answer)[0][0]
}

/// The number that a note gives as proved.
fn bound(answer: &Answer) -> f64 {
    let notes = answer.notes().join(" ");
    let rest = notes.split_once(" than ").unwrap_or_else(|| panic!("{answer}")).1;
    rest.split(' ').next().unwrap().trim_end_matches('.').parse().unwrap()
}

#[test]
fn an_optimum_shows_the_variables_that_bear_on_it() {
    let model = "var desks, stools in [0, inf]; var value in bool; var other; other^2 = 2; input rate = 3
        wood = 4 * desks + stools; relation wood <= 24, desks + stools <= 9 + 3 * value";
    let answer = ask(model, "maximize rate * desks + stools");
    assert_eq!(answer.columns(), ["value", "desks", "stools", "var value"]);
    assert_eq!((numbers(&answer), answer.guarantee()), (vec![vec![20.0, 4.0, 8.0, 1.0]], Guarantee::Exact));
    assert_eq!(ask(model, "maximize desks show wood").columns(), ["value", "wood"]);
    assert_eq!(ask(model, "maximize rate + desks via rate in [0, 1]").columns(), ["value", "rate"]);
}

#[test]
fn a_long_plan_prints_what_is_not_zero() {
    let answer = ask("var x[1..40] in 0..5; relation sum(x) >= 7", "minimize sum((100 - i) * x[i] for i in 1..40)");
    let text = answer.to_string();
    assert!(answer.columns().len() == 41 && text.contains("x[39] = 2\nx[40] = 5\nThe other variables are 0"), "{text}");
}

/// Small costs tie, so the optima are a wide face, of which a vertex is wanted.
#[test]
fn a_large_assignment_is_whole_and_has_the_value_of_its_dual() {
    let mut dice = Dice::new(5);
    let costs: Vec<Vec<i64>> = (0..52).map(|_| (0..52).map(|_| 1000 * dice.whole(1, 30)).collect()).collect();
    let model = format!(
        "const c = {costs:?}; var x[1..52, 1..52] in [0, inf]; var u[1..52], v[1..52]
         for i in 1..52 {{ relation sum(x[i]) == 1, sum(x[j, i] for j in 1..52) == 1 }}"
    );
    let answer = ask(&model, "minimize sum(c * x)");
    assert!(is_proved(&answer) && numbers(&answer)[0][1..].iter().all(|&x| x == 0.0 || x == 1.0), "{answer}");
    let dual = "maximize sum(u) + sum(v) given u[i] + v[j] <= c[i, j] for i in 1..52 for j in 1..52";
    assert_eq!(proved(&model, dual), [[value(&answer)]]);
}

#[test]
fn many_absolute_errors_are_least_at_the_median_and_the_worst_at_the_middle() {
    let mut dice = Dice::new(4);
    let mut sales: Vec<f64> = (0..151).map(|_| dice.real(0, 5_000_000)).collect();
    let model = format!("const sales = {sales:?}; var level; for i in 1..151 {{ miss[i] = abs(sales[i] - level) }}");
    sales.sort_by(f64::total_cmp);
    assert_near(&proved(&model, "minimize sum(miss) show level")[0][1..], &[sales[75]], 1e-12);
    let middle = (sales[0] + sales[150]) / 2.0;
    let worst = proved(&model, "minimize max(miss) show level, min(miss)");
    let nearest = sales.iter().map(|own| (own - middle).abs()).fold(f64::INFINITY, f64::min);
    assert_near(&worst[0], &[sales[150] - middle, middle, nearest], 1e-9);
}

/// Products with setups and stocks, and the least cost by Wagner and Whitin's recurrence.
fn lots(seed: u64, products: usize, weeks: usize) -> (String, f64) {
    let (mut dice, mut model, mut total) = (Dice::new(seed), String::new(), 0);
    for p in 1..=products {
        let (setup, demand): (_, Vec<i64>) = (dice.whole(200, 900), (0..weeks).map(|_| dice.whole(0, 150)).collect());
        let mut least = vec![0];
        for end in 1..=weeks {
            let holding = |start: usize| (start..end).map(|week| 2 * (week - start) as i64 * demand[week]).sum::<i64>();
            let run = |start: usize| if demand[start..end].iter().all(|&own| own == 0) { 0 } else { setup };
            least.push((0..end).map(|start| least[start] + run(start) + holding(start)).min().unwrap());
        }
        total += least[weeks];
        model += &format!(
            "const d{p} = {demand:?}; var make[{p}, 1..{weeks}] in [0, 5000]; stock[{p}, 0] = 0
             for t in 1..{weeks} {{
               stock[{p}, t] = stock[{p}, t - 1] + make[{p}, t] - d{p}[t]; relation stock[{p}, t] >= 0
               cost[{p}, t] = (if make[{p}, t] > 0 then {setup} else 0) + 2 * stock[{p}, t]
             }}\n"
        );
    }
    (model, total as f64)
}

#[test]
fn lot_sizes_are_those_of_dynamic_programming() {
    for seed in 0..3 {
        let (model, least) = lots(seed, 3, 14);
        for using in ["", "using microlp"].into_iter().take(1 + usize::from(cfg!(feature = "highs"))) {
            assert_near(&proved(&model, &format!("minimize sum(cost) {using}"))[0], &[least], 1e-9);
        }
    }
}

#[test]
fn within_stops_at_a_gap_that_is_true() {
    let (model, least) = lots(7, 3, 14);
    let answer = ask(&model, "minimize sum(cost) within 90% using microlp");
    assert_eq!((answer.status(), answer.guarantee()), (Status::Ok, Guarantee::Numeric), "{answer}");
    let (value, bound) = (value(&answer), bound(&answer));
    assert!(bound <= least && least <= value && value <= 1.9 * bound, "{least}\n{answer}");
    assert_eq!(proved("var within in [1, 3]", "maximize within within 5%"), [[3.0]]);
}

#[test]
fn jobs_are_levelled_as_trying_every_start_would() {
    for seed in 0..6 {
        let mut dice = Dice::new(seed);
        let [crews, lengths] = [9, 4].map(|most| [(); 5].map(|()| dice.whole(1, most)));
        let peak = |starts: i64| {
            let start = |job: usize| starts / 7i64.pow(job as u32) % 7;
            let runs = move |week: i64| (0..5).filter(move |&job| (0..lengths[job]).contains(&(week - start(job))));
            let fits = (0..5).all(|job| start(job) + lengths[job] <= 7);
            (0..7).map(|week| runs(week).map(|job| crews[job]).sum::<i64>()).max().filter(|_| fits)
        };
        let model = format!(
            "const crew = {crews:?}; const length = {lengths:?}; for j in 1..5 {{ var start[j] in 1..8 - length[j] }}
             for w in 1..7 {{ load[w] = sum(crew[j] * (start[j] <= w and w < start[j] + length[j]) for j in 1..5) }}"
        );
        let least = (0..7i64.pow(5)).filter_map(peak).min().unwrap();
        assert_eq!(proved(&model, "minimize max(load)"), [[least as f64]], "{model}");
    }
}

#[test]
fn a_time_limit_leaves_the_best_point_and_its_bound() {
    let mut dice = Dice::new(1);
    let mut model = "var take[1..50] in bool".to_owned();
    for measure in 1..=6 {
        let weights: Vec<i64> = (0..50).map(|_| dice.whole(0, 99)).collect();
        model += &format!("\nmiss[{measure}] = abs(sum({weights:?} * take) - {})", weights.iter().sum::<i64>() / 2);
    }
    let mut session = session(&model);
    session.set_timeout(Some(Duration::from_secs(2)));
    let answer = session.query("minimize sum(miss) show miss").unwrap();
    assert!(answer.status() == Status::Unknown && answer.notes().concat().contains("time limit"), "{answer}");
    assert!(value(&answer) == numbers(&answer)[0][1..].iter().sum::<f64>() && bound(&answer) <= value(&answer));
}

#[test]
fn a_conflict_among_many_rows_is_named_alone() {
    let model = "var ship[1..12, 1..150] in [0, inf]
        for p in 1..12 { relation sum(ship[p]) <= 2e6 }
        for m in 1..150 { relation sum(ship[p, m] for p in 1..12) >= 1e5 }
        north = sum(ship[p, m] for p in 1..12 for m in 3..4)
        relation north <= 1.5e5";
    let answer = ask(model, "minimize sum(ship)");
    let note = &answer.notes()[0];
    let counts = [">= 1e5", "north = ", "north <= ", "<= 2e6"].map(|row| note.matches(row).count());
    assert_eq!((answer.status(), counts), (Status::None, [2, 1, 1, 0]), "{note}");
}

#[test]
fn highs_is_used_or_said_to_be_missing() {
    let answer = session(&lots(1, 3, 14).0).query("minimize sum(cost) using highs");
    match cfg!(feature = "highs") {
        true => assert_eq!(answer.unwrap().method(), "mixed-integer programme, by HiGHS"),
        false => assert!(answer.unwrap_err().report().contains("--features highs")),
    }
}
