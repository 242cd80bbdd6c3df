//! Dates, running totals and the other everyday functions, against plain arithmetic.

use crate::common::{cells, folder, last, session_in};
use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;
use suppose::{Answer, Guarantee, Session, Status};

fn numbers(answer: &Answer) -> Vec<f64> {
    answer.rows().flatten().map(|cell| cell.as_number().unwrap_or(f64::NAN)).collect()
}

fn assert_near(found: &[f64], expected: &[f64], about: &str) {
    let is_near = |(a, b): (&f64, &f64)| (a - b).abs() <= 1e-9 * b.abs().max(1.0);
    assert!(
        found.len() == expected.len() && found.iter().zip(expected).all(is_near),
        "{about}: {found:?} {expected:?}"
    );
}

fn month_length(year: i32, month: i32) -> i32 {
    let is_leap = year % 4 == 0 && (year % 100 != 0 || year % 400 == 0);
    [31, 28 + i32::from(is_leap), 31, 30, 31, 30, 31, 31, 30, 31, 30, 31][month as usize - 1]
}

#[test]
fn the_calendar_agrees_with_counting_days() {
    // 1 January 1600 was a Saturday.
    let (mut count, mut dates, mut expected) = (0, Vec::new(), Vec::new());
    for (year, month) in (1600..=2400).flat_map(|year| (1..=12).map(move |month| (year, month))) {
        let length = month_length(year, month);
        for day in [1, length].into_iter().filter(|_| year % 100 == 0 || (2023..=2024).contains(&year)) {
            dates.push(format!("\"{year}-{month:02}-{day:02}\""));
            let since = count + day - 1;
            let earlier = if month == 1 { month_length(year - 2, 12) } else { month_length(year - 1, month - 1) };
            expected.push([since, year, month, day, (since + 5) % 7 + 1, day.min(earlier), 0].map(f64::from));
        }
        count += length;
    }
    let script = format!(
        "input d = date([{}])
         solve d - date(1600, 1, 1), year(d), month(d), day(d), weekday(d), day(add_months(d, -13)),
           d - date(year(d), month(d), day(d))",
        dates.join(", ")
    );
    let columns: Vec<f64> = (0..7).flat_map(|column| expected.iter().map(move |row| row[column])).collect();
    assert_eq!(numbers(&last(&script)), columns);
}

#[test]
fn a_column_of_dates_settles_its_order_and_names_what_is_no_date() {
    let files =
        folder(&[("t.csv", b"paid,due,amount\n02/01/2024,2024-01-05,1\n25/02/2024,soon,10\n03/02/2024,,100\n")]);
    let mut session = session_in(files.path());
    session.run("data \"t.csv\"").unwrap();
    let answer = session.query("solve sum(amount[i] for i in 1..3 if month(paid[i]) == 2), day(due[1])").unwrap();
    assert_eq!(cells(&answer), "110 5");
    let error = session.run("for i in 1..2 { late[i] = date(due[i]) }").unwrap_err();
    assert_eq!(error.message(), "\"soon\" is not a date");
    let keyed = session_in(files.path()).run("data \"t.csv\" by paid; solve month(d) for d in paid").unwrap();
    assert_eq!(cells(&keyed[0]), "1 2 2");
    assert!(session.query("solve date(\"02/01/2024\")").unwrap_err().message().contains("ambiguous"));
}

#[test]
fn a_median_is_the_middle_of_the_sorted_values() {
    let mut random = Xoshiro256PlusPlus::seed_from_u64(1);
    for count in (1..=20).chain([33, 100, 601]) {
        let mut values: Vec<f64> = (0..count).map(|_| f64::from(random.random_range(-50..50))).collect();
        let script = format!("input x = {values:?}; solve median(x) with x[1] = 99");
        values[0] = 99.0;
        values.sort_by(f64::total_cmp);
        assert_eq!(numbers(&last(&script)), [(values[(count - 1) / 2] + values[count / 2]) / 2.0], "{script}");
    }
}

#[test]
fn rounding_and_lookup_work_as_in_a_spreadsheet() {
    assert_eq!(
        cells(&last("solve round([1.005, -0.285, 1234.5678], 2), round(-1250, digits: -2)")),
        "1.01 -0.29 1234.57 -1300"
    );
    let script = "solve lookup([-1, 0, 79.9, 80, 200], [0, 50, 80], [\"fail\", \"pass\", \"merit\"])";
    assert_eq!(cells(&last(script)), "- fail pass merit merit");
    let own = "fn round(x, n) = n; unknown median(p in [0, 1]) in [2, 2] increasing grid 2; year = 3; by = 4";
    assert_eq!(cells(&last(&format!("{own}; sample 1 of round(0.5, 7), median(0.5), year, by seed 1"))), "7 2 3 4");
}

