//! The values that a cell may take, and the kinds of values.

use std::sync::Arc;

use intervallum::prelude::{Bounded, Contains, IntervalSet, IsEmpty, ToIntervalSet};

use super::Cell;
use super::Model;
use crate::base::error::{Error, Result};
use crate::base::phrase;
use crate::expr::{Bits, same};

pub type DomainId = u32;

pub const REAL: DomainId = 0;
pub const BOOL: DomainId = 1;
/// Held by a cell while its domain is being inferred. No finished model uses it.
pub const PENDING: DomainId = 2;

/// How a number is to be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Number,
    /// A number from a domain of whole numbers.
    Whole,
    Bool,
    /// The number of a label in this domain.
    Label(DomainId),
    /// A label's place in this domain, counted from 1. Indices are of this kind, and no cell is.
    Row(DomainId),
    /// Not inferred yet. No finished model uses it.
    Pending,
}

/// The values of a listed domain.
#[derive(Clone, Debug, PartialEq)]
pub struct Members {
    values: Arc<[f64]>,
    /// The same as runs of whole numbers, if they all are whole. It is searched by bisection.
    wholes: Option<Arc<IntervalSet<i64>>>,
}

/// The whole number that `x` is, unless it is too large for the sizes of sets to be counted.
fn whole(x: f64) -> Option<i64> {
    (x.fract() == 0.0 && x.abs() < 4e18).then_some(x as i64)
}

impl FromIterator<f64> for Members {
    fn from_iter<I: IntoIterator<Item = f64>>(values: I) -> Members {
        let values: Arc<[f64]> = values.into_iter().collect();
        let runs: Option<Vec<(i64, i64)>> = values.iter().map(|&x| whole(x).map(|x| (x, x))).collect();
        let wholes = runs.map(|runs| runs.to_interval_set()).filter(|set| !set.is_empty());
        Members { values, wholes: wholes.map(Arc::new) }
    }
}

impl Members {
    pub(crate) fn table(&self) -> crate::expr::Table {
        crate::expr::Table(self.values.clone())
    }
}

impl std::ops::Deref for Members {
    type Target = [f64];

    fn deref(&self) -> &[f64] {
        &self.values
    }
}

/// Finite domains are never empty.
#[derive(Clone, Debug, PartialEq)]
pub enum Domain {
    /// Both ends belong, unless they are infinite.
    Real {
        lo: f64,
        hi: f64,
    },
    Bool,
    /// The ends may be infinite.
    Integers {
        lo: f64,
        hi: f64,
    },
    /// In the order declared.
    Numbers(Members),
    /// The labels' numbers, in the order declared.
    Labels(Members),
}

impl Eq for Domain {}

impl std::hash::Hash for Domain {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        match self {
            Domain::Numbers(values) | Domain::Labels(values) => values.iter().for_each(|&x| Bits::new(x).hash(state)),
            _ => <[f64; 2]>::from(self.hull()).map(Bits::new).hash(state),
        }
    }
}

impl Domain {
    pub const EVERY_REAL: Domain = Domain::Real { lo: f64::NEG_INFINITY, hi: f64::INFINITY };

    pub fn is_real(&self) -> bool {
        matches!(self, Domain::Real { .. })
    }

    /// How many values there are, if finitely many.
    pub fn size(&self) -> Option<usize> {
        match self {
            Domain::Real { .. } => None,
            Domain::Bool => Some(2),
            Domain::Integers { lo, hi } => (hi - lo < 9e15).then(|| (hi - lo) as usize + 1),
            Domain::Numbers(values) | Domain::Labels(values) => Some(values.len()),
        }
    }

    /// The value at a position of a finite domain, counted from 0.
    #[inline]
    pub fn at(&self, position: usize) -> f64 {
        match self {
            Domain::Numbers(values) | Domain::Labels(values) => values[position],
            _ => self.hull().0 + position as f64,
        }
    }

