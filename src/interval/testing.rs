//! Seeded random expressions and boxes, for property tests.

use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

use super::Interval;
use crate::expr::{Binary, Builder, Expr, Id, Node, Table, Unary};

pub struct Random(Xoshiro256PlusPlus);

impl Random {
    pub fn new(seed: u64) -> Random {
        Random(Xoshiro256PlusPlus::seed_from_u64(seed))
    }

    pub fn below(&mut self, count: usize) -> usize {
        self.0.random_range(0..count)
    }

    pub fn pick<T: Copy>(&mut self, items: &[T]) -> T {
        items[self.below(items.len())]
    }

    pub fn between(&mut self, lo: f64, hi: f64) -> f64 {
        lo + (hi - lo) * self.0.random::<f64>()
    }

    /// Often one of the numbers at which operators misbehave.
    pub fn number(&mut self) -> f64 {
        match self.below(4) {
            0 => self.pick(&[0.0, 1.0, -1.0, 2.0]),
            1 => self.below(17) as f64 / 2.0 - 4.0,
            2 => self.pick(&[0.1, 0.3, -0.7, 2.6]),
            _ => self.between(-5.0, 5.0),
        }
    }

    /// A range that holds `x`, and may be a point or unbounded.
    pub fn range_about(&mut self, x: f64) -> Interval {
        let mut reach = || self.pick(&[0.0, 0.0, 1e-9, 0.01, 0.5, 1.0, 7.0, f64::INFINITY]);
        Interval::new(x - reach(), x + reach())
    }

    pub fn condition(&mut self, builder: &mut Builder, slots: usize, depth: usize) -> Id {
        use Binary::*;
        match self.below(if depth > 1 { 6 } else { 3 }) {
            3 => {
                let inner = self.condition(builder, slots, depth - 1);
                builder.unary(Unary::Not, inner)
            }
            4 | 5 => {
                let [a, b] = [(); 2].map(|_| self.condition(builder, slots, depth - 1));
                builder.binary(self.pick(&[And, Or]), a, b)
            }
            _ => {
                let [a, b] = [(); 2].map(|_| self.term(builder, slots, depth.saturating_sub(1)));
                builder.binary(self.pick(&[Lt, Le, Lt, Le, Eq, Ne]), a, b)
            }
        }
    }

    pub fn term(&mut self, builder: &mut Builder, slots: usize, depth: usize) -> Id {
        use Binary::*;
        let node = match self.below(if depth == 0 { 3 } else { 20 }) {
            0 => return builder.num(self.number()),
            1 | 2 => return builder.slot(self.below(slots)),
            3 => {
                Node::Unary(self.pick(&[Unary::Neg, Unary::Neg, Unary::LogGamma]), self.term(builder, slots, depth - 1))
            }
            4..=7 => Node::Unary(self.pick(&Unary::NAMED).1, self.term(builder, slots, depth - 1)),
            8 => {
                let [a, b] = [(); 2].map(|_| self.term(builder, slots, depth - 1));
                Node::If(self.condition(builder, slots, depth - 1), a, b)
            }
            9 => {
                let exponent = builder.num(self.pick(&[2.0, 2.0, 3.0, 4.0, 7.0, -1.0, -2.0, 0.5, 1.0, 0.0, 1.3]));
                Node::Binary(Pow, self.term(builder, slots, depth - 1), exponent)
            }
            10 if self.below(3) == 0 => {
                let table = builder.table(&Table([2.0, 0.1, f64::NAN, -3.0].into()));
                Node::Lookup(table, self.term(builder, slots, depth - 1))
            }
            _ => {
                let [a, b] = [(); 2].map(|_| self.term(builder, slots, depth - 1));
                Node::Binary(
                    self.pick(&[Add, Add, Add, Sub, Sub, Sub, Mul, Mul, Mul, Div, Div, Pow, Mod, Min, Max]),
                    a,
                    b,
                )
            }
        };
        builder.add(node)
    }

    pub fn expr(&mut self, slots: usize, depth: usize) -> Expr {
        let mut builder = Builder::default();
        let root = self.term(&mut builder, slots, depth);
        builder.finish(&[root])
    }
}

pub fn text(expr: &Expr) -> String {
    let roots: Vec<String> =
        expr.roots.iter().map(|&root| expr.text(root, &|slot| ["x", "y", "z", "w"][slot].into())).collect();
    roots.join("; ")
}

/// The first root at a point, unless rounding has a say in it: a node overflows or underflows, or
/// lies so near a jump or the edge of a domain that its enclosure is in doubt. NaN is undefined.
pub fn clear_value(expr: &Expr, point: &[f64]) -> Option<f64> {
    let (mut floats, mut ranges) = (Vec::new(), Vec::new());
    let value = expr.eval(&mut floats, |slot| point[slot]);
    expr.run(&mut ranges, |slot| Interval::point(point[slot]));
    let clear = |(&x, range): (&f64, &Interval)| {
        if x.is_nan() {
            range.is_empty()
        } else {
            x.abs() < 1e12 && range.width() <= 1e-11 * x.abs() && !range.is_empty()
        }
    };
    floats.iter().zip(&ranges).all(clear).then_some(value)
}
