//! Plans that cut a model into parts, against closed forms, and against the same queries without the other parts.

use suppose::{Answer, Guarantee, Session, Status};

use crate::common::{folder, last, session_in};
use crate::dynamics_common::{column, covers, near};
use crate::equations_common::{Dice, numbers};

fn exact(script: &str) -> Vec<f64> {
    let answer = last(script);
    assert_eq!(answer.guarantee(), Guarantee::Exact, "{script}\n{answer}");
    column(&answer, "value")
}

fn steps(script: &str) -> Vec<String> {
    last(script).rows().map(|row| row[0].to_string()).collect()
}

/// Models of every kind, each with some queries. `#` stands for a number.
const MODELS: [(&str, &[&str]); 12] = [
    (
        "input p in [0, 9] = #; gain = p * (8 - p) - #",
        &[
            "solve gain",
            "goal all gain = 1 via p",
            "goal gain = 99 via p",
            "maximize gain via p",
            "bounds gain with p in [1, 5]",
        ],
    ),
    ("var u, v; u + v = #; u * v = -#", &["solve all u, v", "minimize u"]),
    (
        "a ~ bernoulli(# / 10); b ~ bernoulli(if a then 0.8 else 0.3)",
        &["prob a given b", "marginal a, b", "mean a + b", "sample 5 of a, b seed 1"],
    ),
    ("m ~ normal(#, 1); seen ~ normal(m, 2)", &["mean m given seen = 3 seed 1", "prob m > 2 seed 1"]),
    (
        "state k in 0..# = 0; event come when k < 1 rate # do k := k + 1; event go when k > 0 rate 2 do k := k - 1",
        &["mean k at 0.7", "prob k == 0 at steady", "marginal k at {1, 2}"],
    ),
    ("state h = #; h' = -h / #", &["solve h at 1"]),
    ("state on in bool = false; event start when not on after uniform(0, #) do on := true", &["prob on at 0.5"]),
    ("var a, b in 0..#; relation a + b == 2", &["solve all a, b", "maximize a - b"]),
    (
        "unknown curve(x in [0, 1]) in [0, #] increasing grid 3; top = curve(0.5)",
        &["bounds top", "mean top seed 1 draws 200"],
    ),
    (
        "input dose in [0, 1] = 0; well ~ bernoulli(# / 20 + dose / 2)",
        &[
            "prob well with dose = 1 given not base(well)",
            "goal prob(well) = 0.5 via dose",
            "prob well using gibbs seed 1 draws 200",
        ],
    ),
    ("k ~ bernoulli(0.#); t ~ bernoulli(0.1 + k / 2); loss ~ normal(k, 1)", &["mean loss given t seed 1 draws 500"]),
    ("input lo = #; state h = lo; h' = -h", &["goal h = 1 via lo at 1", "bounds h with lo in [1, 2] at 1"]),
];

/// Declarations that have a solution. `@` makes their names unique.
const UNRELATED: [&str; 24] = [
    "z@ ~ normal(0, 1); w@ = sqrt(abs(z@))",
    "z@ ~ normal(0, 1); relation z@ > 7",
    "z@ ~ gamma(shape: 2, scale: 1); o@ ~ normal(z@, 0.01); relation o@ == 2",
    "c@ ~ uniform(1..6); d@ ~ poisson(c@)",
    "c@ ~ uniform(1..6); relation c@ > 4",
    "var f@",
    "var f@ in 1..3",
    "var f@; f@^2 = 2",
    "state s@ = 1; s@' = s@",
    "state s@ in 0..inf = 0; event e@ rate 3 do s@ := s@ + 1",
    "state s@ in bool = true; event e@ after weibull(scale: 1, shape: 2) do s@ := not s@",
    "unknown g@(x in [0, 1]) in [0, 1] increasing grid 5; y@ = g@(0.5)",
    "z@ ~ normal(0, 1); potential 1000 * (z@ - 5)^2",
    "z@ ~ uniform(0, 1); weight z@",
    "var f@, g@ in bool; potential f@ == g@",
    "n@ ~ poisson(2); relation n@ > 30",
    "c@ ~ bernoulli(0.5); z@ ~ normal(c@, 1); relation z@ > 9",
    "var f@, g@; f@ + g@ = 3; f@ * g@ = 2",
    "z@ ~ normal(0, 1); var f@, g@; f@ + g@ = z@; f@ - g@ = 1",
    "var f@ in [0, 4]; relation f@ > 1",
    "state s@ = 1; s@' = -s@; relation s@ < 2",
    "state s@ = 0; s@' = 1; event e@ when s@ > 0.4 now do s@ := 0",
    "state s@ in bool = true; event e@ after fixed(0.3) do s@ := not s@",
    "data \"table@.csv\"; total@ = sum(sales@)",
];

