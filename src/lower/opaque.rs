//! Lowers unknown functions, their calls, and the statistics in a query.

use super::expression::{Context, Lowerer, Phase, Val};
use crate::base::error::{Error, Result};
use crate::base::source::Place;
use crate::expr::{Binary, Id};
use crate::model::{
    Application, Cell, Domain, Instance, Kind, Measure, Model, Monotone, Origin, Role, Statistic, domain,
};
use crate::syntax::ast::{DeclarationKind, Expr, UnknownFunction};

impl Model {
    fn formula_text(&self, formula: Instance) -> String {
        let expr = &self.template(formula).expr;
        expr.text(expr.roots[0], &|slot| self.name(self.cells(formula)[slot]))
    }

    pub(super) fn add_monotones(&mut self, context: Context) -> Result<()> {
        for declaration in context.program.declarations() {
            if let DeclarationKind::Unknown(function) = &declaration.kind {
                let monotone = self.monotone(function, &declaration.place, context);
                self.monotones.push(monotone.map_err(|error| error.or_in(&declaration.place))?);
            }
        }
        Ok(())
    }

    fn monotone(&mut self, function: &UnknownFunction, place: &Place, context: Context) -> Result<Monotone> {
        let name = function.name.name.clone();
        if context.program.functions.contains_key(&name) || self.monotones.iter().any(|other| other.name == name) {
            return Err(Error::at(function.name.span, format!("there is a function `{name}` already"))
                .with_hint("give this one another name"));
        }
        let (x, site) =
            (self.add_cell(Role::Unknown, f64::NAN, domain::REAL), self.add_site(place.clone(), Origin::Model, false));
        let mut lowerer = Lowerer::new(self, context, &[]);
        let over = lowerer.domain(&function.over, None)?;
        let (from, to) = match *lowerer.model.domain_at(over) {
            Domain::Real { lo, hi } if lo < hi && (hi - lo).is_finite() => (lo, hi),
            _ => {
                return Err(Error::at(
                    function.over.span,
                    "an unknown function needs a finite stretch of real numbers",
                )
                .with_hint("write one such as `[0, 4]`"));
            }
        };
        let grid = function
            .grid
            .as_ref()
            .map(|grid| lowerer.grid(grid, from, to).map_err(|error| error.or_at(grid.span)))
            .transpose()?;
        let argument = Val::Scalar(lowerer.node_of(x), Kind::Number);
        lowerer.bind(&function.parameter.name, argument);
        let envelopes = lowerer.lower(&function.envelopes, None).and_then(|value| lowerer.interval(&value));
        let [lower, upper] =
            envelopes.map_err(|error| error.or_at(function.envelopes.span))?.map(|id| lowerer.formula_of(id, site));
        self.roles[x as usize] = Role::Constant;
        if let Some(&cell) = self.cells(lower).iter().chain(self.cells(upper)).find(|&&cell| self.is_unknown(cell)) {
            return Err(Error::at(
                function.envelopes.span,
                format!("an envelope depends on the unknown `{}`", self.name(cell)),
            )
            .with_hint("use the function's parameter, constants and inputs"));
        }
        Ok(Monotone { name, from, to, increasing: function.increasing, grid, x, lower, upper, place: place.clone() })
    }
}