    /// The values in order, or none if they are not finitely many.
    pub fn values(&self) -> impl ExactSizeIterator<Item = f64> {
        (0..self.size().unwrap_or(0)).map(|position| self.at(position))
    }

    /// Where a value stands in a finite domain.
    pub fn position(&self, x: f64) -> Option<usize> {
        match self {
            Domain::Real { .. } => None,
            // The labels of a table are mostly numbered in its order.
            Domain::Labels(values)
                if let Some(first) = values.first()
                    && values.get((x - first) as usize) == Some(&x) =>
            {
                Some((x - first) as usize)
            }
            Domain::Numbers(values) | Domain::Labels(values) => values.iter().position(|&value| same(value, x)),
            _ => self.contains(x).then(|| (x.round() - self.hull().0) as usize),
        }
    }

    /// The members of a listed domain, if they are whole.
    #[inline]
    fn wholes(&self) -> Option<&IntervalSet<i64>> {
        if let Domain::Numbers(members) | Domain::Labels(members) = self { members.wholes.as_deref() } else { None }
    }

    pub fn contains(&self, x: f64) -> bool {
        if let Some(set) = self.wholes() {
            return same(x, x.round()) && whole(x.round()).is_some_and(|x| set.contains(&x));
        }
        let (lo, hi) = match self {
            Domain::Numbers(_) | Domain::Labels(_) => return self.position(x).is_some(),
            _ => self.hull(),
        };
        (lo <= x || same(lo, x)) && (x <= hi || same(x, hi)) && (self.is_real() || same(x, x.round()))
    }

    /// The member that is nearest to `x`.
    pub fn nearest(&self, x: f64) -> f64 {
        let (lo, hi) = self.hull();
        match self {
            Domain::Real { .. } => x.clamp(lo, hi),
            Domain::Bool | Domain::Integers { .. } => x.round().clamp(lo, hi),
            _ if let end = x.clamp(lo, hi)
                && self.wholes().is_some()
                && end.fract() == 0.0
                && self.contains(end) =>
            {
                end
            }
            listed => listed.values().min_by(|a, b| (a - x).abs().total_cmp(&(b - x).abs())).unwrap_or(x),
        }
    }

    /// The least and the greatest value.
    #[inline]
    pub fn hull(&self) -> (f64, f64) {
        match self {
            &Domain::Real { lo, hi } | &Domain::Integers { lo, hi } => (lo, hi),
            Domain::Bool => (0.0, 1.0),
            _ if let Some(set) = self.wholes() => (set.lower() as f64, set.upper() as f64),
            Domain::Numbers(values) | Domain::Labels(values) => {
                values.iter().fold((f64::INFINITY, f64::NEG_INFINITY), |(lo, hi), &x| (lo.min(x), hi.max(x)))
            }
        }
    }

    pub(crate) fn kind(&self, id: DomainId) -> Kind {
        match self {
            _ if id == PENDING => Kind::Pending,
            Domain::Real { .. } => Kind::Number,
            Domain::Bool => Kind::Bool,
            Domain::Integers { .. } => Kind::Whole,
            Domain::Numbers(values) if self.wholes().is_some() || values.iter().all(|x| x.fract() == 0.0) => {
                Kind::Whole
            }
            Domain::Numbers(_) => Kind::Number,
            Domain::Labels(_) => Kind::Label(id),
        }
    }

    /// A domain that holds both, or `None` if one has labels and the other numbers.
    fn join(&self, other: &Domain) -> Option<Domain> {
        use Domain::*;
        let both = || self.values().chain(other.values().filter(|&x| !self.contains(x)));
        let ((a, b), (c, d)) = (self.hull(), other.hull());
        let small = |domain: &Domain| domain.size().is_some_and(|size| size <= 10_000);
        Some(match (self, other) {
            (Labels(_), Labels(_)) => Labels(both().collect()),
            (Labels(_), _) | (_, Labels(_)) => return None,
            (Real { .. }, _) | (_, Real { .. }) => Domain::EVERY_REAL,
            (Numbers(_), _) | (_, Numbers(_)) if small(self) && small(other) => {
                let mut values: Vec<f64> = both().collect();
                values.sort_by(f64::total_cmp);
                Numbers(values.into_iter().collect())
            }
            _ if [self, other].iter().any(|domain| domain.kind(REAL) == Kind::Number) => Domain::EVERY_REAL,
            _ => Integers { lo: a.min(c), hi: b.max(d) },
        })
    }
}