fn is_same(a: &Answer, b: &Answer) -> bool {
    let [own, other] = [a, b].map(|answer| numbers(answer).concat());
    let agree = |(a, b): (&f64, &f64)| a.is_nan() && b.is_nan() || a == b || (a - b).abs() <= 1e-9 * a.abs();
    (a.status(), a.guarantee(), a.columns(), own.len()) == (b.status(), b.guarantee(), b.columns(), other.len())
        && own.iter().zip(&other).all(agree)
}

#[test]
fn unrelated_declarations_change_no_answer() {
    let folder = folder(&[("table0.csv", b"sales0\n3\n4\n"), ("table1.csv", b"sales1\n5\n6\n7\n")]);
    let ask = |model: &str, query: &str| {
        let answers = session_in(folder.path()).run(&format!("{model}\n{query}"));
        answers.unwrap_or_else(|error| panic!("{model}\n{}", error.report())).remove(0)
    };
    for (seed, (model, queries)) in (0..).zip(MODELS) {
        let mut dice = Dice::new(seed);
        let model: String =
            model.chars().map(|c| if c == '#' { (b'0' + dice.whole(1, 7) as u8) as char } else { c }).collect();
        let answers: Vec<Answer> = queries.iter().map(|query| ask(&model, query)).collect();
        // Every kind meets every model, together with one more at random.
        for other in UNRELATED {
            let larger = format!("{model}\n{}\n{}", other.replace('@', "0"), dice.pick(&UNRELATED).replace('@', "1"));
            for (query, alone) in queries.iter().zip(&answers) {
                let beside = ask(&larger, query);
                assert!(is_same(alone, &beside), "{larger}\n{alone}\n{beside}");
            }
        }
    }
}

#[test]
fn a_part_that_is_left_out_must_have_a_solution() {
    let impossible = [
        "var f in [0, 1]; f = 3",
        "var f, g; relation f + g <= 1, f + g >= 2",
        "input n = -1; f = log(n)",
        "c ~ uniform(1..6); relation c > 6",
        "z ~ uniform(0, 1); relation z > 2",
        "n ~ poisson(0); relation n > 0",
        "z ~ uniform(0, 1); weight max(z - 2, 0)",
    ];
    for (other, query) in
        impossible.iter().flat_map(|other| ["solve y", "goal y = 4 via x", "prob coin"].map(|query| (other, query)))
    {
        let answer = last(&format!("input x = 1; y = 2 * x; coin ~ bernoulli(0.5); {other}; {query}"));
        assert_eq!((answer.status(), answer.rows().len()), (Status::None, 0), "{other}\n{answer}");
    }
    let mut session = Session::new();
    session.run("input x = 1; y = 2 * x; input room = 2; var f in [0, 5]; f = room").unwrap();
    for (room, status) in [(2.0, Status::Ok), (7.0, Status::None), (3.0, Status::Ok)] {
        session.set("room", room).unwrap();
        assert_eq!(session.query("solve y").unwrap().status(), status);
    }
}

#[test]
fn independent_chains_multiply() {
    let plant = "for i in 1..30 {
          state up[i] in bool = true
          event fail[i] when up[i] rate i / 100 do up[i] := false
          event mend[i] when not up[i] rate 2 do up[i] := true
        }
        works = all(up[i] for i in 1..28) and (up[29] or up[30])";
    for (when, time) in [("steady", f64::INFINITY), ("0.4", 0.4)] {
        let up = |i: i32| {
            (2.0 + f64::from(i) / 100.0 * (-(2.0 + f64::from(i) / 100.0) * time).exp()) / (2.0 + f64::from(i) / 100.0)
        };
        let works = (1..=28).map(up).product::<f64>() * (1.0 - (1.0 - up(29)) * (1.0 - up(30)));
        near(
            &exact(&format!("{plant}; mean works, 3 * sum(up) - 1 at {when}")),
            &[works, 3.0 * (1..=30).map(up).sum::<f64>() - 1.0],
            1e-11,
        );
    }
    assert!(steps(&format!("{plant}; explain prob works at steady")).contains(&"product".into()));
}

