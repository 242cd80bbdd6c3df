//! Large, stiff and unbounded chains, against dense linear algebra and closed forms.

use crate::common::last;
use crate::dynamics_common::{column, covers, gives_up, near};
use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;
use suppose::{Guarantee, Session};

type Dense = Vec<Vec<f64>>;

fn value(script: &str) -> Vec<f64> {
    column(&last(script), "value")
}

/// A part that moves among `size` states at rates that span five powers of ten, and those rates.
fn random_part(name: &str, size: usize, dice: &mut Xoshiro256PlusPlus) -> (String, Dense) {
    let (mut text, mut rates) = (format!("state {name} in 0..{} = 0\n", size - 1), vec![vec![0.0; size]; size]);
    for (from, row) in rates.iter_mut().enumerate() {
        for (kind, to) in [(from + 1) % size, dice.random_range(0..size)].into_iter().enumerate() {
            let rate = f64::from(dice.random_range(1..10)) * 10f64.powi(dice.random_range(-2..3));
            text += &format!("event {name}_{from}_{kind} when {name} == {from} rate {rate} do {name} := {to}\n");
            row[to] += rate;
        }
    }
    (text, rates)
}

/// The law from state 0, by squaring the matrix of a very short step.
fn dense_law(rates: &Dense, time: f64) -> Vec<f64> {
    let (size, mut step) = (rates.len(), rates.clone());
    for (at, row) in step.iter_mut().enumerate() {
        row.iter_mut().for_each(|rate| *rate *= time * 0.5f64.powi(70));
        row[at] += 1.0 - row.iter().sum::<f64>();
    }
    for _ in 0..70 {
        let square = |row: &Vec<f64>| {
            let row: Vec<f64> = (0..size).map(|to| (0..size).map(|via| row[via] * step[via][to]).sum()).collect();
            row.iter().map(|chance| chance / row.iter().sum::<f64>()).collect()
        };
        step = step.iter().map(square).collect();
    }
    step.swap_remove(0)
}

/// Independent parts, the query for their joint law, and that law at a time.
fn random_product(seed: u64, sizes: &[usize], time: f64) -> (String, Vec<f64>) {
    let (mut dice, mut model, mut law) = (Xoshiro256PlusPlus::seed_from_u64(seed), String::new(), vec![1.0]);
    let names = &["a", "b", "c", "d", "f", "g"][..sizes.len()];
    for (name, &size) in names.iter().zip(sizes) {
        let (text, rates) = random_part(name, size, &mut dice);
        let own = dense_law(&rates, time);
        model += &text;
        law = law.iter().flat_map(|share| own.iter().map(move |own| share * own)).collect();
    }
    (format!("{model}marginal ({})", names.join(", ")), law)
}

#[test]
fn iteration_agrees_with_dense_algebra_in_every_state() {
    for seed in 0..2 {
        let (query, want) = random_product(seed, &[5, 5, 5, 4, 4, 4], 1e9);
        let answer = last(&format!("{query} at steady"));
        assert_eq!((answer.guarantee(), answer.method()), (Guarantee::Numeric, "Gauss-Seidel iteration"));
        near(&column(&answer, "value"), &want, 1e-8);
    }
}

#[test]
fn elimination_agrees_with_dense_algebra_in_every_state() {
    for (seed, sizes) in [(0, &[7, 6][..]), (1, &[9, 9, 9]), (2, &[4, 5, 3, 6]), (3, &[30, 23])] {
        let (query, want) = random_product(seed, sizes, 1e9);
        let answer = last(&format!("{query} at steady"));
        assert_eq!((answer.guarantee(), answer.method()), (Guarantee::Exact, "sparse elimination"));
        near(&column(&answer, "value"), &want, 1e-11);
    }
}

#[test]
fn implicit_steps_agree_with_dense_algebra_in_every_state() {
    for (seed, time) in [(0, 100.0), (2, 1e4), (3, 1e9)] {
        let (query, want) = random_product(seed, &[9, 9, 9], time);
        let answer = last(&format!("{query} at {time}"));
        assert_eq!((answer.guarantee(), answer.method()), (Guarantee::Numeric, "implicit Krylov steps"));
        near(&column(&answer, "value"), &want, 1e-7);
    }
}

#[test]
fn implicit_steps_keep_a_rare_failure_and_a_rare_survival() {
    let model = "state n in 0..500 = 0; state lost in 0..3 = 0
        event come when n < 500 rate 900 do n := n + 1; event go when n > 0 rate 1000 do n := n - 1
        event lose when lost < 3 rate (3 - lost) * 1e-9 do lost := lost + 1\n";
    near(&value(&format!("{model}prob lost == 3 and n == 0 at 1000")), &[0.1 * (-(-1e-6f64).exp_m1()).powi(3)], 1e-7);
    near(&value(&format!("{model}prob lost == 0 and n == 0 at 2e10")), &[0.1 * (-60f64).exp()], 1e-6);
}

