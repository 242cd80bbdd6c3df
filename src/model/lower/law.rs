//! Distributions. Each becomes an expression for the probability or density of the drawn value.

use rustc_hash::FxHashMap;

use super::call::positional;
use super::{Level, Lowerer, Val};
use crate::error::{Error, Result};
use crate::expr::{Binary, Id, Node, Number, Unary};
use crate::model::{Domain, DomainId, Kind, domain, prelude};
use crate::syntax::ast::{Argument, Expr, ExprKind, Ident};

/// The distributions whose log density the prelude gives, with each way of naming their parameters.
const DENSITIES: [(&str, &[&str]); 11] = [
    ("binomial", &["n", "p"]),
    ("poisson", &["mean"]),
    ("uniform", &["a", "b"]),
    ("normal", &["mean", "sd"]),
    ("lognormal", &["mu", "sigma"]),
    ("beta", &["a", "b"]),
    ("triangular", &["lo", "mode", "hi"]),
    ("exponential", &["rate"]),
    ("exponential", &["mean"]),
    ("weibull", &["scale", "shape"]),
    ("gamma", &["shape", "scale"]),
];

/// The most values that are tracked while a domain is inferred.
const MOST_VALUES: usize = 1 << 20;

pub fn names() -> impl Iterator<Item = &'static str> {
    ["bernoulli", "categorical", "fixed"].into_iter().chain(DENSITIES.iter().map(|density| density.0))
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

pub struct Law {
    pub mass: Id,
    pub logarithm: bool,
    /// A domain that holds every value that can be drawn, if it was asked for and can be told yet.
    pub support: DomainId,
}

