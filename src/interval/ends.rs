//! Compiles interval arithmetic into plain expressions, one for the least value on a box and one for the greatest.
//!
//! What is known over the whole domain picks the corner where it can, so a monotone flow costs no more than its
//! own formula does. NaN stands for no bound. Rounding is left to the integrator's far larger allowance.

use std::f64::consts::PI;

use crate::expr::{Binary, Bits, Builder, Expr, Id, Node, Number, Unary};
use crate::interval::{Enclosure, Interval};

/// The nodes of a value's two ends, which are one node for a point, and a range that always holds it.
#[derive(Clone, Copy)]
pub struct Span {
    pub ends: [Id; 2],
    pub range: Interval,
}

/// Whether a function rises with an operand, or falls. `None` is one or the other, depending on the rest.
type Trend = Option<bool>;

const RISES: Trend = Some(true);
const FALLS: Trend = Some(false);

fn sign(range: Interval) -> Trend {
    if range.lo >= 0.0 { RISES } else { (range.hi <= 0.0).then_some(false) }
}

impl Span {
    fn is_point(self) -> bool {
        self.ends[0] == self.ends[1]
    }

    /// The ends at which a function may take its own end `side`.
    fn candidates(self, trend: Trend, side: usize) -> Vec<Id> {
        match trend {
            None if !self.is_point() => self.ends.into(),
            _ => vec![self.ends[if trend == FALLS { 1 - side } else { side }]],
        }
    }
}

#[derive(Default)]
pub struct Ends {
    pub builder: Builder,
}

impl Ends {
    pub fn constant(&mut self, x: f64) -> Span {
        Span { ends: [self.builder.num(x); 2], range: Interval::point(x) }
    }

    /// One end of an expression's root. It is exact in each slot in which the root is monotone.
    pub fn bound(&mut self, expr: &Expr, slots: &[Span], side: usize) -> Id {
        let (mut slots, mut values) = (slots.to_vec(), Vec::new());
        expr.run(&mut values, |slot| Enclosure::varying(slots[slot].range));
        if expr.root(&values, 0).continuous {
            expr.differentiate(&values, &mut Vec::new(), |slot, slope| {
                if let Some(trend) = sign(slope.range).filter(|_| !slope.range.is_empty()) {
                    slots[slot].ends = [slots[slot].candidates(Some(trend), side)[0]; 2];
                }
            });
        }
        let mut spans: Vec<Span> = Vec::with_capacity(expr.nodes.len());
        for (&node, value) in expr.nodes.iter().zip(&values) {
            let ends = match node {
                Node::Num(x) => self.constant(x.get()).ends,
                Node::Slot(slot) => slots[slot as usize].ends,
                Node::Lookup(table, index) => {
                    let node = Node::Lookup(self.builder.table(&expr.tables[table as usize]), index);
                    self.ends(node, &spans, value.range)
                }
                _ => self.ends(node, &spans, value.range),
            };
            spans.push(Span { ends, range: value.range });
        }
        expr.root(&spans, 0).ends[side]
    }

    fn number(&self, id: Id) -> Option<f64> {
        if let Node::Num(x) = self.builder.nodes()[id as usize] { Some(x.get()) } else { None }
    }

    /// Adds a node, or its value if that is known.
    pub fn add(&mut self, node: Node) -> Id {
        let value = match node {
            Node::Unary(op, a) => self.number(a).map(|a| f64::unary(op, a)),
            Node::Binary(op, a, b) => match (op, self.number(a), self.number(b)) {
                (_, Some(a), Some(b)) => Some(f64::binary(op, a, b)),
                (Binary::Pow | Binary::Mul | Binary::Div, _, Some(1.0)) => return a,
                (Binary::Pow, _, Some(2.0)) => return self.binary(Binary::Mul, a, a),
                (Binary::Pow, _, Some(0.5)) => return self.unary(Unary::Sqrt, a),
                _ => None,
            },
            Node::If(c, a, b) => match self.number(c) {
                Some(0.0) => return b,
                Some(1.0) => return a,
                _ => None,
            },
            _ => None,
        };
        self.builder.add(value.map_or(node, |x| Node::Num(Bits::new(x))))
    }

    fn unary(&mut self, op: Unary, a: Id) -> Id {
        self.add(Node::Unary(op, a))
    }

    pub fn binary(&mut self, op: Binary, a: Id, b: Id) -> Id {
        self.add(Node::Binary(op, a, b))
    }

