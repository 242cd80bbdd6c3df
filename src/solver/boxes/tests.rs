//! The searches against closed forms and brute force, with no other method to fall back on.

use super::simplex::Simplex;
use super::*;
use crate::Session;
use crate::base::source::Source;
use crate::interval::testing::Random;
use crate::syntax::ast::Statement;

/// Runs a search on a script that ends in `solve`, and hands it the formulas of that. Inputs are instruments.
fn search<T>(script: &str, action: impl FnOnce(&Problem, &[Instance]) -> T) -> T {
    let (mut session, budget) = (Session::new(), Budget::start(&Default::default()));
    for statement in session.parse(&Source::inline("test", script)).unwrap() {
        match statement {
            Statement::Declare(declaration) => session.declare(&declaration, None).unwrap(),
            Statement::Ask(query) => {
                let question = session.question(&query.into(), &budget).unwrap();
                let model = &question.model;
                let role = &|cell: Cell| match model.role(cell) {
                    crate::model::Role::Unknown => Role::Unknown,
                    crate::model::Role::Input => Role::Instrument,
                    _ => Role::Known,
                };
                let (instances, values, budget) = (&model.instances[..], &model.values[..], &budget);
                let problem = Problem { model, instances, values, role, rewrite: true, effort: QUICK, budget };
                return action(&problem, &question.outputs.iter().map(|output| output.formula()).collect::<Vec<_>>());
            }
        }
    }
    panic!("the script has no query")
}

/// Checks that the search is complete, and that it finds these values of the formulas, in any order.
#[track_caller]
fn assert_solutions(script: &str, wanted: Wanted, known: &[Vec<f64>]) {
    search(script, |problem, formulas| {
        let solutions = solve(problem, wanted);
        assert!(solutions.is_complete() && solutions.found.len() == known.len(), "{script}\n{solutions:?}");
        let is_at = |solution: &Solution, point: &[f64]| {
            let mut values = problem.values.to_vec();
            solution.write(&mut values);
            let found = formulas.iter().map(|&formula| problem.model.evaluate(formula, &values, &mut Vec::new()));
            found.zip(point).all(|(found, known)| (found - known).abs() < 1e-6 + solution.blur)
        };
        for point in known {
            assert!(solutions.found.iter().any(|solution| is_at(solution, point)), "{script}\n{solutions:?}");
        }
    })
}

fn optimum(script: &str, maximize: bool) -> Optimum {
    search(script, |problem, formulas| optimize(problem, formulas[0], maximize))
}

#[track_caller]
fn assert_optimum(script: &str, maximize: bool, known: Option<f64>) {
    let found = optimum(script, maximize);
    let Some(known) = known else { return assert_eq!(found.verdict, Verdict::Infeasible, "{script}") };
    assert_eq!(found.verdict, Verdict::Proved, "{script}");
    let (size, sign) = (known.abs().max(1.0), if maximize { -1.0 } else { 1.0 });
    assert!(sign * (found.bound - known) <= 1e-12 * size, "{script}\n{found:?} is not {known}");
    assert!((found.best.as_ref().unwrap().0 - known).abs() <= 1e-7 * size, "{script}\n{found:?} is not {known}");
}

#[test]
fn every_root_of_a_polynomial_is_found_once() {
    for seed in 0..25 {
        let mut random = Random::new(seed);
        let mut roots = [(); 3].map(|()| random.below(13) as f64 - 6.0).to_vec();
        let [a, b, c] = roots[..] else { unreachable!() };
        let script =
            format!("var x; x^3 - {} * x^2 + {} * x = {}; solve x", a + b + c, a * b + b * c + a * c, a * b * c);
        roots.sort_by(f64::total_cmp);
        roots.dedup();
        assert_solutions(&script, Wanted::All, &roots.iter().map(|&root| vec![root]).collect::<Vec<_>>());
    }
}

#[test]
fn a_line_meets_a_circle_twice_or_never() {
    for seed in 0..25 {
        let mut random = Random::new(seed);
        let (slope, height) = (random.between(-2.0, 2.0), random.between(-4.0, 4.0));
        let script = format!("var x, y; x^2 + y^2 = 4; y - {slope} * x = {height}; solve x, y");
        let lead = 1.0 + slope * slope;
        let xs = [-1.0, 1.0].map(|sign| (sign * (4.0 * lead - height * height).sqrt() - slope * height) / lead);
        let known: Vec<_> = xs.iter().filter(|x| !x.is_nan()).map(|x| vec![*x, slope * x + height]).collect();
        assert_solutions(&script, Wanted::All, &known);
    }
}

#[test]
fn a_pole_or_a_jump_is_no_root() {
    assert_solutions("var x in [1, 4]; tan(x) = 0; solve x", Wanted::All, &[vec![std::f64::consts::PI]]);
    assert_solutions("var x; (if x < 1 then x else x + 1) = 1.5; solve x", Wanted::All, &[]);
}