#[test]
fn a_rate_of_return_is_solved_for_like_any_unknown() {
    let mut session = Session::new();
    session.run("input flows = [-100, 60, 60]; input first = irr(flows)").unwrap();
    let rate = (60.0 + 27_600f64.sqrt()) / 200.0 - 1.0;
    let answer = session.query("solve irr(flows), first, irr([0, 100, -110]), irr([-100, 1])").unwrap();
    assert_near(&numbers(&answer), &[rate, rate, 0.1, -0.99], "irr");
    assert_eq!(answer.guarantee(), Guarantee::Exact);
    let goal = session.query("goal irr(flows) = 20% via flows[1]").unwrap();
    assert_near(&numbers(&goal)[..1], &[-60.0 / 1.2 - 60.0 / 1.44], "goal");
    assert_eq!(cells(&session.query("solve irr(flows), flows[2] with flows[1] = 5").unwrap()), "- 60");
    assert_near(&numbers(&session.query("solve all irr([-1600, 10000, -10000])").unwrap()), &[0.25, 4.0], "all");
}

const DATA: &str = "const N = 90; input k = 1; for t in 0..N { x[t] = k * (mod(7 * t, 11) - 4) }";

#[test]
fn a_running_total_is_the_same_however_it_is_written() {
    let x = |t: usize| ((7 * t) % 11) as f64 - 4.0;
    let sum = |from: usize, to: usize, term: &dyn Fn(usize) -> f64| (from..=to).map(term).sum::<f64>();
    let ways: [(&str, &dyn Fn(usize) -> f64); 16] = [
        ("sum(x[1..t])", &|t| sum(1, t, &x)),
        ("cumsum(x[1..N])[t]", &|t| sum(1, t, &x)),
        ("sum(x[i] for i in keys(x) if i <= t)", &|t| sum(0, t, &x)),
        ("average(x[1..t])", &|t| sum(1, t, &x) / t as f64),
        ("average([x[i] * j for i in t..N for j in 1..2])", &|t| 1.5 * sum(t, 90, &x) / (91 - t) as f64),
        ("sum(x[t..N])", &|t| sum(t, 90, &x)),
        ("upto(x, t) - upto(x, t - 1)", &x),
        ("sum(x[1..t] * x[0..t-1])", &|t| sum(1, t, &|i| x(i) * x(i - 1))),
        ("sum(x[i] / 1.1^i for i in 1..t)", &|t| sum(1, t, &|i| x(i) / 1.1f64.powi(i as i32))),
        ("sum(x[i] for i in 1..N if i < t)", &|t| sum(1, t - 1, &x)),
        ("sum(x[i] for i in 1..t if x[i] > 0)", &|t| sum(1, t, &|i| x(i).max(0.0))),
        ("sum(x[i] * (t - i) for i in 1..t)", &|t| sum(1, t, &|i| x(i) * (t - i) as f64)),
        ("max(x[i] + i for i in 1..t)", &|t| (1..=t).map(|i| x(i) + i as f64).fold(f64::MIN, f64::max)),
        ("if all(x[i] < 70 - i for i in 1..t) then 1 else 0", &|t| f64::from((1..=t).all(|i| x(i) < 70.0 - i as f64))),
        // The total is undefined where it is not used, and it is an index.
        ("if x[1] * t < 150 then sum(1 / (60 - i) for i in 1..t) else 0", &|t| {
            if t < 50 { sum(1, t, &|i| 1.0 / (60.0 - i as f64)) } else { 0.0 }
        }),
        ("sum(x[1..sum(1 for i in 1..t)])", &|t| sum(1, t, &x)),
    ];
    for (way, expected) in ways {
        let expected: Vec<f64> = (1..=90).map(expected).collect();
        let model = format!("{DATA}; fn upto(y, t) = sum(y[1..t])");
        for script in [format!("for t in 1..N {{ c[t] = {way} }}; solve c"), format!("solve {way} for t in 1..N")] {
            assert_near(&numbers(&last(&format!("{model}; {script}"))), &expected, &script);
        }
    }
    let totals: Vec<f64> = (0..=90).map(|t| sum(0, t, &x)).collect();
    assert_near(&numbers(&last(&format!("{DATA}; solve cumsum(x) - base(cumsum(x)) with k = 2"))), &totals, "cumsum");
}

#[test]
fn running_totals_fit_in_memory_that_their_terms_would_not() {
    let mut session = Session::new();
    session.set_memory(20_000_000);
    let script = "for t in 1..4000 { x[t] = 2; c[t] = sum(x[1..t]) }; d[1..4000] = cumsum(c); solve d[4000]";
    assert_eq!(cells(&session.run(script).unwrap()[0]), "16004000");
}

#[test]
fn an_undefined_term_fails_only_the_totals_that_hold_it() {
    type Term = fn(f64) -> f64;
    let terms: [(&str, Term); 4] = [
        ("1 / (k - i)", |i| 1.0 / (900.0 - i)),
        ("sqrt(k - 1 - i)", |i| (899.0 - i).sqrt()),
        ("(k - i)^-0.5", |i| (900.0 - i).powf(-0.5)),
        ("if i > 5 then log(k - i) else (i - k)^i / k^i", |i| {
            if i > 5.0 { (900.0 - i).ln() } else { (i / 900.0 - 1.0).powf(i) }
        }),
    ];
    for (term, of) in terms {
        let expected = [10, 899].map(|t| (1..=t).map(|i| of(f64::from(i))).sum::<f64>());
        for way in [format!("sum({term} for i in 1..t)"), format!("cumsum([{term} for i in 1..1000])[t]")] {
            let mut session = Session::new();
            session.set_memory(30_000_000);
            let model = format!("input k = 900; for t in 1..1000 {{ c[t] = if t < k then {way} else 0 }}");
            let answers = session.run(&format!("{model}; solve c[10], c[899]; solve {way} for t in 1..1000")).unwrap();
            assert_near(&numbers(&answers[0]), &expected, &way);
            assert_eq!(cells(&answers[1]).split(' ').position(|cell| cell.parse::<f64>().is_err()), Some(899), "{way}");
        }
    }
}