    /// The ends of a node whose operands are in `spans`.
    fn ends(&mut self, node: Node, spans: &[Span], range: Interval) -> [Id; 2] {
        let at = |id: Id| spans[id as usize];
        if node.operands().all(|id| at(id).is_point()) {
            return [self.add(node.map(|id| at(id).ends[0])); 2];
        }
        let known = match node {
            Node::Unary(op, a) => self.of_unary(op, at(a)),
            Node::Binary(op, a, b) => self.of_binary(op, at(a), at(b)),
            Node::If(c, a, b) => Some((
                None,
                [0, 1].map(|side| {
                    let (c, a, b) = (at(c).ends, at(a).ends[side], at(b).ends[side]);
                    let either = self.binary([Binary::Min, Binary::Max][side], a, b);
                    let unsure = if c[0] == c[1] { b } else { self.add(Node::If(c[1], either, b)) };
                    self.add(Node::If(c[0], a, unsure))
                }),
            )),
            _ => None,
        };
        // For want of better, it is exact on a point, and otherwise anything that it can be.
        let (holds, ends) = known.unwrap_or_else(|| {
            let points: Vec<Id> =
                node.operands().map(|id| self.binary(Binary::Eq, at(id).ends[0], at(id).ends[1])).collect();
            let are_points = points.into_iter().reduce(|a, b| self.binary(Binary::And, a, b));
            (are_points, [self.add(node.map(|id| at(id).ends[0])); 2])
        });
        [0, 1].map(|side| {
            let widest = self.builder.num([range.lo, range.hi][side]);
            holds.map_or(ends[side], |holds| self.add(Node::If(holds, ends[side], widest)))
        })
    }

    fn size(&mut self, a: Span) -> Span {
        let [lo, hi] = a.ends;
        let (zero, below, above) = (self.builder.num(0.0), self.unary(Unary::Neg, lo), self.unary(Unary::Neg, hi));
        let ends = match sign(a.range) {
            RISES => a.ends,
            FALLS => [above, below],
            None => {
                let least = self.binary(Binary::Max, lo, above);
                [self.binary(Binary::Max, least, zero), self.binary(Binary::Max, below, hi)]
            }
        };
        Span { ends, range: a.range.abs() }
    }

    /// The part that is not negative.
    fn positive(&mut self, a: Span) -> Span {
        let zero = self.builder.num(0.0);
        let lo = if a.range.lo >= 0.0 { a.ends[0] } else { self.binary(Binary::Max, a.ends[0], zero) };
        Span { ends: [lo, a.ends[1]], range: a.range.meet(Interval::POSITIVE) }
    }

    /// The ends, with the condition under which they hold, if there is one.
    fn of_unary(&mut self, op: Unary, a: Span) -> Option<(Option<Id>, [Id; 2])> {
        use Unary::*;
        let [lo, hi] = a.ends;
        let ends = match op {
            Abs => return Some((None, self.size(a).ends)),
            Cosh => self.size(a).ends,
            Sqrt => self.positive(a).ends,
            Neg | Not | Acos => [hi, lo],
            LogGamma => return None,
            Sin | Cos => {
                // Its slope is at most 1.
                let (width, half) = (self.binary(Binary::Sub, hi, lo), self.builder.num(0.5));
                let radius = self.binary(Binary::Mul, width, half);
                let middle = self.binary(Binary::Add, lo, radius);
                let value = self.unary(op, middle);
                let sides = [(Binary::Sub, Binary::Max, -1.0), (Binary::Add, Binary::Min, 1.0)];
                return Some((
                    None,
                    sides.map(|(away, within, limit)| {
                        let (end, limit) = (self.binary(away, value, radius), self.builder.num(limit));
                        self.binary(within, end, limit)
                    }),
                ));
            }
            Tan => {
                let (ends, width, turn) =
                    (a.ends.map(|end| self.unary(op, end)), self.binary(Binary::Sub, hi, lo), self.builder.num(PI));
                let (is_narrow, rises) =
                    (self.binary(Binary::Lt, width, turn), self.binary(Binary::Le, ends[0], ends[1]));
                return Some((Some(self.binary(Binary::And, is_narrow, rises)), ends));
            }
            Exp | Log | Log10 | Asin | Atan | Sinh | Tanh | Floor | Ceil | Round => a.ends,
        };
        Some((None, ends.map(|end| self.unary(op, end))))
    }

