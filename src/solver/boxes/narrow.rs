//! Propagation to a fixed point, and the shaving of Trombettoni and Chabert's 3BCID.

use super::prune::Search;
use super::system::{OBJECTIVE, Sense, System};
use crate::expr::Node;
use crate::interval::{self, Interval, Mark};

const MOST_PASSES: usize = 20;

/// Scratch space. A node is evaluated again only if an operand has changed since the last pass.
#[derive(Default)]
pub struct Narrower {
    forward: Vec<Interval>,
    changed: Vec<bool>,
    sets: Vec<Interval>,
    marks: Vec<Mark>,
}

impl Narrower {
    /// Must come before a pass over another expression.
    pub fn forget(&mut self) {
        self.forward.clear();
    }

    /// A lower bound on the objective, from the last pass.
    pub fn least(&self, system: &System) -> f64 {
        system.tightest().root(&self.sets, 2 * OBJECTIVE).lo
    }

    /// Leaves in `sets` what each node may be at a solution. False if there is none.
    fn pass(&mut self, system: &System, ranges: &[Interval], ceiling: f64) -> bool {
        let Narrower { forward, changed, sets, marks } = self;
        let (expr, fresh) = (system.tightest(), forward.is_empty());
        forward.resize(expr.nodes.len(), Interval::EMPTY);
        changed.resize(expr.nodes.len(), true);
        for (id, &node) in expr.nodes.iter().enumerate() {
            changed[id] = fresh || matches!(node, Node::Slot(_)) || node.operands().any(|id| changed[id as usize]);
            if changed[id] {
                let value = node.evaluate(&expr.tables, forward, |slot| system.tape.range(ranges, slot));
                changed[id] = std::mem::replace(&mut forward[id], value) != value;
            }
        }
        sets.clone_from(forward);
        marks.clear();
        marks.resize(sets.len(), Mark::Idle);
        let roots = |row: usize| [expr.roots[2 * row] as usize, expr.roots[2 * row + 1] as usize];
        let up_to = |hi: f64| Interval { lo: f64::NEG_INFINITY, hi };
        for (row, &sense) in system.senses.iter().enumerate() {
            let [left, right] = roots(row).map(|root| sets[root]);
            let allowed = match sense {
                _ if row == OBJECTIVE => [up_to(ceiling), right],
                Sense::Equal => [right, left],
                Sense::AtMost | Sense::Below => [up_to(right.hi), -up_to(-left.lo)],
                Sense::Differs | Sense::Defined => [left, right],
            };
            for (root, allowed) in roots(row).into_iter().zip(allowed) {
                let set = sets[root].meet(allowed);
                if set.is_empty() {
                    return false;
                }
                marks[root] = marks[root].max(if set == sets[root] { Mark::Active } else { Mark::Narrowed });
                sets[root] = set;
            }
        }
        let may_hold = |row: usize, sets: &[Interval]| {
            let ([left, right], sense) = (roots(row), system.senses[row]);
            !sense.is_strict() || left != right && sense.truth(sets[left], sets[right]).contains(1.0)
        };
        interval::backward(expr, sets, marks) && system.rows().all(|row| may_hold(row, sets))
    }
}

/// How often shaving has paid of late. Where it does not, it is tried ever more seldom.
#[derive(Default)]
pub struct Patience {
    pause: u32,
    left: u32,
}

impl Patience {
    pub fn is_due(&mut self) -> bool {
        self.left = self.left.saturating_sub(1);
        self.left == 0
    }

    pub fn record(&mut self, paid: bool) {
        self.pause = if paid { self.pause / 2 } else { (self.pause + self.pause / 4 + 1).min(200) };
        self.left = self.pause;
    }
}

impl Search<'_> {
    /// Whether a range has lost more than this share of its width, or an infinite end.
    pub fn has_shrunk(&self, variable: usize, old: Interval, new: Interval, share: f64) -> bool {
        let closed = old.lo.is_finite() != new.lo.is_finite() || old.hi.is_finite() != new.hi.is_finite();
        let has_fled = !old.is_bounded() && new.mignitude() > 1e3 * old.mignitude().max(1.0);
        closed || has_fled || new.width() < (1.0 - share) * old.width() && !self.is_tiny(variable, old)
    }

    /// Propagates until little changes. False if the box holds no solution.
    pub fn narrow(&mut self, system: &System, ranges: &mut [Interval]) -> bool {
        for _ in 0..MOST_PASSES {
            if !self.narrower.pass(system, ranges, self.ceiling) {
                return false;
            }
            let mut shrunk = false;
            for (&node, &set) in system.tightest().nodes.iter().zip(&self.narrower.sets) {
                let Node::Slot(slot) = node else { continue };
                let Some(range) = ranges.get_mut(slot as usize).filter(|range| **range != set) else { continue };
                let set = self.space.variables[slot as usize].fit(set);
                if set.is_empty() {
                    return false;
                }
                shrunk |= self.has_shrunk(slot as usize, std::mem::replace(range, set), set, 0.2);
            }
            if !self.meter.spend(2 * system.size()) || !shrunk {
                break;
            }
        }
        true
    }

    /// Cuts each of some variables into slices, propagates in each slice, and keeps the hull of what is left.
    pub fn shave(&mut self, system: &System, ranges: &mut [Interval], variables: &[usize]) -> bool {
        let (mut hull, mut slice) = (ranges.to_vec(), ranges.to_vec());
        for &variable in variables {
            hull.fill(Interval::EMPTY);
            let halves = self.halves(variable, ranges[variable]);
            for part in halves.into_iter().flat_map(|half| self.halves(variable, half)).collect::<Vec<_>>() {
                slice.copy_from_slice(ranges);
                slice[variable] = part;
                if self.narrow(system, &mut slice) {
                    hull.iter_mut().zip(&slice).for_each(|(hull, &range)| *hull = hull.hull(range));
                }
            }
            if hull[variable].is_empty() {
                return false;
            }
            ranges.copy_from_slice(&hull);
        }
        true
    }
}
