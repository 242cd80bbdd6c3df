//! Each kind of result, laid out as a table. No engine runs here.

use std::sync::Arc;

use super::*;
use crate::Session;
use crate::base::budget::{Budget, Limits};
use crate::base::source::Source;
use crate::expr::Bits;
use crate::numeric::moments::Estimate;
use crate::syntax::ast::Statement;

const STATIC: &str = "input a = 1; input n in 0..9 = 2; var c in {red, green}; var ok in bool; y = a * n";
const TIMED: &str = "state k in 0..9 = 0; event up when k < 9 rate 1 do k := k + 1";
const NAN: f64 = f64::NAN;

fn answer(model: &str, query: &str, data: Data) -> Answer {
    let (mut session, budget) = (Session::new(), Budget::start(&Limits::default()));
    session.run(model).unwrap();
    let Some(Statement::Ask(query)) = session.parse(&Source::inline("test", query)).unwrap().pop() else {
        panic!("`{query}` is no query")
    };
    let question = session.question(&Arc::from(query), &budget).unwrap();
    Answer::new(&question, Finding::ok(Guarantee::Exact, "test", data), &budget).unwrap()
}

/// The columns, and then each row, with bars between them.
fn shown(answer: &Answer) -> String {
    let rows = answer.rows().map(|row| row.iter().map(Value::to_string).collect::<Vec<_>>().join(" "));
    [answer.columns().join(" ")].into_iter().chain(rows).collect::<Vec<_>>().join(" | ")
}

fn table(model: &str, query: &str, data: Data) -> String {
    shown(&answer(model, query, data))
}

fn solutions(items: &[&[f64]]) -> Data {
    Data::Solutions(items.iter().map(|items| Solution::of_items(items.to_vec())).collect())
}

fn draws(values: impl IntoIterator<Item = f64>) -> Data {
    let mut draws = Draws::default();
    values.into_iter().for_each(|x| draws.push(&[x]));
    Data::Draws(draws)
}

fn mean(value: f64) -> Data {
    Data::Estimates(vec![Figure::new(0, 0, Estimate::around(value, 1.0))])
}

#[test]
fn a_value_takes_its_items_kind() {
    let answer = answer(STATIC, "solve c, ok, n, a show y", solutions(&[&[1.0, 1.0, 2.0, 2.0, NAN]]));
    assert_eq!(answer.table(), [["green".into(), true.into(), Value::Integer(2), Value::Number(2.0), Value::Null]]);
}

#[test]
fn only_a_goal_shows_the_ends_of_its_instruments() {
    let data = |objective| {
        let settings = vec![Setting { value: 1.5, ends: [NAN, 3.0] }, Setting::point(4.0)];
        Data::Solutions(vec![Solution { objective, settings, items: vec![6.0] }])
    };
    let goal = answer(STATIC, "goal y >= 6 via a, n show y", data(None));
    assert_eq!(shown(&goal), "a a.lo a.hi n n.lo n.hi y | 1.5 - 3 4 4 4 6");
    assert_eq!(goal.goal_columns(2), (vec![0, 3], vec![6]));
    assert_eq!([goal.with_ends(3), goal.with_ends(6)], [[3, 4, 5], [6; 3]]);
    assert_eq!(table(STATIC, "minimize -y via a, n show y", data(Some(-6.0))), "value a n y | -6 1.5 4 6");
}

#[test]
fn a_result_without_data_keeps_its_columns() {
    assert_eq!(table(STATIC, "bounds y", Data::Nothing), "name lo hi");
    assert_eq!(table(TIMED, "summary k at {1, 2}", Data::Nothing), "time name mean sd p5 p50 p95");
}

#[test]
fn a_list_runs_through_the_times_and_then_the_items() {
    let data = Data::Bounds(vec![[0.0, 1.0], [2.0, 3.0], [4.0, 5.0], [6.0, NAN]]);
    let expected = "time name lo hi | 7 k 0 1 | 7 -k 2 3 | 5 k 4 5 | 5 -k 6 -";
    assert_eq!(table(TIMED, "bounds k, -k at {7, 5}", data), expected);
    assert_eq!(table(TIMED, "solve k at {7, 5}", solutions(&[&[1.0], &[2.0]])), "time k | 7 1 | 5 2");
    let data = Data::Summaries(vec![[1.0, 2.0, 3.0, 4.0, 5.0].into()]);
    assert_eq!(table(TIMED, "summary k at 1", data), "name mean sd p5 p50 p95 | k 1 2 3 4 5");
}