impl Lowerer<'_> {
    fn grid(&mut self, expr: &Expr, from: f64, to: f64) -> Result<Vec<f64>> {
        let mut points: Vec<f64> = match self.lower(expr, None)? {
            Val::Scalar(count, _) => match self.fixed(count, "a grid's size")? {
                count if (2.0..=1e6).contains(&count) && count.fract() == 0.0 => (1..count as usize)
                    .map(|at| from + (to - from) * (at - 1) as f64 / (count - 1.0))
                    .chain([to])
                    .collect(),
                _ => Vec::new(),
            },
            set => self.members(&set).map(|members| (0..members.len()).map(|at| members.at(at)).collect())?,
        };
        points.sort_by(f64::total_cmp);
        points.dedup();
        if (points.first(), points.last()) != (Some(&from), Some(&to)) {
            return Err(Error::new("a grid must run from one end of the function's domain to the other")
                .with_hint("give a count from 2 to a million, or a set of points with both ends"));
        }
        Ok(points)
    }

    /// An instance of a node for an opaque call. Its site is the statement's, which came last.
    fn operand(&mut self, id: Id) -> Instance {
        self.reusable = false;
        self.formula_of(id, self.model.sites.len() as u32 - 1)
    }

    fn opaque_cell(&mut self, function: &str, operand: Instance, rest: &str) -> Cell {
        let (cell, model) = (self.model.roles.len() as Cell, &mut *self.model);
        let text = model.formula_text(operand);
        model.titles.insert(cell, format!("{function}({text}{rest})").into());
        model.add_cell(Role::Unknown, f64::NAN, domain::REAL)
    }

    pub(super) fn application(&mut self, function: usize, argument: &Expr) -> Result<Val> {
        let value = self.lower(argument, None)?;
        self.spread(&value, &value, &mut |this, value, _| {
            let id = this.as_number(value)?.0;
            if this.context.phase == Phase::Inferring {
                return Ok(Val::Scalar(this.node_of(this.model.monotones[function].x), Kind::Number));
            }
            let argument = this.operand(id);
            let key = (function, argument.template, this.model.cells(argument).to_vec());
            let result = this.model.applied.get(&key).copied().unwrap_or_else(|| {
                let result = this.opaque_cell(&this.model.monotones[function].name.clone(), argument, "");
                this.model.applications.push(Application { function, argument, result });
                this.model.applied.insert(key, result);
                result
            });
            Ok(Val::Scalar(this.node_of(result), Kind::Number))
        })
    }

    /// What a statistic is of.
    fn measured(&mut self, word: &str, argument: &Expr) -> Result<Id> {
        let value = self.lower(argument, None)?;
        let id = if word == "prob" { self.as_condition(&value) } else { self.as_number(&value).map(|own| own.0) };
        let id = id.map_err(|error| match value.is_list() && word == "mean" {
            true => error.with_hint("the mean of a list is `average(x)`; for each element's, write `mean x`"),
            false => error,
        });
        let id = id.map_err(|error| error.or_at(argument.span))?;
        let of = self.operand(id);
        if self.model.statistics.iter().any(|inner| self.model.cells(of).contains(&inner.result)) {
            return Err(Error::new("one statistic cannot stand inside another")
                .with_hint("combine them outside, as in `mean(x^2) - mean(x)^2`"));
        }
        Ok(id)
    }

    /// Pearson's r follows from three standard deviations. It is then asked again as the mean of its influence
    /// function, which has the same value, and an interval that holds for any law.
    pub(super) fn correlation(&mut self, arguments: &[&Expr]) -> Result<Val> {
        use Binary::*;
        let pair = [self.measured("corr", arguments[0])?, self.measured("corr", arguments[1])?];
        let (sum, two) = (self.binary(Add, pair[0], pair[1]), self.num(2.0));
        let [a, b, both] = [pair[0], pair[1], sum].map(|x| self.statistic_of("sd", x, Measure::Sd, ""));
        let [u, v] = [(pair[0], a), (pair[1], b)].map(|(x, sd)| {
            let mean = self.statistic_of("mean", x, Measure::Mean, "");
            let offset = self.binary(Sub, x, mean);
            self.binary(Div, offset, sd)
        });
        let [a2, b2, both2, u2, v2] = [a, b, both, u, v].map(|x| self.binary(Pow, x, two));
        let mut chain = |first: Id, rest: &[(Binary, Id)]| rest.iter().fold(first, |x, &(op, y)| self.binary(op, x, y));
        let r = chain(both2, &[(Sub, a2), (Sub, b2), (Div, a), (Div, b), (Div, two)]);
        let pull = chain(two, &[(Sub, u2), (Sub, v2), (Mul, r), (Div, two)]);
        let influence = chain(u, &[(Mul, v), (Add, pull)]);
        let result = self.statistic_of("corr", influence, Measure::Mean, "");
        let [first, second] = pair.map(|id| {
            let of = self.operand(id);
            self.model.formula_text(of)
        });
        let title = self.cell_of(result).map(|cell| (cell, format!("corr({first}, {second})").into()));
        self.model.titles.extend(title);
        Ok(Val::Scalar(result, Kind::Number))
    }

    pub(super) fn statistic(&mut self, word: &str, arguments: &[&Expr]) -> Result<Val> {
        let id = self.measured(word, arguments[0])?;
        let (measure, rest) = match word {
            "prob" => (Measure::Prob, String::new()),
            "mean" => (Measure::Mean, String::new()),
            "sd" => (Measure::Sd, String::new()),
            _ => match self.number(arguments[1]).and_then(|share| self.fixed(share, "a quantile's share"))? {
                share if (0.0..=1.0).contains(&share) => (Measure::Quantile(share), format!(", {share}")),
                _ => {
                    return Err(Error::at(arguments[1].span, "a quantile's share must be from 0 to 1")
                        .with_hint("write 95% or 0.95"));
                }
            },
        };
        Ok(Val::Scalar(self.statistic_of(word, id, measure, &rest), Kind::Number))
    }

    fn statistic_of(&mut self, word: &str, id: Id, measure: Measure, rest: &str) -> Id {
        let of = self.operand(id);
        let model = &*self.model;
        let is_same = |old: &&Statistic| {
            old.measure == measure && old.of.template == of.template && model.cells(old.of) == model.cells(of)
        };
        let result = model.statistics.iter().find(is_same).map(|old| old.result).unwrap_or_else(|| {
            let result = self.opaque_cell(word, of, rest);
            self.model.statistics.push(Statistic { measure, of, result });
            result
        });
        self.node_of(result)
    }
}
