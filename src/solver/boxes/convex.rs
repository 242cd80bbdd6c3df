//! A bound from convexity, which clears the neighbourhood of a minimum that boxes would crowd round.
//!
//! At a solution the Lagrangian is at most the objective. Where its Hessian is positive definite, it lies
//! above its tangent plane, which is level at a local minimum.

use super::descent::Descent;
use super::prune::Search;
use super::system::System;
use super::witness::points;
use crate::expr::{Binary, Builder, Expr, Id, Node, Smooth, Unary};
use crate::interval::{Affine, Curve, Interval};
use crate::numeric::dense;

const MOST_VARIABLES: usize = 150;
/// The most slopes, of all nodes together.
const MOST_SLOPES: usize = 2_000_000;

/// The objective, plus each row's residual times its multiplier.
fn lagrangian(system: &System, multipliers: &[(usize, f64)]) -> Expr {
    let mut builder = Builder::default();
    let roots = builder.inline(&system.tape.expr, |builder, slot| builder.slot(slot));
    let mut sum = roots[0];
    for &(row, multiplier) in multipliers.iter().filter(|pair| pair.1 != 0.0 && pair.1.is_finite()) {
        let (residual, weight) =
            (builder.binary(Binary::Sub, roots[2 * row], roots[2 * row + 1]), builder.num(multiplier));
        let term = builder.binary(Binary::Mul, weight, residual);
        sum = builder.binary(Binary::Add, sum, term);
    }
    builder.finish(&[sum])
}

/// The Hessian over a box, as the sum of each node's bend times its adjoint. There is none across a kink.
fn hessian(expr: &Expr, values: &[Interval], width: usize) -> Option<Vec<Interval>> {
    let (mut adjoints, mut hessian) = (Vec::new(), vec![Interval::ZERO; width * width]);
    expr.differentiate(values, &mut adjoints, |_, _| {});
    // By node, the slopes that are not 0.
    let mut gradients: Vec<Vec<(usize, Interval)>> = Vec::with_capacity(values.len());
    let (one, zero, mut dense) = (Interval::ONE, Interval::ZERO, vec![Interval::ZERO; width]);
    for (id, &node) in expr.nodes.iter().enumerate() {
        let (at, result) = (|id: Id| values[id as usize], values[id]);
        let is_still = |id: Id| gradients[id as usize].is_empty();
        // The operands with their slopes, and the second derivatives: by the first, by both, by the second.
        let (operands, bends) = match node {
            _ if adjoints[id].is_zero() => (vec![], [zero; 3]),
            Node::Unary(op, a) if !op.is_step() && !is_still(a) => {
                let bend = if op == Unary::Neg { zero } else { Curve::Unary(op).bend(at(a))? };
                (vec![(a, Interval::slope(op, at(a), result))], [bend, zero, zero])
            }
            Node::Binary(op, a, b) if !op.is_logical() => {
                let (x, y) = (at(a), at(b));
                let slopes = match op {
                    Binary::Add => (one, one),
                    Binary::Sub => (one, -one),
                    Binary::Mul => (y, x),
                    _ => Interval::slopes(op, x, y, result),
                };
                let bends = match op {
                    Binary::Mul => [zero, one, zero],
                    Binary::Div => [zero, -one / y.square(), Interval::point(2.0) * result / y.square()],
                    Binary::Pow if is_still(b) => [Curve::Power(y).bend(x)?, zero, zero],
                    Binary::Pow if x.lo > 0.0 => {
                        [Curve::Power(y).bend(x)?, result / x * (one + y * x.log()), result * x.log().square()]
                    }
                    _ => (slopes.0.is_point() && slopes.1.is_point() && op != Binary::Pow).then_some([zero; 3])?,
                };
                (vec![(a, slopes.0), (b, slopes.1)], bends)
            }
            Node::Special(_, ids) if !ids.into_iter().all(is_still) => return None,
            Node::If(c, a, b) => {
                (vec![(at(c).is_point().then_some(if at(c) == zero { b } else { a })?, one)], [zero; 3])
            }
            _ => (vec![], [zero; 3]),
        };
        for (bend, (first, second)) in bends.into_iter().zip([(0, 0), (0, 1), (1, 1)]).filter(|pair| pair.0 != zero) {
            let (weight, [left, right]) =
                (adjoints[id].times(bend), [first, second].map(|k| &gradients[operands[k].0 as usize]));
            for (&(i, p), &(j, q)) in left.iter().flat_map(|p| right.iter().map(move |q| (p, q))) {
                let term = weight.times(if first == second && i == j { p.square() } else { p * q });
                hessian[i * width + j] = hessian[i * width + j] + term;
                if first != second {
                    hessian[j * width + i] = hessian[j * width + i] + term;
                }
            }
        }
        if let Node::Slot(slot) = node
            && (slot as usize) < width
            && !result.is_point()
        {
            dense[slot as usize] = one;
        }
        for (operand, slope) in operands {
            gradients[operand as usize].iter().for_each(|&(i, p)| dense[i] = dense[i] + slope.times(p));
        }
        let taken = dense.iter_mut().map(|slope| std::mem::replace(slope, zero)).enumerate();
        gradients.push(taken.filter(|pair| pair.1 != zero).collect());
    }
    Some(hessian)
}