#[test]
fn a_rare_failure_of_independent_parts_keeps_its_digits() {
    let spares = "for i in 1..20 {
          state up[i] in bool = true
          event fail[i] when up[i] rate 1 do up[i] := false
          event mend[i] when not up[i] rate 99 do up[i] := true
        }";
    near(&exact(&format!("{spares}; prob not any(up) at steady")), &[1e-40], 1e-10);
}

#[test]
fn a_product_that_can_be_zero_is_a_point_mass() {
    let claim = "occurs ~ bernoulli(0.3); size ~ lognormal(0, 1); loss = occurs * size";
    assert_eq!(column(&last(&format!("{claim}; prob occurs given loss = 0 seed 1")), "value"), [0.0]);
    assert_eq!(column(&last(&format!("{claim}; prob occurs given loss = 2 seed 1")), "value"), [1.0]);
}

#[test]
fn independent_evidence_costs_no_draws() {
    let model = "for i in 1..6 { m[i] ~ normal(0, 1); y[i] ~ normal(m[i], 0.2); relation y[i] == i / 4 }";
    covers(&last(&format!("{model}; mean m[2], m[1] + m[6] using forward seed 1")), &[0.5 / 1.04, 1.75 / 1.04]);
}

#[test]
fn a_forecast_is_drawn_on_from_an_exact_posterior() {
    let model = "biased ~ bernoulli(0.5)
        for t in 1..60 { head[t] ~ bernoulli(if biased then 0.55 else 0.5); relation head[t] == (t <= 35) }
        prize ~ exponential(mean: if biased then 10 else 2)";
    let odds = 1.1f64.powi(35) * 0.9f64.powi(25);
    covers(&last(&format!("{model}; mean prize seed 3")), &[(10.0 * odds + 2.0) / (odds + 1.0)]);
    let halves = ["8 of prize seed 3", "4 of prize seed 3 skip 4"]
        .map(|rest| numbers(&last(&format!("{model}; sample {rest}"))));
    assert_eq!(halves[0][4..], halves[1]);
}

#[test]
fn evidence_passes_through_definitions_with_its_jacobian() {
    // The density of s * z at 1 is that of z at 1 / s, over s.
    let density = |s: f64| (-0.5 / (s * s)).exp() / s;
    let scaled =
        "s ~ {1: 1, 3: 1}; z ~ normal(0, 1); spread = s * z; seen = 4 - spread; prob s == 3 given seen = 3 seed 1";
    near(&exact(scaled), &[density(3.0) / (density(1.0) + density(3.0))], 1e-12);
    // Only a level below the reading can give it: its density is that of 2 - level, which is lognormal(0, 1).
    let skewed = "level ~ {1: 1, 1.5: 1, 3: 1}; z ~ normal(0, 1); prob level == 1 given level + exp(z) = 2 seed 1";
    near(&exact(skewed), &[1.0 / (1.0 + 2.0 * (-0.5 * 2f64.ln().powi(2)).exp())], 1e-12);
}

#[test]
fn base_is_the_unchanged_model_on_the_same_draws() {
    // Whoever recovers at a chance of 0.4 does at 0.7 too.
    let trial = "input dose = 0; well ~ bernoulli(0.4 + 0.3 * dose)";
    near(&exact(&format!("{trial}; prob well with dose = 1 given not base(well)")), &[0.5], 1e-12);
    near(&exact(&format!("{trial}; prob well with dose = 1 given base(well)")), &[1.0], 1e-12);
    let shop = "input price = 4; sold ~ normal(100 - 10 * price, 25); takings = 3 * sold";
    let gain = last(&format!("{shop}; sweep price in {{5, 6}}: summary takings - base(takings) seed 1"));
    near(&column(&gain, "mean"), &[-30.0, -60.0], 1e-9);
    assert!(column(&gain, "sd").iter().all(|&sd| sd < 1e-9));
    near(&exact("n ~ uniform(1..4); m = 2 * n; mean m - base(m) with n = 4"), &[3.0], 1e-12);
}

#[test]
fn explain_shows_the_parts_and_no_rewrite_the_plain_plan() {
    let script = "input x = 1; y = 2 * x; var f; f^2 = 2; explain solve y";
    assert_eq!(steps(script)[..2], ["slice", "  run"]);
    let plain = crate::common::run(std::path::Path::new("."), &["run", "--no-rewrite"], script).out;
    assert!(plain.contains("run") && !plain.contains("slice"), "{plain}");
}

