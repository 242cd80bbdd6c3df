//! Programmes against a list of every vertex, or of every whole point.

use super::*;
use crate::expr::{Binary, Builder, Id, Node, Unary};
use crate::interval::testing::{Random, text};
use crate::judge::certificate::nearest;
use crate::numeric::dense::{self, dot};

/// The judge takes every point, at the value that `objective` gives it.
fn minimize(programme: &Programme, form: &Affine, objective: impl Fn(&[f64]) -> f64) -> Outcome {
    let judge = &mut |point: &[RBig]| Ok(Some(objective(&point.iter().map(nearest).collect::<Vec<f64>>())));
    programme.minimize(form, &Budget::start(&Default::default()), judge).unwrap()
}

#[track_caller]
fn assert_least(outcome: Outcome, known: Option<f64>, about: &str) {
    match (outcome, known) {
        (Outcome::Infeasible, None) => {}
        (Outcome::Least { value, is_attained: true }, Some(known)) if (value - known).abs() < 1e-9 => {}
        (outcome, _) => panic!("{about}: {outcome:?} is not {known:?}"),
    }
}

fn columns(programme: &mut Programme, bounds: Interval, whole: bool) -> [Affine; 3] {
    [(); 3].map(|()| programme.column(bounds, bounds, whole))
}

fn whole_points() -> impl Iterator<Item = Vec<f64>> {
    (0..343).map(|at| [at / 49, at / 7 % 7, at % 7].map(|x| f64::from(x - 3)).to_vec())
}

/// The points at which three of the planes meet. A plane's last entry is its right side.
fn vertices(planes: &[Vec<f64>]) -> Vec<Vec<f64>> {
    let triples = (0..planes.len()).flat_map(|a| (0..a).flat_map(move |b| (0..b).map(move |c| [a, b, c])));
    let strength = |x: f64| x.abs() - 1e-9;
    triples.filter_map(|triple| dense::solve(triple.map(|at| planes[at].clone()).to_vec(), strength)).collect()
}

#[test]
fn linear_and_whole_programmes_have_the_optimum_of_brute_force() {
    let mut infeasible = 0;
    for seed in 0..300 {
        let (mut random, mut programme, whole) = (Random::new(seed), Programme::default(), seed % 2 == 0);
        let x = columns(&mut programme, Interval::new(-3.0, 3.0), whole);
        let form = |row: &[f64]| (0..3).fold(Affine::constant(-row[3]), |sum, at| sum + x[at].clone() * row[at]);
        let mut row = || (0..4).map(|_| random.below(13) as f64 / 2.0 - 3.0).collect::<Vec<f64>>();
        let (costs, mut planes) = (row(), vec![row(), row(), row(), row()]);
        let sign = |at: usize| if at == 0 && seed % 3 == 0 { Sign::Zero } else { Sign::AtMostZero };
        planes.iter().enumerate().for_each(|(at, plane)| programme.require(form(plane), sign(at)));
        planes.extend((0..6).map(|at| [dense::axis(3, at % 3, [1.0, -1.0][at / 3]), vec![3.0]].concat()));
        let gap = |row: &[f64], point: &[f64]| dot(&row[..3], point) - row[3];
        let holds = |at: usize, gap: f64| gap < 1e-9 && (sign(at) != Sign::Zero || gap > -1e-9);
        let mut points = if whole { whole_points().collect() } else { vertices(&planes) };
        points.retain(|point| planes.iter().enumerate().all(|(at, plane)| holds(at, gap(plane, point))));
        let known = points.iter().map(|point| gap(&costs, point)).min_by(f64::total_cmp);
        assert_least(minimize(&programme, &form(&costs), |point| gap(&costs, point)), known, &format!("seed {seed}"));
        assert_eq!(programme.is_infeasible(&Budget::start(&Default::default())).unwrap(), known.is_none());
        infeasible += usize::from(known.is_none());
    }
    assert!((10..150).contains(&infeasible), "{infeasible}");
}

fn piecewise(random: &mut Random, builder: &mut Builder, depth: usize) -> Id {
    use Binary::*;
    if depth == 0 {
        let (slot, by) = (builder.slot(random.below(3)), builder.num(random.pick(&[1.0, -1.0, 0.5, 2.0, -1.5])));
        return builder.binary(random.pick(&[Mul, Add]), slot, by);
    }
    let [a, b] = [(); 2].map(|()| piecewise(random, builder, depth - 1));
    let node = match random.below(6) {
        0 => Node::Unary(random.pick(&[Unary::Abs, Unary::Floor, Unary::Ceil, Unary::Round]), a),
        1 => Node::Binary(Mod, a, builder.num(random.pick(&[2.0, -3.0, 1.5]))),
        2 => Node::If(builder.binary(random.pick(&[Lt, Le, Eq, Ne]), a, b), piecewise(random, builder, 0), b),
        _ => Node::Binary(random.pick(&[Add, Sub, Min, Max]), a, b),
    };
    builder.add(node)
}

#[test]
fn kinks_steps_and_conditions_are_translated_exactly() {
    for seed in 0..150 {
        let (mut random, mut builder, mut programme) = (Random::new(seed), Builder::default(), Programme::default());
        let roots = [3, 2].map(|depth| piecewise(&mut random, &mut builder, depth));
        let (expr, x) = (builder.finish(&roots), columns(&mut programme, Interval::new(-3.0, 3.0), true));
        let forms = programme.translate(&expr, &expr.roots, &x).unwrap();
        programme.require(forms[1].clone(), Sign::Negative);
        let root = |point: &[f64], root: usize| {
            let mut values = Vec::new();
            expr.run(&mut values, |slot| point[slot]);
            expr.root(&values, root)
        };
        let known = whole_points().filter(|point| root(point, 1) < 0.0).map(|point| root(&point, 0));
        let outcome = minimize(&programme, &forms[0], |point| root(point, 0));
        assert_least(outcome, known.min_by(f64::total_cmp), &format!("seed {seed}, {}", text(&expr)));
    }
}

#[test]
fn open_and_endless_optima_are_told_apart() {
    let mut programme = Programme::default();
    let [x, y, _] = columns(&mut programme, Interval::new(0.0, f64::INFINITY), false);
    programme.require(Affine::constant(2.0) - x.clone() - y.clone(), Sign::Negative);
    let outcome = minimize(&programme, &(x.clone() + y.clone() * 3.0), |point| point[0] + 3.0 * point[1]);
    assert!(matches!(outcome, Outcome::Least { value: 2.0, is_attained: false }), "{outcome:?}");
    assert!(matches!(minimize(&programme, &(x - y), |point| point[0] - point[1]), Outcome::Unbounded));
}

#[test]
fn a_conflict_within_the_float_solvers_tolerance_is_proved() {
    for (least, known) in [(1.0, Some(0.0)), (1.000_000_000_01, None)] {
        let mut programme = Programme::default();
        let [x, y, _] = columns(&mut programme, Interval::new(0.0, 1.0), false);
        programme.require(x.clone() + y.clone() - Affine::constant(1.0), Sign::AtMostZero);
        programme.require(Affine::constant(least) - x.clone() - y, Sign::AtMostZero);
        assert_least(minimize(&programme, &x, |point| point[0]), known, "a thin strip");
    }
}