impl Lowerer<'_> {
    pub fn law(&mut self, expr: &Expr, drawn: Drawn) -> Result<Law> {
        let like = drawn.declared.map(|domain| self.model.domain_at(domain).kind(domain));
        let law = stacker::maybe_grow(64 << 10, 1 << 20, || match &expr.kind {
            ExprKind::If(arms, last) => {
                let (open, last) = self.open_arms(arms, last)?;
                let laws = open.iter().map(|arm| self.law(arm.1, drawn)).collect::<Result<Vec<_>>>()?;
                let last = self.law(last, drawn)?;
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

    fn either(&mut self, condition: Id, a: Law, b: Law) -> Result<Law> {
        let logarithm = a.logarithm && b.logarithm;
        let [then, otherwise] =
            [&a, &b].map(|law| if law.logarithm && !logarithm { self.unary(Unary::Exp, law.mass) } else { law.mass });
        let support = self.model.join_domains(a.support, b.support).ok_or_else(|| {
            Error::new("one branch draws labels and another draws numbers").with_hint("draw the same kind in each")
        })?;
        Ok(Law { mass: self.add(Node::If(condition, then, otherwise)), logarithm, support })
    }

    fn named_law(&mut self, name: &Ident, arguments: &[Argument], drawn: Drawn, like: Option<Kind>) -> Result<Law> {
        let certain = Val::Scalar(self.num(1.0), Kind::Number);
        match (&*name.name, arguments) {
            ("bernoulli", _) => {
                let p = self.number(positional(name, arguments, &["p"])?[0])?;
                self.check_drawn(like, Kind::Bool)?;
                let mass = self.formula(name, "bernoulli", drawn.x, &[p])?;
                Ok(Law { mass, logarithm: false, support: domain::BOOL })
            }
            ("fixed", _) => {
                let value = self.lower(positional(name, arguments, &["value"])?[0], like)?;
                self.weighted(&[(value, certain)], drawn, like)
            }
            ("categorical", _) => self.categorical(positional(name, arguments, &["weights"])?[0], drawn),
            ("uniform", [only]) => match self.lower(&only.value, like)? {
                Val::Range(lo, hi, _) => {
                    self.check_drawn(like, Kind::Number)?;
                    let mass = self.formula(name, "whole", drawn.x, &[lo, hi])?;
                    Ok(Law { mass, logarithm: false, support: self.whole_support(lo, hi, drawn)? })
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

    fn density(&mut self, name: &Ident, arguments: &[Argument], drawn: Drawn, like: Option<Kind>) -> Result<Law> {
        let word = &*name.name;
        let forms: Vec<&[&str]> = DENSITIES.iter().filter(|form| form.0 == word).map(|form| form.1).collect();
        if matches!(word, "exponential" | "weibull" | "gamma") && arguments.iter().any(|given| given.name.is_none()) {
            let usage = |form: &&[&str]| format!("`{word}({}: ..)`", form.join(": .., "));
            return Err(Error::new(format!("`{word}` needs its arguments named, because conventions differ"))
                .with_hint(format!("write {}", forms.iter().map(usage).collect::<Vec<_>>().join(" or "))));
        }
        let form = *forms.iter().find(|form| positional(name, arguments, form).is_ok()).unwrap_or(&forms[0]);
        let given = positional(name, arguments, form)?;
        let parameters = given.into_iter().map(|given| self.number(given)).collect::<Result<Vec<Id>>>()?;
        self.check_drawn(like, Kind::Number)?;
        let key = if forms.len() > 1 { format!("{word}_{}", form[0]) } else { word.to_owned() };
        let mass = self.formula(name, &key, drawn.x, &parameters)?;
        let support = match word {
            "binomial" => {
                let zero = self.num(0.0);
                self.whole_support(zero, parameters[0], drawn)?
            }
            "poisson" => self.model.add_domain(Domain::Integers { lo: 0.0, hi: f64::INFINITY }),
            _ if drawn.declared.is_some_and(|domain| !self.model.domain_at(domain).is_real()) => {
                return Err(Error::new(format!("`{word}` draws real numbers, but this variable's domain is not real"))
                    .with_hint("leave the domain out; for whole numbers, write `uniform(1..6)`"));
            }
            _ => domain::REAL,
        };
        Ok(Law { mass, logarithm: true, support })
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

    fn categorical(&mut self, weights: &Expr, drawn: Drawn) -> Result<Law> {
        let row = self.lower(weights, None)?;
        let items = self.items(&row).map_err(|error| error.or_at(weights.span))?;
        let own = match &row {
            Val::View { family, prefix } => Some(self.model.families[*family].axes[prefix.len()].kind),
            _ => None,
        };
        let (support, items) = match (drawn.declared, own) {
            // A family over labels says which weight belongs to which.
            (_, Some(Kind::Label(domain))) => {
                let labels: Vec<f64> = self.model.domain_at(domain).values().collect();
                let labels: Vec<Id> = labels.into_iter().map(|label| self.num(label)).collect();
                (domain, labels.into_iter().map(|at| self.pick(&row, at, Kind::Label(domain))).collect::<Result<_>>()?)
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
            return Ok(Law { mass: self.add(Node::If(inside, share, zero)), logarithm: false, support });
        }
        let keys: Vec<Val> = domain.values().map(|key| Val::Scalar(self.num(key), domain.kind(support))).collect();
        let entries: Vec<(Val, Val)> = keys.into_iter().zip(items).collect();
        let law = self.weighted(&entries, Drawn { infer: false, ..drawn }, None)?;
        Ok(Law { support, ..law })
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
    fn weighted(&mut self, entries: &[(Val, Val)], drawn: Drawn, like: Option<Kind>) -> Result<Law> {
        let zero = self.num(0.0);
        let (mut sums, mut support): (Option<[Id; 3]>, _) = (None, domain::PENDING);
        for (key, weight) in entries {
            let ((key, kind), weight) = (self.as_scalar(key, like)?, self.as_number(weight)?.0);
            self.check_drawn(like, kind)?;
            if self.level(weight) == Level::Constant && self.facts[weight as usize].value < 0.0 {
                return Err(Error::new("a weight is negative").with_hint("weights are probabilities, up to a factor"));
            }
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
        let [mass, total, least] = sums.ok_or_else(|| not_a_law("empty"))?;
        let (share, valid, undefined) =
            (self.binary(Binary::Div, mass, total), self.binary(Binary::Le, zero, least), self.num(f64::NAN));
        Ok(Law { mass: self.add(Node::If(valid, share, undefined)), logarithm: false, support })
    }

    fn support_of(&mut self, key: Id, kind: Kind) -> Result<DomainId> {
        let domain = match kind {
            Kind::Bool => return Ok(domain::BOOL),
            Kind::Label(domain) => return Ok(domain),
            _ => self.possible(key, &mut FxHashMap::default())?.filter(|values| !values.is_empty()),
        };
        Ok(domain.map_or(domain::PENDING, |values| self.model.add_domain(Domain::Numbers(values.into()))))
    }

    fn whole_support(&mut self, lo: Id, hi: Id, drawn: Drawn) -> Result<DomainId> {
        if !drawn.infer {
            return Ok(domain::PENDING);
        }
        let seen = &mut FxHashMap::default();
        let (Some(lows), Some(highs)) = (self.possible(lo, seen)?, self.possible(hi, seen)?) else {
            return Ok(domain::PENDING);
        };
        match lows.first().zip(highs.last()).map(|(lo, hi)| (lo.ceil(), hi.floor())) {
            Some((lo, hi)) if lo <= hi => Ok(self.model.add_domain(Domain::Integers { lo, hi })),
            _ => Err(Error::new("this distribution has no values").with_hint("the smaller end comes first")),
        }
    }

    /// In order, the values that a node can take, and perhaps more. It is `None` if they are pending.
    fn possible(&mut self, id: Id, seen: &mut FxHashMap<Id, Option<Vec<f64>>>) -> Result<Option<Vec<f64>>> {
        if let Some(known) = seen.get(&id) {
            return Ok(known.clone());
        }
        let unbounded = || {
            Error::new("the values that this can draw cannot be listed")
                .with_hint("declare the variable with a finite domain, as in `var k in 0..100`")
        };
        let mut of = |this: &mut Self, id| stacker::maybe_grow(64 << 10, 1 << 20, || this.possible(id, seen));
        let values: Option<Vec<f64>> = match self.nodes.nodes()[id as usize] {
            _ if self.level(id) < Level::Unknown && self.facts[id as usize].value.is_nan() => Some(Vec::new()),
            _ if self.level(id) < Level::Unknown => Some(vec![self.fixed(id, "this parameter")?]),
            Node::Slot(slot) => {
                let cell = self.bindings[slot as usize].cell();
                let first = self.model.family_of(cell).map_or(cell, |family| family.cells().start);
                self.model.bounding.insert(first);
                match self.model.domain(cell).size() {
                    _ if self.model.kind(cell) == Kind::Pending => None,
                    Some(..=MOST_VALUES) => Some(self.model.domain(cell).values().collect()),
                    _ => return Err(unbounded()),
                }
            }
            Node::Binary(op, ..) if op.is_logical() => Some(vec![0.0, 1.0]),
            Node::Unary(op, a) => of(self, a)?.map(|values| values.into_iter().map(|x| f64::unary(op, x)).collect()),
            Node::Binary(op, a, b) => match (of(self, a)?, of(self, b)?) {
                (Some(a), Some(b)) if a.len() * b.len() > 16 * MOST_VALUES => return Err(unbounded()),
                (Some(a), Some(b)) => {
                    Some(a.iter().flat_map(|&a| b.iter().map(move |&b| f64::binary(op, a, b))).collect())
                }
                _ => None,
            },
            Node::If(_, a, b) => of(self, a)?.zip(of(self, b)?).map(|(a, b)| [a, b].concat()),
            Node::Lookup(table, _) => Some(self.nodes.tables()[table as usize].0.to_vec()),
            Node::Num(x) => Some(vec![x.get()]),
        };
        let values = values.map(|mut values| {
            values.retain(|x| !x.is_nan());
            values.sort_by(f64::total_cmp);
            values.dedup_by(|a, b| crate::expr::same(*a, *b));
            values
        });
        seen.insert(id, values.clone());
        Ok(values)
    }
}

fn not_a_law(noun: &str) -> Error {
    Error::new(format!("a distribution is needed after `~`, but this is {noun}"))
        .with_hint("write `bernoulli(p)`, `{a: 0.2, b: 0.8}` or `uniform(1..6)`; for an equation, use `=`")
}