#[test]
fn a_marginal_spells_its_states() {
    let figure = |item, state: &[f64], value| Figure {
        state: state.iter().map(|&x| Bits::new(x)).collect(),
        ..Figure::new(0, item, Estimate { value, lo: 0.25, hi: 0.75 })
    };
    let data = Data::Estimates(vec![figure(0, &[0.0], 0.5), figure(1, &[1.0, 0.0], NAN)]);
    let expected = "name state value lo hi | c red 0.5 0.25 0.75 | (c, ok) (green, false) - 0.25 0.75";
    assert_eq!(table(STATIC, "marginal c, (c, ok)", data), expected);
}

#[test]
fn results_of_single_times_are_joined_in_order() {
    let joined = |first, second| {
        let mut data = Data::Nothing;
        data.extend_in_time(0, first);
        data.extend_in_time(1, second);
        data
    };
    let query = "sample 2 of k at {7, 5}";
    assert_eq!(table(TIMED, query, draws([1.0, 2.0, 3.0, 4.0])), "time k | 7 1 | 5 2 | 7 3 | 5 4");
    assert_eq!(table(TIMED, query, joined(draws([1.0, 2.0]), draws([3.0, 4.0]))), "time k | 7 1 | 7 2 | 5 3 | 5 4");
    assert_eq!(table(TIMED, query, joined(draws([1.0, 2.0]), Data::Nothing)), "time k | 7 1 | 7 2");
    let expected = "time name value lo hi | 7 k 2 1 3 | 5 k 4 3 5";
    assert_eq!(table(TIMED, "mean k at {7, 5}", joined(mean(2.0), mean(4.0))), expected);
}

#[test]
fn a_long_sample_keeps_every_draw_in_order() {
    let answer = answer(STATIC, "sample 10000 of y", draws((0..10_000).map(f64::from)));
    assert!(answer.rows().map(|row| row[0].as_number()).eq((0..10_000).map(|at| Some(f64::from(at)))));
}

#[test]
fn paths_and_rankings_have_their_own_columns() {
    let firing = Firing { time: 0.5, event: Some("up".into()), token: None, shown: Vec::new() };
    let data = Data::Paths(vec![Path { number: 3, rank: None, firings: vec![firing] }]);
    assert_eq!(table(TIMED, "sample 3 of trace until 1", data), "draw time event token | 3 0.5 up -");
    let data = Data::Likeliest(vec![(vec![1.0], Rank { log_weight: -2.0, prob: 0.5 })]);
    assert_eq!(table(STATIC, "argmax c show ok", data), "ok log_weight prob | true -2 0.5");
}

#[test]
fn a_count_is_whole_while_a_float_holds_it_exactly() {
    let count = |count| answer(STATIC, "count", Data::Count(count)).value("value").cloned();
    assert_eq!([count(5.999_999_999), count(1e20)], [Some(Value::Integer(6)), Some(Value::Number(1e20))]);
}

#[test]
fn a_sweep_lines_up_runs_whose_columns_differ() {
    let mut sweep = Answer::bare(Finding::none("sweep", Vec::new())).sweeping(vec!["s".into()]);
    sweep.add_run(&[Value::Integer(1)], answer(STATIC, "solve y", solutions(&[&[7.0]])));
    sweep.add_run(&[Value::Integer(2)], answer(STATIC, "solve a, y", solutions(&[&[8.0, 9.0]])));
    assert_eq!(shown(&sweep), "s y a | 1 7 - | 2 9 8");
}

#[test]
fn a_note_is_found_and_withdrawn_by_its_topic() {
    let (mut first, mut second) = (Finding::none("test", vec!["a".into()]), Finding::none("test", vec!["a".into()]));
    second.note_on(Topic::Unended, "b".into());
    second.note_on(Topic::Undecided, "c".into());
    first.adopt_notes(&second);
    first.withdraw(Topic::Unended);
    assert_eq!(first.notes, ["a", "c"]);
    assert!(first.notes_on(Topic::Undecided).eq(["c"]) && first.notes_on(Topic::Unended).next().is_none());
}
