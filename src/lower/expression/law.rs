//! Distributions. Each becomes an expression for the probability or density of the drawn value.

use smallvec::{SmallVec, smallvec};

use super::call::positional;
use super::pair::Frame;
use super::{Level, Lowerer, Val};
use crate::base::error::{Error, Result};
use crate::base::source::Span;
use crate::expr::{Binary, Id, Node, Unary};
use crate::lower::prelude;
use crate::model::{Distribution, Domain, DomainId, Kind, Law, TemplateKind, domain};
use crate::syntax::ast::{Argument, Expr, ExprKind, Ident};

/// The distributions whose log density the prelude gives, with each way of naming their parameters.
const DENSITIES: [(&str, &[&str], Distribution); 15] = [
    ("binomial", &["n", "p"], Distribution::Binomial),
    ("poisson", &["mean"], Distribution::Poisson),
    ("uniform", &["a", "b"], Distribution::Uniform),
    ("normal", &["mean", "sd"], Distribution::Normal),
    ("lognormal", &["mu", "sigma"], Distribution::Lognormal),
    ("beta", &["a", "b"], Distribution::Beta),
    ("triangular", &["lo", "mode", "hi"], Distribution::Triangular),
    ("exponential", &["rate"], Distribution::ExponentialRate),
    ("exponential", &["mean"], Distribution::ExponentialMean),
    ("weibull", &["scale", "shape"], Distribution::Weibull),
    ("gamma", &["shape", "scale"], Distribution::Gamma),
    ("cauchy", &["centre", "scale"], Distribution::Student),
    ("student", &["df", "centre", "scale"], Distribution::Student),
    ("pert", &["lo", "mode", "hi"], Distribution::Pert),
    ("negative_binomial", &["mean", "size"], Distribution::NegativeBinomial),
];

/// A weight such as `1 - 0.9 - 0.1` comes out this far below 0 at most.
const ROUNDED_ZERO: f64 = 4.0 * f64::EPSILON;

pub fn names() -> impl Iterator<Item = &'static str> {
    ["bernoulli", "categorical", "fixed"].into_iter().chain(DENSITIES.iter().map(|density| density.0))
}

/// Whether a call is of a law whose parameters are all single numbers.
pub fn takes_numbers(name: &str, arguments: &[Argument]) -> bool {
    let is_of_set = name == "uniform" && arguments.len() == 1;
    name == "bernoulli" || (DENSITIES.iter().any(|density| density.0 == name) && !is_of_set)
}

/// The variable that is drawn.
#[derive(Clone, Copy)]
pub struct Drawn {
    pub x: Id,
    /// Its domain, if a script gave one.
    pub declared: Option<DomainId>,
    /// Whether the law's support is wanted.
    pub infer: bool,
}

pub struct Mass {
    pub law: Law,
    pub mass: Id,
    pub logarithm: bool,
    /// A domain that holds every value that can be drawn, if it was asked for and can be told yet.
    pub support: DomainId,
}