#[test]
fn the_nearest_root_is_the_nearest_of_all() {
    for start in [-7.0f64, -1.0, 1.4, 1.7, 9.0] {
        let known = (start / std::f64::consts::PI).round() * std::f64::consts::PI;
        assert_solutions(&format!("input x = {start}; relation sin(x) == 0; solve x"), Wanted::Nearest, &[vec![known]]);
    }
}

#[test]
fn whole_solutions_and_optima_are_those_of_brute_force() {
    for seed in 0..30 {
        let mut random = Random::new(seed);
        let [a, b, c, d] = [(); 4].map(|()| random.below(9) as f64 - 4.0);
        let points = (-6..=6).flat_map(|x| [-5.0, -1.0, 0.0, 2.0, 3.0, 7.0].map(|y| (f64::from(x), y)));
        let model = "var x in -6..6; var y in {7, -5, 0, 2, -1, 3}";
        let roots = points.clone().filter(|(x, y)| x * y + a * x + y * y == b).map(|(x, y)| vec![x, y]);
        let script = format!("{model}; x * y + {a} * x + y^2 = {b}; solve x, y");
        assert_solutions(&script, Wanted::All, &roots.collect::<Vec<_>>());
        let costs = points.filter(|(x, y)| x * x + a * y < b).map(|(x, y)| c * x * y + (x - d).abs() - y);
        let script = format!("{model}; relation x^2 + {a} * y < {b}; z = {c} * x * y + abs(x - {d}) - y; solve z");
        assert_optimum(&script, false, costs.clone().min_by(f64::total_cmp));
        assert_optimum(&script, true, costs.max_by(f64::total_cmp));
    }
}

/// The extremes of a quadratic form on the unit circle are its eigenvalues.
#[test]
fn optima_on_a_circle_are_eigenvalues() {
    for seed in 0..10 {
        let mut random = Random::new(seed);
        let [a, b, c] = [(); 3].map(|()| random.between(-3.0, 3.0));
        let script = format!("var x, y; x^2 + y^2 = 1; z = {a} * x^2 + 2 * {b} * x * y + {c} * y^2; solve z");
        let radius = b.hypot((a - c) / 2.0);
        assert_optimum(&script, false, Some((a + c) / 2.0 - radius));
        assert_optimum(&script, true, Some((a + c) / 2.0 + radius));
    }
}

#[test]
fn local_open_and_endless_optima_are_told_apart() {
    let camel = "var x, y in [-3, 3]; z = (4 - 2.1 * x^2 + x^4 / 3) * x^2 + x * y + (4 * y^2 - 4) * y^2; solve z";
    assert_optimum(camel, false, Some(-1.031_628_453_489_877));
    let open = optimum("var x; relation x > 2; z = x^2; solve z", false);
    assert!(open.verdict == Verdict::Proved && !open.attained && (open.bound - 4.0).abs() < 1e-7, "{open:?}");
    assert_eq!(optimum("var x; z = x^3 - x; solve z", false).verdict, Verdict::Unbounded);
}

#[test]
fn the_relaxation_bounds_a_polygon_at_its_vertices() {
    for seed in 0..200 {
        let (mut random, mut simplex) = (Random::new(seed), Simplex::default());
        simplex.reset(2);
        let mut lines = vec![[1.0, 0.0, 1.0], [-1.0, 0.0, 1.0], [0.0, 1.0, 1.0], [0.0, -1.0, 1.0]];
        for _ in 0..3 {
            let [a, b, most] = [(); 3].map(|()| random.between(-0.5, 0.5));
            simplex.add_row([(0, a), (1, b)].into_iter(), Interval::new(-1.0, most));
            lines.push([a, b, most]);
        }
        let cross =
            |[a, b, c]: [f64; 3], [d, e, f]: [f64; 3]| [c * e - b * f, a * f - c * d].map(|x| x / (a * e - b * d));
        let crossings = lines.iter().flat_map(|&one| lines.iter().map(move |&other| cross(one, other)));
        let vertices = crossings.filter(|[x, y]| lines.iter().all(|[a, b, most]| a * x + b * y <= most + 1e-12));
        for (column, sign) in [(0, 1.0), (1, -1.0), (0, -1.0)] {
            let known = vertices.clone().map(|vertex| sign * vertex[column]).min_by(f64::total_cmp);
            let found = simplex.least(column, sign);
            assert_eq!(found.is_some(), known.is_some(), "seed {seed}");
            assert!(
                found.zip(known).is_none_or(|(found, known)| (0.0..1e-9).contains(&(known - found))),
                "seed {seed}"
            );
        }
    }
}