#[test]
fn an_if_chooses_for_each_label() {
    let model = "input cost[{a, b, c}] = [1, 5, 9]; input stock[{c, b, a}] = [30, 20, 10]";
    let answer = last(&format!("{model}; solve if cost > 6 then stock else if stock < 15 then -cost else 0"));
    assert_eq!(cells(&answer), "-1 0 30");
}

#[test]
fn each_element_is_drawn_with_its_own_parameters() {
    let model = "input p[{a, b}] = [0.1, 0.5]; input n[{b, a}] = [4, 20]; sold ~ binomial(n, p)";
    assert_near(&numbers(&last(&format!("{model}; solve mean(sold[a]), prob(sold[b] == 4)"))), &[2.0, 0.0625], model);
    let files = folder(&[("t.csv", b"x,y\n1,2\n2,5\n3,6\n")]);
    let fitted = session_in(files.path()).run("data \"t.csv\"; input k = 1; y ~ normal(k * x, 1); fit k").unwrap();
    assert!((fitted[0].number("k").unwrap() - 30.0 / 14.0).abs() < 1e-6, "{}", fitted[0]);
}

#[test]
fn a_list_of_results_defines_a_family() {
    let model = "input cost[{a, b, c}] = [1, 5, 9]
                 dear = if cost > 3 then 1 else 0; so_far = cumsum(cost); band = lookup(cost, [0, 6], [10, 20])
                 worth = npv(0, cost)";
    assert_eq!(cells(&last(&format!("{model}; solve dear[b], so_far[c], band[c], worth"))), "1 15 20 15");
}

#[test]
fn a_column_of_totals_is_not_counted_twice() {
    let table = "region,Jan,Feb,Q1 total,Apr,May,Q2 total,Total\nN,1,2,3,4,5,9,12\nS,10,20,30,40,50,90,120\nTotal,11,22,33,44,55,99,132\n";
    let files = folder(&[("t.csv", table.as_bytes())]);
    let script =
        "data \"t.csv\" by region as T; solve sum(T), sum(T[N]), T[S, \"Q1 total\"], T[Total, Total], T.Total[N]";
    let answer = session_in(files.path()).run(script).unwrap().remove(0);
    assert_eq!(cells(&answer), "132 12 30 132 12");
    assert!(answer.notes().iter().any(|note| note.contains("Q2 total")), "{:?}", answer.notes());
}

#[test]
fn running_totals_follow_labels() {
    let rows: String = (1..=1500).map(|day| format!("d{},{day}\n", day * 7 % 1500)).collect();
    let files = folder(&[("t.csv", format!("day,x\n{rows}").as_bytes())]);
    for way in ["cumsum(x)[d]", "sum(x[\"d7\"..d])", "sum(x[e] for e in day if e <= d)"] {
        let mut session = session_in(files.path());
        session.set_memory(8_000_000);
        let script = format!("data \"t.csv\" by day; for d in day {{ c[d] = {way} }}; solve c[\"d700\"], c[\"d0\"]");
        assert_eq!(cells(&session.run(&script).unwrap()[0]), "5050 1125750", "{way}");
    }
}

#[test]
fn running_totals_go_through_programmes_and_chances() {
    let plan = "var make[1..60] in [0, 3]
                for t in 1..60 { relation sum(make[1..t]) >= 2 * t }
                minimize sum((100 + t) * make[t] for t in 1..60)";
    let answer = last(plan);
    // Early units are the cheapest, so 3 are made in each of the first 40 periods.
    assert_near(&numbers(&answer)[..1], &[3.0 * (4000.0 + 820.0)], plan);
    assert_eq!((answer.status(), answer.guarantee()), (Status::Ok, Guarantee::Exact));
    let coins = "for t in 1..40 { x[t] ~ bernoulli(0.5); c[t] = sum(x[1..t]) }; prob c[40] == 25 given c[35] == 20";
    assert_near(&[last(coins).number("value").unwrap()], &[1.0 / 32.0], coins);
}

#[test]
fn running_totals_are_no_variables_of_a_system() {
    let systems = "system Summed { coin ~ bernoulli(0.5); c = max(sum(coin for i in 1..t) for t in 1..40) }
                   system Scaled(k) { coin ~ bernoulli(0.5); c = k * coin }";
    for (other, expected) in [("Summed", "true"), ("Scaled(40)", "true"), ("Scaled(39)", "false")] {
        assert_eq!(cells(&last(&format!("{systems}; equivalent Summed, {other}"))), expected, "{other}");
    }
}