/// Whether every symmetric matrix in `matrix` is positive definite, by a Cholesky factorisation of its
/// middle less a shift that covers its radius and the rounding (Rump, "Verification of positive definiteness").
fn is_definite(matrix: &[Interval], width: usize) -> bool {
    let used: Vec<usize> = (0..width).filter(|&i| matrix[i * width..][..width].iter().any(|x| !x.is_zero())).collect();
    let scales: Vec<Interval> = used.iter().map(|&i| Interval::point(1.0 / matrix[i * width + i].lo.sqrt())).collect();
    let entry = |i: usize, j: usize| matrix[used[i] * width + used[j]] * scales[i] * scales[j];
    let shifted = |i: usize| {
        let radius: f64 = (0..used.len()).filter(|&j| j != i).map(|j| entry(i, j).ball().1).sum();
        entry(i, i).lo - (radius * (1.0 + 1e-9) + ((used.len() + 2).pow(2) as f64) * f64::EPSILON)
    };
    dense::cholesky(used.len(), |i, j| if i == j { shifted(i) } else { entry(i, j).mid() }).is_some()
}

impl Search<'_> {
    /// The widest of some boxes round a point on which the objective is proved to be `enough` at least, with
    /// the bound that was proved.
    pub fn clear_round(&mut self, system: &System, point: &[f64], enough: f64) -> Option<(Vec<Interval>, f64)> {
        let (space, width) = (self.space, point.len());
        if width > MOST_VARIABLES || width * system.size() > MOST_SLOPES {
            return None;
        }
        let mut descent = Descent::new(self, system, point.to_vec(), &space.domain, &points(point))?;
        descent.run(true, 0.0)?;
        let (expr, centre) = (lagrangian(system, &descent.multipliers()?), points(&descent.point));
        let (mut values, mut affine, mut gradient) = (Vec::new(), Affine::default(), vec![Interval::ZERO; width]);
        let value = expr.eval(&mut values, |slot| system.tape.range(&centre, slot));
        expr.differentiate(&values, &mut Vec::new(), |slot, slope| {
            gradient.get_mut(slot).into_iter().for_each(|x| *x = slope)
        });
        // No solution that matters lies outside of this.
        let mut whole = space.domain.clone();
        self.narrower.forget();
        self.narrow(system, &mut whole).then_some(())?;
        for reach in (0..16).map(|halvings| 0.5f64.powi(halvings)) {
            let about = |at: usize| {
                let radius = reach * whole[at].width().min(4.0 * point[at].abs().max(1.0));
                let near = whole[at].meet(centre[at] + Interval::new(-radius, radius));
                if reach == 1.0 { whole[at] } else { space.variables[at].fit(near) }.hull(centre[at])
            };
            let ranges: Vec<Interval> = (0..width).map(about).collect();
            self.meter.spend(expr.nodes.len() * (10 + width) + width.pow(3) / 10).then_some(())?;
            affine.run(&expr, width, |slot| system.tape.enclosure(&ranges, slot));
            let values: Vec<Interval> = affine.values.iter().map(|value| value.range).collect();
            let Some(hessian) =
                expr.root(&affine.values, 0).continuous.then(|| hessian(&expr, &values, width)).flatten()
            else {
                continue;
            };
            // Each variable's own part, `g d + q d^2 / 2`, is taken out of the Hessian and bounded apart.
            for share in [0.1, 1e-6, -4.0 * ((width + 2).pow(2) as f64) * f64::EPSILON] {
                let (mut rest, mut bound) = (hessian.clone(), value);
                for at in (0..width).filter(|&at| !ranges[at].is_point()) {
                    let (slope, steps) = (gradient[at], ranges[at] - centre[at]);
                    let own = hessian[at * width + at].mignitude();
                    // At the end of a range, a slope that points inward is worth some curvature.
                    let is_held =
                        (slope * steps).lo >= 0.0 && !hessian[at * width..][..width].iter().all(|x| x.is_zero());
                    let spare = if is_held { 1.9 * slope.mignitude() / steps.magnitude() } else { 0.0 };
                    let curvature = Interval::point(if spare > 0.0 { -spare } else { share * own });
                    rest[at * width + at] = rest[at * width + at] - curvature;
                    let half = Interval::point(0.5) * curvature;
                    let lowest = (-slope.square() / (half * Interval::point(4.0))).lo;
                    let least = (steps * (slope + half * steps)).lo;
                    bound = bound
                        + Interval::point(if half.lo > 0.0 {
                            least.max(lowest).max((slope * steps).lo)
                        } else {
                            least
                        });
                }
                if bound.lo >= enough && !bound.is_empty() && is_definite(&rest, width) {
                    return Some((ranges, bound.lo));
                }
            }
        }
        None
    }
}