impl Model {
    pub(crate) fn with_first_domains() -> Model {
        let mut model = Model::default();
        model.add_domain(Domain::EVERY_REAL);
        model.add_domain(Domain::Bool);
        model.domains.push(Domain::EVERY_REAL);
        model
    }

    pub(crate) fn add_domain(&mut self, domain: Domain) -> DomainId {
        *self.domain_numbers.entry(domain).or_insert_with_key(|domain| {
            self.domains.push(domain.clone());
            self.domains.len() as DomainId - 1
        })
    }

    #[inline]
    pub(crate) fn join_domains(&mut self, a: DomainId, b: DomainId) -> Option<DomainId> {
        match (a, b) {
            (PENDING, only) | (only, PENDING) => Some(only),
            _ if a == b => Some(a),
            _ => self.domain_at(a).join(self.domain_at(b)).map(|domain| self.add_domain(domain)),
        }
    }

    /// A domain as a script would write it.
    pub fn domain_text(&self, id: DomainId) -> String {
        let domain = self.domain_at(id);
        match *domain {
            _ if *domain == Domain::EVERY_REAL => "real".into(),
            Domain::Real { lo, hi } => format!("[{}, {}]", phrase::number(lo), phrase::number(hi)),
            Domain::Bool => "bool".into(),
            Domain::Integers { lo, hi } => format!("{}..{}", phrase::number(lo), phrase::number(hi)),
            _ => {
                let shown: Vec<String> = domain.values().take(12).map(|x| self.spell(x, domain.kind(id))).collect();
                format!("{{{}{}}}", shown.join(", "), if domain.values().len() > 12 { ", .." } else { "" })
            }
        }
    }

    pub fn check_in_domain(&self, cell: Cell, value: f64) -> Result<()> {
        if self.domain(cell).contains(value) {
            return Ok(());
        }
        let (name, value) = (self.name(cell), self.spell(value, self.kind(cell)));
        Err(Error::new(format!("`{name}` cannot be {value}: its domain is {}", self.domain_text(self.domain_id(cell))))
            .with_hint("give it a value in that domain, or declare a wider one"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::numeric::random::jitter;

    #[test]
    fn sets_of_whole_numbers_agree_with_their_lists() {
        let list = |seed: u64| (0..1 + seed % 12).map(move |at| (9.0 * jitter(100 * seed + at)).round());
        for seed in 0..100 {
            let [own, other] = [seed, seed + 500].map(|seed| Domain::Numbers(list(seed).collect()));
            let joined = own.join(&other).unwrap();
            for x in (-24..24).map(|halves| f64::from(halves) / 2.0) {
                assert_eq!(own.contains(x), list(seed).any(|member| member == x));
                assert_eq!(joined.position(x).is_some(), own.contains(x) || other.contains(x));
            }
            assert_eq!(own.hull(), (list(seed).fold(99.0, f64::min), list(seed).fold(-99.0, f64::max)));
        }
    }

    #[test]
    fn huge_and_rounded_numbers_are_found() {
        for huge in [3.9e18, 1e300] {
            let domain = Domain::Numbers([huge, 3.0, -huge].into_iter().collect());
            assert_eq!((domain.hull(), domain.kind(REAL)), ((-huge, huge), Kind::Whole));
            assert!(domain.contains(huge) && domain.contains(0.3 / 0.1));
            assert!([0.0, 1e19, f64::NAN, f64::INFINITY].iter().all(|&x| !domain.contains(x)));
        }
    }
}