#[test]
fn a_long_list_takes_draws_labels_decimals_and_instant_events() {
    let script = "pace ~ uniform(1..2); twice = 2 * pace
        state level = 0; state mode in {idle, busy, full} = idle
        room = 20 - level
        event fill when room > 0.05 after exponential(mean: 1 / twice) do level := level + 0.1
        event spill when mode == full rate 0 do level := 0
        event drain when level > 0 rate twice do level := level - 0.1, mode := busy
        event top when room < 0.05 and mode != full now do mode := full
        mean level, mode == full at steady";
    near(&value(script), &[10.0, 1.0 / 201.0], 1e-12);
}

#[test]
fn a_fault_far_down_the_list_is_an_error() {
    let queue = "state n in 0..300 = 0; event go when n > 0 rate 1 do n := n - 1\n";
    for (rest, message) in [
        ("event come rate 1 do n := n + 1", "outside its domain"),
        ("event come when n < 300 rate 200.5 - n do n := n + 1", "can be -0.5"),
        ("gap = 1 / (250 - n); event come when n < 300 rate 1 + gap^2 do n := n + 1", "undefined"),
    ] {
        let error = Session::new().run(&format!("{queue}{rest}\nmean n at steady")).unwrap_err();
        assert!(error.message().contains(message), "{rest}: {error}");
    }
}

#[test]
fn each_closed_set_has_the_chance_of_reaching_it() {
    let ruin = "state n in 0..100 = 3; state on in bool = false
        event win when 0 < n < 100 rate 1.1 do n := n + 1; event lose when 0 < n < 100 rate 1 do n := n - 1
        event start when n == 100 and not on rate 1 do on := true; event stop when on rate 3 do on := false
        prob n == 100, on at steady";
    let wins = (1.0 - 1.1f64.powi(-3)) / (1.0 - 1.1f64.powi(-100));
    assert_eq!(last(ruin).guarantee(), Guarantee::Exact);
    near(&value(ruin), &[wins, wins / 4.0], 1e-12);
}

const QUEUE: &str = "state n in 0..inf = 0; event go when n > 0 rate 1 do n := n - 1\n";

#[test]
fn an_open_queue_is_cut_where_its_tail_does_not_matter() {
    let answer = last(&format!("{QUEUE}event come rate 0.9 do n := n + 1; mean n, n > 500 at steady"));
    assert_eq!(answer.guarantee(), Guarantee::Numeric);
    near(&column(&answer, "value"), &[9.0, 0.9f64.powi(501)], 1e-10);
    near(&value(&format!("{QUEUE}event come rate 0.25 do n := n + 2; mean n at steady")), &[1.5], 1e-10);
    let tandem = "state m in 0..inf = 0; event come rate 1 do m := m + 1
        event pass when m > 0 rate 2 do m := m - 1, n := n + 1; state n in 0..inf = 0
        event go when n > 0 rate 3 do n := n - 1; mean m + n at steady";
    near(&value(tandem), &[1.5], 1e-8);
}

#[test]
fn a_chain_that_may_run_away_is_unstable() {
    for come in ["rate 1.1", "rate 1", "rate if n < 200 then 0.5 else 2", "when n > 0 or not begun rate 2"] {
        let model = format!("{QUEUE}state begun in bool = false; event come {come} do n := n + 1, begun := true");
        gives_up(&last(&format!("{model}\nmean n at steady")), "unstable");
    }
}

#[test]
fn other_delays_get_long_runs_unasked() {
    let repair = "state up in bool = true; event fail when up rate 0.1 do up := false
        event mend when not up after uniform(1, 3) do up := true; prob up at steady draws 1000 seed 1";
    covers(&last(repair), &[5.0 / 6.0]);
}

#[test]
fn memory_and_not_the_domains_decides_what_is_listed() {
    let script = "state a in 0..1e6 = 0; state b in 0..1e6 = 0
        event come when a + b < 150 rate 1 do a := a + 1; event go when a > 0 rate 1 do a := a - 1
        event enter when a + b < 150 rate 1 do b := b + 1; event leave when b > 0 rate 1 do b := b - 1
        mean a + b at 1 draws 100 seed 1";
    near(&value(&script.replace("at 1 draws 100 seed 1", "at steady")), &[100.0], 1e-10);
    let mut session = Session::new();
    session.set_memory(1_000_000);
    let answer = session.run(&script.replace("at 1 ", "at 300 ")).unwrap().pop().unwrap();
    assert!(answer.guarantee() == Guarantee::Estimate && answer.notes()[0].contains("too large"), "{answer}");
}