#[test]
fn domains_and_rare_evidence_count_in_a_part_that_is_left_out() {
    let coin = "c ~ bernoulli(0.3)";
    for rest in ["x ~ uniform(0, 1); var u in [0, 1]; u = x + 2", "x ~ uniform(0, 100); relation x >= 100"] {
        assert_ne!(last(&format!("{coin}; {rest}; prob c")).status(), Status::Ok, "{rest}");
    }
    assert_eq!(exact(&format!("{coin}; x ~ uniform(0, 100); prob c given x = 100")), [0.3]);
    let parts = "state a, b in bool = false; event fa rate 1 do a := true; event fb rate 1e-9 do b := true";
    near(&exact(&format!("{parts}; prob a given b at 1")), &[1.0 - (-1f64).exp()], 1e-12);
    assert_eq!(last(&format!("{parts}; prob a given b at 0..2")).status(), Status::None);
}

#[test]
fn the_weight_of_an_assignment_leaves_out_no_evidence() {
    let script = "c ~ bernoulli(0.3); var k in 1..2; weight 2 + k; n ~ poisson(k); argmax c given n < 2";
    assert!(Session::new().run(script).unwrap_err().message().contains("finite model"));
}

#[test]
fn a_relation_that_fails_over_time_is_an_error_though_its_part_is_left_out() {
    let model = "state h = 1; h' = -h; state s = 1; s' = s; relation s < 2";
    let error = Session::new().run(&format!("{model}; solve h at 3")).unwrap_err();
    assert!(error.message().contains("does not hold"), "{error}");
    assert!(last(&format!("{model}; solve h at 0.1")).notes().is_empty());
}

#[test]
fn evidence_is_solved_for_its_widest_draw() {
    for sum in ["level + noise", "noise + level"] {
        let script =
            format!("level ~ normal(0, 10); noise ~ normal(0, 0.001); mean level given {sum} = 3 using forward seed 1");
        covers(&last(&script), &[3.0 / (1.0 + 1e-8)]);
    }
}

#[test]
fn a_forecast_finds_the_rare_outcomes_that_carry_its_mean() {
    let model = "for i in 1..2 { k[i] ~ bernoulli(1e-6 / i); t[i] ~ bernoulli(if k[i] then 0.9 else 0.1) }
        loss ~ lognormal(if k[1] then 20 else if k[2] then 21 else 1, 0.2)";
    let [first, second] = [1e-6, 5e-7].map(|p| 0.9 * p / (0.9 * p + 0.1 * (1.0 - p)));
    let rest = second * 21f64.exp() + (1.0 - second) * 1f64.exp();
    let answer = last(&format!("{model}; mean loss given t[1], t[2] seed 1"));
    assert!(answer.method().contains("then"), "{answer}");
    covers(&answer, &[0.02f64.exp() * (first * 20f64.exp() + (1.0 - first) * rest)]);
}

#[test]
fn rounding_in_a_constant_difference_is_no_rare_outcome() {
    let shifted = "input p = 4; z ~ lognormal(0, 2); x = z + p; mean x - base(x) with p = 5.1 seed 1";
    let scaled = "input p = 4; x ~ lognormal(p, 1); mean x / base(x), log(x) - log(base(x)) with p = 4.1 seed 2";
    for answer in [shifted, scaled].map(last) {
        assert!(answer.notes().is_empty(), "{answer}");
    }
}

#[test]
fn explain_lists_only_the_methods_that_suit_the_model() {
    let methods = |script: &str| {
        let names = steps(&format!("input a, b in [0, 4] = 1; {script}"));
        let all = names.iter().map(|name| name.trim());
        all.skip_while(|&name| name != "mcse")
            .filter(|name| !["mcse", "assign", "check"].contains(name))
            .collect::<Vec<_>>()
            .join(" ")
    };
    assert_eq!(methods("y = a + 2 * b; explain maximize y via a, b"), "programme search local");
    assert_eq!(methods("y = a * b; explain maximize y via a, b"), "search local");
    assert!(methods("y = a + 2 * b; explain goal y = 5 via a, b").ends_with("projection search programme local"));
    assert!(!methods("y = a * b; explain goal y = 5 via a, b").contains("pro"));
}
