//! The values that a draw can take, for inferring its variable's domain.

use rustc_hash::FxHashMap;

use super::{Drawn, Level, Lowerer};
use crate::base::error::{Error, Result};
use crate::expr::{Id, Node, Number, Unary, decimal};
use crate::model::{Domain, DomainId, Kind, domain};

/// The most values that are tracked.
const MOST_VALUES: usize = 1 << 20;

/// What a node can be.
#[derive(Clone)]
enum Possible {
    /// In order, and perhaps with some that it cannot.
    Values(Vec<f64>),
    Anything,
    Pending,
}

use Possible::*;

impl Possible {
    fn with(self, other: Possible, combine: impl FnOnce(&[f64], &[f64]) -> Vec<f64>) -> Possible {
        match (self, other) {
            (Pending, _) | (_, Pending) => Pending,
            (Values(a), Values(b)) if a.len() * b.len() <= 16 * MOST_VALUES => Values(combine(&a, &b)),
            _ => Anything,
        }
    }
}

impl Lowerer<'_> {
    pub(super) fn support_of(&mut self, key: Id, kind: Kind) -> Result<DomainId> {
        Ok(match kind {
            Kind::Bool => domain::BOOL,
            Kind::Label(domain) => domain,
            _ => match self.possible(key, &mut FxHashMap::default())? {
                Values(values) if !values.is_empty() => {
                    self.model.add_domain(Domain::Numbers(values.into_iter().collect()))
                }
                Anything => domain::REAL,
                _ => domain::PENDING,
            },
        })
    }

    pub(super) fn whole_support(&mut self, lo: Id, hi: Id, drawn: Drawn) -> Result<DomainId> {
        if !drawn.infer {
            return Ok(domain::PENDING);
        }
        let seen = &mut FxHashMap::default();
        let (lo, hi) = match (self.possible(lo, seen)?, self.possible(hi, seen)?) {
            (Pending, _) | (_, Pending) => return Ok(domain::PENDING),
            (lows, highs) => (
                if let Values(lows) = lows {
                    lows.first().map_or(f64::NAN, |&lo| f64::unary(Unary::Ceil, lo))
                } else {
                    f64::NEG_INFINITY
                },
                if let Values(highs) = highs {
                    highs.last().map_or(f64::NAN, |&hi| f64::unary(Unary::Floor, hi))
                } else {
                    f64::INFINITY
                },
            ),
        };
        if lo <= hi {
            return Ok(self.model.add_domain(Domain::Integers { lo, hi }));
        }
        Err(Error::new("this distribution has no values").with_hint("the smaller end comes first"))
    }

    fn possible(&mut self, id: Id, seen: &mut FxHashMap<Id, Possible>) -> Result<Possible> {
        if let Some(known) = seen.get(&id) {
            return Ok(known.clone());
        }
        let mut of = |this: &mut Self, id| stacker::maybe_grow(64 << 10, 1 << 20, || this.possible(id, seen));
        let mut possible = match self.nodes.nodes()[id as usize] {
            _ if self.level(id) < Level::Unknown && self.facts[id as usize].value.is_nan() => Values(Vec::new()),
            _ if self.level(id) < Level::Unknown => Values(vec![self.fixed(id, "this parameter")?]),
            Node::Slot(slot) => {
                let cell = self.bindings[slot as usize].cell();
                match self.model.domain(cell).size() {
                    _ if self.model.kind(cell) == Kind::Pending => Pending,
                    _ if self.model.family_of(cell).is_none() && self.has_shared_totals() => {
                        return Err(Error::new("the values of a total follow from its terms"));
                    }
                    Some(..=MOST_VALUES) => {
                        let first = self.model.family_of(cell).map_or(cell, |family| family.cells().start);
                        self.model.bounding.insert(first);
                        Values(self.model.domain(cell).values().collect())
                    }
                    _ => Anything,
                }
            }
            Node::Binary(op, ..) if op.is_logical() => Values(vec![0.0, 1.0]),
            Node::Unary(op, a) => {
                of(self, a)?.with(Values(Vec::new()), |a, _| a.iter().map(|&x| f64::unary(op, x)).collect())
            }
            Node::Binary(op, a, b) => of(self, a)?.with(of(self, b)?, |a, b| {
                a.iter().flat_map(|&a| b.iter().map(move |&b| decimal::binary(op, a, b))).collect()
            }),
            Node::If(_, a, b) => of(self, a)?.with(of(self, b)?, |a, b| [a, b].concat()),
            Node::Lookup(table, _) => Values(self.nodes.tables()[table as usize].0.to_vec()),
            Node::Special(op, [a, b, x]) => match (of(self, a)?, of(self, b)?, of(self, x)?) {
                (Pending, ..) | (_, Pending, _) | (.., Pending) => Pending,
                (Values(a), Values(b), Values(x)) if a.len() * b.len() * x.len() <= MOST_VALUES => {
                    let shapes = a.iter().flat_map(|&a| b.iter().map(move |&b| (a, b)));
                    Values(shapes.flat_map(|(a, b)| x.iter().map(move |&x| op.value([a, b, x]))).collect())
                }
                _ => Anything,
            },
            Node::Num(x) => Values(vec![x.get()]),
        };
        if let Values(values) = &mut possible {
            values.retain(|x| !x.is_nan());
            values.sort_by(f64::total_cmp);
            values.dedup_by(|a, b| crate::expr::same(*a, *b));
        }
        seen.insert(id, possible.clone());
        Ok(possible)
    }
}