    fn of_binary(&mut self, op: Binary, a: Span, b: Span) -> Option<(Option<Id>, [Id; 2])> {
        use Binary::*;
        let turned = |trend: Trend| trend.map(|rises| !rises);
        let (zero, mut holds, mut a) = (self.builder.num(0.0), None, a);
        let mut avoid_zero = |this: &mut Self, span: Span| {
            let product = this.binary(Mul, span.ends[0], span.ends[1]);
            holds = (span.range.contains(0.0) && !span.is_point()).then(|| this.binary(Lt, zero, product));
        };
        let trends = match op {
            Add | Min | Max | And | Or => [RISES, RISES],
            Sub => [RISES, FALLS],
            Lt | Le => [FALLS, RISES],
            Mul => [sign(b.range), sign(a.range)],
            Div => {
                avoid_zero(self, b);
                [sign(b.range), turned(sign(a.range))]
            }
            Pow => {
                let whole = self.number(b.ends[0]).filter(|power| b.is_point() && power.fract() == 0.0);
                if b.range.lo < 0.0 {
                    avoid_zero(self, a);
                }
                a = match whole {
                    Some(power) if power % 2.0 == 0.0 => self.size(a),
                    Some(_) => a,
                    None if a.range.lo >= 0.0 || b.range.whole().is_empty() => self.positive(a),
                    None => return None,
                };
                [sign(b.range), sign(a.range - Interval::ONE)]
            }
            Mod if b.is_point() => {
                let turns = a.ends.map(|end| {
                    let quotient = self.binary(Div, end, b.ends[0]);
                    self.unary(Unary::Floor, quotient)
                });
                holds = Some(self.binary(Eq, turns[0], turns[1]));
                [RISES, RISES]
            }
            Mod => return None,
            Eq | Ne => {
                let ends = [Eq, Le].map(|test| {
                    let both = [self.binary(test, a.ends[0], b.ends[1]), self.binary(test, b.ends[0], a.ends[1])];
                    self.binary(And, both[0], both[1])
                });
                return Some((
                    None,
                    if op == Eq { ends } else { [ends[1], ends[0]].map(|end| self.unary(Unary::Not, end)) },
                ));
            }
        };
        let ends = [0, 1].map(|side| {
            let mut end = None;
            for x in a.candidates(trends[0], side) {
                for y in b.candidates(trends[1], side) {
                    let corner = self.binary(op, x, y);
                    end = Some(end.map_or(corner, |end| self.binary([Min, Max][side], end, corner)));
                }
            }
            end.unwrap_or(zero)
        });
        Some((holds, ends))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::numeric::random::{stream, uniform};

    #[test]
    fn the_ends_hold_every_value_on_the_box_and_meet_on_a_point() {
        use Binary::*;
        let mut checked = 0;
        for case in 0..6000 {
            let stream = &mut stream(5, case);
            let mut below = |count: usize| (uniform(stream) * count as f64) as usize;
            let mut builder = Builder::default();
            let mut ids = vec![builder.slot(0), builder.slot(1), builder.num([-3.0, -0.5, 0.4, 2.0, 3.0][below(5)])];
            for _ in 0..4 {
                let [a, b, c] = [ids.len() - 1, below(ids.len()), below(ids.len())].map(|at| ids[at]);
                let (a, b) = if below(2) == 0 { (a, b) } else { (b, a) };
                let test = builder.binary([Lt, Le, Eq, Ne][below(4)], a, c);
                ids.push(match below(6) {
                    0 | 1 => builder.unary(Unary::NAMED[below(17)].1, a),
                    2 => builder.add(Node::If(test, a, b)),
                    _ => builder.binary([Add, Sub, Mul, Div, Pow, Mod, Min, Max][below(8)], a, b),
                });
            }
            let (expr, mut ends) = (builder.finish(&[ids[6]]), Ends::default());
            let domains = [0; 2].map(|_| [(0.0, 3.0), (0.5, 4.0), (-2.0, 2.0), (-3.0, -0.25)][below(4)]);
            let slots = [0, 1].map(|at| Span {
                ends: [0, 1].map(|side| ends.builder.slot(2 * at + side)),
                range: Interval::new(domains[at].0, domains[at].1),
            });
            let roots = [0, 1].map(|side| ends.bound(&expr, &slots, side));
            let (bounds, mut tape) = (ends.builder.finish(&roots), Vec::new());
            let [x, y] = domains.map(|(lo, hi)| {
                let mut three = [0; 3].map(|_| lo + (hi - lo) * below(17) as f64 / 16.0);
                three.sort_by(f64::total_cmp);
                three
            });
            let value = expr.eval(&mut tape, |slot| [x[1], y[1]][slot]);
            let slack = 1e-9 * (1.0 + value.abs());
            // The ends need not meet at 0^0, which has every value beside it.
            let is_open = |node: &Node| matches!(*node, Node::Binary(Pow, a, b) if [a, b].map(|at| tape[at as usize]) == [0.0; 2]);
            let must_meet = value.is_finite() && !expr.nodes.iter().any(is_open);
            bounds.run(&mut tape, |slot| [x[0], x[2], y[0], y[2]][slot]);
            let (lo, hi): (f64, f64) = (bounds.root(&tape, 0), bounds.root(&tape, 1));
            assert!(!(lo > value + slack || hi < value - slack), "{expr:?} {x:?} {y:?}: {lo} {value} {hi}");
            checked += usize::from(lo <= value && value <= hi);
            bounds.run(&mut tape, |slot| [x[1], y[1]][slot / 2]);
            let gap = bounds.root(&tape, 1) - bounds.root(&tape, 0);
            assert!(!(must_meet && gap > slack), "{expr:?} {x:?} {y:?}: {gap}");
        }
        assert!(checked > 3000, "{checked}");
    }
}
