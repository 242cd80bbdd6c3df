//! A distribution as a sampler sees it. Each [`Id`] is a node of the draw's template.

use smallvec::SmallVec;

use crate::expr::Id;

/// The named distributions. Their parameters are in the order of `prelude/laws.sup`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Distribution {
    Bernoulli,
    /// `uniform(a..b)`
    Whole,
    Binomial,
    Poisson,
    Uniform,
    Normal,
    Lognormal,
    Beta,
    Triangular,
    ExponentialRate,
    ExponentialMean,
    /// Scale, then shape.
    Weibull,
    /// Shape, then scale.
    Gamma,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Law {
    Named(Distribution, SmallVec<[Id; 3]>),
    /// Values with their weights, which are not normalised. `fixed(d)` has one.
    Weighted(Vec<(Id, Id)>),
    /// The node gives the probability of each value of the drawn cell's finite domain.
    Listed(Id),
    /// The law of the first arm whose condition holds, or else the last.
    Pieces(Vec<(Id, Law)>, Box<Law>),
}

impl Law {
    /// Visits each node that the law names, always in the same order.
    pub(super) fn each_node(&mut self, visit: &mut impl FnMut(&mut Id)) {
        match self {
            Law::Named(_, parameters) => parameters.iter_mut().for_each(visit),
            Law::Weighted(entries) => entries.iter_mut().flat_map(|(value, weight)| [value, weight]).for_each(visit),
            Law::Listed(mass) => visit(mass),
            Law::Pieces(arms, last) => {
                for (condition, law) in arms {
                    visit(condition);
                    law.each_node(visit);
                }
                last.each_node(visit);
            }
        }
    }
}
