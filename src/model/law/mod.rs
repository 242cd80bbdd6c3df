//! A distribution as a sampler sees it. Each [`Id`] is a node of the draw's template.

mod functions;

use smallvec::SmallVec;

use crate::expr::{Binary, Builder, Expr, Id, Node};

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
    /// Degrees of freedom, centre and scale. A Cauchy law has one degree.
    Student,
    Pert,
    /// Mean, then size.
    NegativeBinomial,
}

/// An end of a law's values.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum End {
    Number(f64),
    Parameter(usize),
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
    Compound(Box<Compound>),
}

/// A term with fresh draws for each whole number between two ends, all joined by an operator.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Compound {
    pub op: Binary,
    pub ends: [Id; 2],
    /// The slots that stand for the whole number, and for each draw.
    pub index: Id,
    pub draws: Vec<(Id, Law)>,
    pub term: Id,
}

impl Distribution {
    const ALL: [Distribution; 16] = {
        use Distribution::*;
        [
            Bernoulli,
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
            Weibull,
            Gamma,
            Student,
            Pert,
            NegativeBinomial,
        ]
    };

    pub fn is_continuous(self) -> bool {
        use Distribution::*;
        !matches!(self, Bernoulli | Whole | Binomial | Poisson | NegativeBinomial)
    }

    /// The least and the greatest value, or their limits.
    pub fn support(self) -> [End; 2] {
        use Distribution::*;
        use End::*;
        match self {
            Uniform | Whole => [Parameter(0), Parameter(1)],
            Triangular | Pert => [Parameter(0), Parameter(2)],
            Binomial => [Number(0.0), Parameter(0)],
            Beta | Bernoulli => [Number(0.0), Number(1.0)],
            Normal | Student => [Number(f64::NEG_INFINITY), Number(f64::INFINITY)],
            Poisson | NegativeBinomial | Lognormal | ExponentialRate | ExponentialMean | Weibull | Gamma => {
                [Number(0.0), Number(f64::INFINITY)]
            }
        }
    }
}

impl Law {
    /// Whether some branch, which is not itself in pieces, passes a test.
    pub fn any_branch(&self, test: &impl Fn(&Law) -> bool) -> bool {
        match self {
            Law::Pieces(arms, last) => arms.iter().any(|arm| arm.1.any_branch(test)) || last.any_branch(test),
            branch => test(branch),
        }
    }

    pub fn has_density(&self) -> bool {
        self.any_branch(&|branch| matches!(branch, Law::Named(named, _) if named.is_continuous()))
    }

    /// Whether some branches have a density, and others have point masses.
    pub fn is_mixed(&self) -> bool {
        self.has_density() && self.any_branch(&|branch| !branch.has_density())
    }

    /// The branch that is taken where the nodes have these values. There is none if a condition is undefined.
    #[inline]
    pub fn branch(&self, tape: &[f64]) -> Option<&Law> {
        let mut law = self;
        while let Law::Pieces(arms, last) = law {
            law = match arms.iter().find(|arm| tape[arm.0 as usize] != 0.0) {
                Some(arm) if tape[arm.0 as usize].is_nan() => return None,
                Some(arm) => &arm.1,
                None => last,
            };
        }
        Some(law)
    }

    /// The log probability of a mixed law's point masses alone. `expr` is that of its template.
    pub fn masses(&self, expr: &Expr) -> Expr {
        fn build(law: &Law, nodes: &[Id], [mass, never]: [Id; 2], builder: &mut Builder) -> Id {
            let Law::Pieces(arms, last) = law else { return if law.has_density() { never } else { mass } };
            arms.iter().rev().fold(build(last, nodes, [mass, never], builder), |otherwise, (condition, arm)| {
                let then = build(arm, nodes, [mass, never], builder);
                builder.add(Node::If(nodes[*condition as usize], then, otherwise))
            })
        }
        let mut builder = Builder::default();
        let nodes =
            builder.inline(&Expr { roots: (0..expr.nodes.len() as Id).collect(), ..expr.clone() }, Builder::slot);
        let ends = [nodes[expr.roots[1] as usize], builder.num(f64::NEG_INFINITY)];
        let root = build(self, &nodes, ends, &mut builder);
        builder.finish(&[root])
    }

    /// Visits each node that the law names, always in the same order.
    pub(crate) fn each_node(&mut self, visit: &mut impl FnMut(&mut Id)) {
        match self {
            Law::Named(_, parameters) => parameters.iter_mut().for_each(visit),
            Law::Weighted(entries) => entries.iter_mut().flat_map(|(value, weight)| [value, weight]).for_each(visit),
            Law::Listed(mass) => visit(mass),
            Law::Compound(own) => {
                own.ends.iter_mut().chain([&mut own.index, &mut own.term]).for_each(&mut *visit);
                for (x, law) in &mut own.draws {
                    visit(x);
                    law.each_node(visit);
                }
            }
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