impl Lowerer<'_> {
    pub fn law(&mut self, expr: &Expr, drawn: Drawn) -> Result<Mass> {
        let like = drawn.declared.map(|domain| self.model.domain_at(domain).kind(domain));
        let law = stacker::maybe_grow(64 << 10, 1 << 20, || match &expr.kind {
            ExprKind::If(arms, last) => {
                let (open, last) = self.open_arms(arms, last)?;
                let (laws, last) = self.arms(&open, last, |this, arm| this.law(arm, drawn))?;
                open.iter().zip(laws).rev().try_fold(last, |otherwise, (arm, then)| self.either(arm.0, then, otherwise))
            }
            ExprKind::Call(name, arguments) => match self.function(&name.name) {
                Some(function) => self.inline(&function, name, arguments, |this, body| this.law(body, drawn)),
                None if names().any(|law| *law == *name.name) => self.named_law(name, arguments, drawn, like),
                None if super::call::built_in().any(|known| *known == *name.name) => Err(not_a_law("a number")),
                None => Err(self.no_function(name)),
            },
            _ => match self.lower(expr, like)? {
                Val::Table(entries) => self.weighted(&entries, drawn, like),
                other => Err(not_a_law(other.noun())),
            },
        });
        law.map_err(|error| error.or_at(expr.span))
    }

    pub fn draw_template(&mut self, x: Id, mass: Mass) -> (TemplateKind, SmallVec<[Id; 2]>) {
        self.laws.insert(mass.mass, mass.law);
        (TemplateKind::Draw { logarithm: mass.logarithm }, smallvec![x, mass.mass])
    }

    pub fn standard_normal(&mut self, x: Id, span: Span) -> Result<Mass> {
        let parameters = [0.0, 1.0].map(|x| self.num(x));
        let mass = self.formula(&Ident { name: "normal".into(), span }, "normal", x, &parameters)?;
        let law = Law::Named(Distribution::Normal, parameters[..].into());
        Ok(Mass { law, mass, logarithm: true, support: domain::REAL })
    }

    fn either(&mut self, condition: Id, a: Mass, b: Mass) -> Result<Mass> {
        let logarithm = a.logarithm || b.logarithm;
        let [then, otherwise] =
            [&a, &b].map(|law| if logarithm && !law.logarithm { self.log_of(law.mass) } else { law.mass });
        let support = self.model.join_domains(a.support, b.support).ok_or_else(|| {
            Error::new("one branch draws labels and another draws numbers").with_hint("draw the same kind in each")
        })?;
        let law = match b.law {
            Law::Pieces(mut arms, last) => {
                arms.insert(0, (condition, a.law));
                Law::Pieces(arms, last)
            }
            last => Law::Pieces(vec![(condition, a.law)], Box::new(last)),
        };
        Ok(Mass { law, mass: self.add(Node::If(condition, then, otherwise)), logarithm, support })
    }

    fn log_of(&mut self, mass: Id) -> Id {
        let (zero, never) = (self.num(0.0), self.num(f64::NEG_INFINITY));
        let (is_zero, log) = (self.binary(Binary::Eq, mass, zero), self.unary(Unary::Log, mass));
        self.add(Node::If(is_zero, never, log))
    }

    pub(super) fn named_law(
        &mut self,
        name: &Ident,
        arguments: &[Argument],
        drawn: Drawn,
        like: Option<Kind>,
    ) -> Result<Mass> {
        let certain = Val::Scalar(self.num(1.0), Kind::Number);
        match (&*name.name, arguments) {
            ("bernoulli", _) => {
                let p = self.number(positional(name, arguments, &["p"])?[0])?;
                self.check_drawn(like, Kind::Bool)?;
                let mass = self.formula(name, "bernoulli", drawn.x, &[p])?;
                Ok(Mass {
                    law: Law::Named(Distribution::Bernoulli, smallvec![p]),
                    mass,
                    logarithm: false,
                    support: domain::BOOL,
                })
            }
            ("fixed", _) => {
                let value = self.lower(positional(name, arguments, &["value"])?[0], like)?;
                self.weighted(&[(value, certain)], drawn, like)
            }
            ("categorical", _) => self.categorical(positional(name, arguments, &["weights"])?[0], drawn),
            ("uniform", [only]) => match self.lower(&only.value, like)? {
                listed if !matches!(listed, Val::Set(_)) && self.is_listed(&listed) => {
                    let members = self.values(&listed)?;
                    let key = |at| (Val::Scalar(self.num(members.at(at)), members.kind()), certain.clone());
                    let entries: Vec<(Val, Val)> = (0..members.len()).map(key).collect();
                    self.weighted(&entries, drawn, like)
                }
                Val::Range(lo, hi, _) => {
                    self.check_drawn(like, Kind::Number)?;
                    let mass = self.formula(name, "whole", drawn.x, &[lo, hi])?;
                    Ok(Mass {
                        law: Law::Named(Distribution::Whole, smallvec![lo, hi]),
                        mass,
                        logarithm: false,
                        support: self.whole_support(lo, hi, drawn)?,
                    })
                }
                Val::Set(members) => self.weighted(
                    &members.into_iter().map(|key| (key, certain.clone())).collect::<Vec<_>>(),
                    drawn,
                    like,
                ),
                other => {
                    Err(Error::new(format!("`uniform` of one argument takes a range or a set, not {}", other.noun()))
                        .with_hint("write `uniform(1..6)` or `uniform({a, b})`, or `uniform(a, b)` for real numbers"))
                }
            },
            _ => self.density(name, arguments, drawn, like),
        }
    }

    fn density(&mut self, name: &Ident, arguments: &[Argument], drawn: Drawn, like: Option<Kind>) -> Result<Mass> {
        let word = &*name.name;
        let forms: Vec<&[&str]> = DENSITIES.iter().filter(|form| form.0 == word).map(|form| form.1).collect();
        if matches!(word, "exponential" | "weibull" | "gamma" | "negative_binomial")
            && arguments.iter().any(|given| given.name.is_none())
        {
            let usage = |form: &&[&str]| format!("`{word}({}: ..)`", form.join(": .., "));
            return Err(Error::new(format!("`{word}` needs its arguments named, because conventions differ"))
                .with_hint(format!("write {}", forms.iter().map(usage).collect::<Vec<_>>().join(" or "))));
        }
        let form = *forms.iter().find(|form| positional(name, arguments, form).is_ok()).unwrap_or(&forms[0]);
        let mut parameters: Vec<Id> = match self.by_percentiles(name, arguments)? {
            Some(parameters) => parameters.into(),
            None => {
                positional(name, arguments, form)?.into_iter().map(|own| self.number(own)).collect::<Result<_>>()?
            }
        };
        self.check_drawn(like, Kind::Number)?;
        let key = if forms.len() > 1 { format!("{word}_{}", form[0]) } else { word.to_owned() };
        let mass = self.formula(name, &key, drawn.x, &parameters)?;
        let support = match word {
            "binomial" => {
                let zero = self.num(0.0);
                self.whole_support(zero, parameters[0], drawn)?
            }
            "poisson" | "negative_binomial" => self.model.add_domain(Domain::Integers { lo: 0.0, hi: f64::INFINITY }),
            _ if drawn.declared.is_some_and(|domain| !self.model.domain_at(domain).is_real()) => {
                return Err(Error::new(format!("`{word}` draws real numbers, but this variable's domain is not real"))
                    .with_hint("leave the domain out; for whole numbers, write `uniform(1..6)`"));
            }
            _ => domain::REAL,
        };
        if word == "cauchy" {
            parameters.insert(0, self.num(1.0));
        }
        let named = DENSITIES.iter().find(|known| (known.0, known.1) == (word, form)).unwrap_or(&DENSITIES[0]);
        Ok(Mass { law: Law::Named(named.2, parameters.into()), mass, logarithm: true, support })
    }

    /// A law's formula, which is written in the prelude.
    fn formula(&mut self, name: &Ident, key: &str, x: Id, parameters: &[Id]) -> Result<Id> {
        let values = [x].into_iter().chain(parameters.iter().copied()).map(|id| Val::Scalar(id, Kind::Number));
        self.apply(&prelude::law(key), name, values.collect(), Self::number)
    }

    fn check_drawn(&self, like: Option<Kind>, kind: Kind) -> Result<()> {
        match like {
            Some(Kind::Label(domain)) if !matches!(kind, Kind::Label(_) | Kind::Pending) => {
                let labels = self.model.domain_text(domain);
                Err(Error::new(format!("this draws numbers, but the variable takes the labels {labels}"))
                    .with_hint("give each label a weight, as in `{a: 0.2, b: 0.8}`"))
            }
            Some(Kind::Number | Kind::Whole | Kind::Bool) if matches!(kind, Kind::Label(_)) => {
                Err(Error::new("this draws labels, but the variable is a number").with_hint("declare it `in {a, b}`"))
            }
            _ => Ok(()),
        }
    }

    fn categorical(&mut self, weights: &Expr, drawn: Drawn) -> Result<Mass> {
        let row = self.weights(weights)?;
        let items = self.items(&row).map_err(|error| error.or_at(weights.span))?;
        let labelled = self.frame_of(&row)?.filter(Frame::is_by_label);
        let takes_labels =
            drawn.declared.is_none_or(|domain| matches!(self.model.domain_at(domain), Domain::Labels(_)));
        let (support, items) = match (drawn.declared, labelled) {
            // A family over labels says which weight belongs to which.
            (_, Some(Frame { keys, .. })) if takes_labels => {
                let own = self.model.keys_domain(&keys);
                for label in self.model.domain_at(own).values().filter(|_| keys.is_data) {
                    if let Some(domain) = drawn.declared.filter(|&domain| !self.model.domain_at(domain).contains(label))
                    {
                        let label = self.model.spell(label, Kind::Label(own));
                        return Err(self.not_a_label(&label.into(), domain).or_at(weights.span));
                    }
                }
                (own, items)
            }
            (Some(domain), _) => (domain, items),
            (None, _) => (self.model.add_domain(Domain::Integers { lo: 1.0, hi: items.len().max(1) as f64 }), items),
        };
        let domain = self.model.domain_at(support).clone();
        if domain.size() != Some(items.len()) {
            let (count, domain) = (items.len(), self.model.domain_text(support));
            return Err(Error::at(weights.span, format!("there are {count} weights for the domain {domain}"))
                .with_hint("give one weight for each value of the domain, in its order"));
        }
        // A row of a constant array takes one look-up, however long it is.
        if let Val::Grid { grid, offset, depth } = &row
            && depth + 1 == grid.shape.len()
        {
            let (inside, position) = self.place_in(drawn.x, support);
            let (at, zero) = (self.binary(Binary::Add, *offset, position), self.num(0.0));
            let share = self.lookup(grid.shares(), at);
            let mass = self.add(Node::If(inside, share, zero));
            return Ok(Mass { law: Law::Listed(mass), mass, logarithm: false, support });
        }
        let keys: Vec<Val> = domain.values().map(|key| Val::Scalar(self.num(key), domain.kind(support))).collect();
        let entries: Vec<(Val, Val)> = keys.into_iter().zip(items).collect();
        let law = self.weighted(&entries, Drawn { infer: false, ..drawn }, None)?;
        Ok(Mass { support, ..law })
    }

    /// Whether x is in a finite domain, and where, counted from 0.
    fn place_in(&mut self, x: Id, domain: DomainId) -> (Id, Id) {
        let domain = self.model.domain_at(domain).clone();
        if let (Domain::Integers { .. } | Domain::Bool, (lo, hi)) = (&domain, domain.hull()) {
            let first = self.num(lo);
            return (self.lies_in(x, lo, hi), self.binary(Binary::Sub, x, first));
        }
        let (zero, mut position) = (self.num(0.0), self.num(-1.0));
        for (at, value) in domain.values().enumerate() {
            let (at, value) = (self.num(at as f64), self.num(value));
            let matches = self.binary(Binary::Eq, x, value);
            position = self.add(Node::If(matches, at, position));
        }
        (self.binary(Binary::Le, zero, position), position)
    }

    /// Values with weights, which are normalised. A negative weight makes it undefined.
    fn weighted(&mut self, entries: &[(Val, Val)], drawn: Drawn, like: Option<Kind>) -> Result<Mass> {
        let zero = self.num(0.0);
        let (mut sums, mut support): (Option<[Id; 3]>, _) = (None, domain::PENDING);
        let mut pairs = Vec::with_capacity(entries.len());
        for (key, weight) in entries {
            let ((key, kind), weight) = (self.as_scalar(key, like)?, self.as_number(weight)?.0);
            self.check_drawn(like, kind)?;
            if self.level(weight) == Level::Constant && self.facts[weight as usize].value < -ROUNDED_ZERO {
                return Err(Error::new("a weight is negative").with_hint("weights are probabilities, up to a factor"));
            }
            pairs.push((key, weight));
            let matches = self.binary(Binary::Eq, drawn.x, key);
            let share = self.add(Node::If(matches, weight, zero));
            sums = Some(match sums {
                Some([mass, total, least]) => [
                    self.binary(Binary::Add, mass, share),
                    self.binary(Binary::Add, total, weight),
                    self.binary(Binary::Min, least, weight),
                ],
                None => [share, weight, weight],
            });
            if drawn.infer {
                let own = self.support_of(key, kind)?;
                support = self.model.join_domains(support, own).ok_or_else(|| {
                    Error::new("this mixes labels with numbers").with_hint("quote the numbers to make them labels")
                })?;
            }
        }
        self.model.mark_written(support, true);
        let [mass, total, least] = sums.ok_or_else(|| not_a_law("empty"))?;
        let (share, valid, undefined) =
            (self.binary(Binary::Div, mass, total), self.binary(Binary::Le, zero, least), self.num(f64::NAN));
        Ok(Mass {
            law: Law::Weighted(pairs),
            mass: self.add(Node::If(valid, share, undefined)),
            logarithm: false,
            support,
        })
    }
}

fn not_a_law(noun: &str) -> Error {
    Error::new(format!("a distribution is needed here, but this is {noun}"))
        .with_hint("write `bernoulli(p)`, `{a: 0.2, b: 0.8}` or `fixed(5)`; for an equation, use `=`")
}
