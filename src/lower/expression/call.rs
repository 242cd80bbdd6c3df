//! Calls: a script's functions, the prelude's, and the built-in ones.

use std::sync::Arc;

use super::{Lowerer, Phase, Val, law};
use crate::base::error::{Cause, Error, Result};
use crate::base::phrase;
use crate::expr::{Binary, Node, Unary};
use crate::lower::prelude;
use crate::model::{Entity, Kind, too_many};
use crate::syntax::ast::{Argument, Expr, ExprKind, Function, Ident};

/// Each aggregate, with its operator and its value over nothing.
const AGGREGATES: [(&str, Binary, f64); 6] = [
    ("sum", Binary::Add, 0.0),
    ("prod", Binary::Mul, 1.0),
    ("min", Binary::Min, f64::INFINITY),
    ("max", Binary::Max, f64::NEG_INFINITY),
    ("all", Binary::And, 1.0),
    ("any", Binary::Or, 0.0),
];

/// Functions with a longer form: its number of arguments, and its name in the prelude.
const LONGER: [(&str, usize, &str); 2] = [("round", 2, "round_"), ("date", 3, "date_")];

const OTHERS: [&str; 9] = ["cdf", "quantile", "mod", "len", "keys", "base", "matrix", "linspace", "logspace"];

/// The names of the built-in functions and distributions.
pub fn built_in() -> impl Iterator<Item = &'static str> {
    let named = Unary::NAMED.iter().map(|named| named.0);
    named.chain(AGGREGATES.iter().map(|aggregate| aggregate.0)).chain(OTHERS).chain(law::names())
}

impl Lowerer<'_> {
    /// A function of the script or of the prelude.
    pub(super) fn function(&self, name: &str) -> Option<Arc<Function>> {
        match self.context.program.functions.get(name).filter(|_| !self.in_prelude()) {
            None if !built_in().any(|known| known == name) => prelude::function(name, self.in_prelude()),
            own => own.cloned(),
        }
    }

    pub(super) fn call(&mut self, name: &Ident, arguments: &[Argument], like: Option<Kind>) -> Result<Val> {
        let word = &*name.name;
        if let Some(function) =
            self.model.monotones.iter().position(|function| *function.name == *word).filter(|_| !self.in_prelude())
        {
            return self.application(function, positional(name, arguments, &["x"])?[0]);
        }
        let longer = LONGER.iter().find(|form| (form.0, form.1) == (word, arguments.len()));
        let longer = longer.filter(|_| self.in_prelude() || !self.context.program.functions.contains_key(word));
        if let Some(function) = longer.map_or_else(|| self.function(word), |form| prelude::function(form.2, true)) {
            if prelude::holds(&function) && !self.in_prelude() {
                if word == "average"
                    && let Some(average) = self.running(name, Binary::Add, arguments)?
                {
                    return Ok(average);
                }
                let values = self.arguments(&function, name, arguments)?;
                return self.apply_each(&function, name, values, like);
            }
            return self.inline(&function, name, arguments, |this, body| this.lower(body, like));
        }
        if let Some(&(_, op)) = Unary::NAMED.iter().find(|named| named.0 == word) {
            return self.map_operand(op, positional(name, arguments, &["x"])?[0]);
        }
        if let Some(&(_, op, _)) = AGGREGATES.iter().find(|aggregate| aggregate.0 == word) {
            if let Some(total) = self.compound(name, op, arguments)? {
                return Ok(total);
            }
            return self.running(name, op, arguments)?.map_or_else(|| self.aggregate(name, op, arguments), Ok);
        }
        match word {
            "mod" => {
                let pair = positional(name, arguments, &["x", "divisor"])?;
                let (a, b) = (self.lower(pair[0], None)?, self.lower(pair[1], None)?);
                self.arithmetic(Binary::Mod, &a, &b)
            }
            "len" => {
                let length = match self.lower(positional(name, arguments, &["list"])?[0], None)? {
                    Val::Keys(keys) => keys.len(),
                    ref list if let Some(frame) = self.frame_of(list)? => frame.keys.len(),
                    Val::Grid { grid, depth, .. } => grid.shape[depth],
                    range @ Val::Range(..) => self.members(&range)?.len(),
                    other => self.items(&other)?.len(),
                };
                Ok(Val::Scalar(self.num(length as f64), Kind::Number))
            }
            "keys" => self.call_keys(name, arguments),
            "base" if self.context.phase == Phase::Asking => {
                let outer = std::mem::replace(&mut self.in_base, true);
                let value = self.lower(positional(name, arguments, &["x"])?[0], like);
                // A family is read element by element, and that must happen inside.
                let value = value.and_then(|value| self.spread(&value, &value, &mut |_, item, _| Ok(item.clone())));
                self.in_base = outer;
                value
            }
            "base" => Err(Error::new("`base` can only stand in a query")
                .with_hint("it is a value in the unchanged model, as in `solve y - base(y) with x = 2`")),
            "matrix" => {
                let path = positional(name, arguments, &["path"])?[0];
                let found = match &path.kind {
                    ExprKind::Text(text) => {
                        self.context.program.matrices.get(&(text.clone(), path.span.start)).cloned()
                    }
                    _ => None,
                };
                found.iter().flat_map(|found| &found.1).for_each(|note| self.model.note(note.clone()));
                found.map(|(matrix, _)| self.thaw(&matrix)).ok_or_else(|| {
                    Error::new("`matrix` reads a file that is named in a declaration")
                        .with_hint("write `const A = matrix(\"file.csv\")`")
                })
            }
            "cdf" => self.law_function(name, arguments),
            "quantile" if arguments.first().is_some_and(|first| self.is_law(&first.value)) => {
                self.law_function(name, arguments)
            }
            "corr" if self.context.phase == Phase::Asking => {
                self.correlation(&positional(name, arguments, &["a", "b"])?)
            }
            "prob" | "mean" | "sd" | "quantile" if self.context.phase == Phase::Asking => self.statistic(
                word,
                &positional(name, arguments, if word == "quantile" { &["x", "share"] } else { &["x"] })?,
            ),
            "loggamma" if self.in_prelude() => self.map_operand(Unary::LogGamma, &arguments[0].value),
            "entries" if self.in_prelude() => {
                let list = self.lower(&arguments[0].value, None)?;
                self.flatten(list).map(|entries| Val::List(entries.into()))
            }
            "row" | "product" if self.in_prelude() => {
                let (a, b) = (self.lower(&arguments[0].value, None)?, self.lower(&arguments[1].value, None)?);
                if word == "row" { self.row(&a, &b) } else { self.dot(&a, &b) }
            }
            "days_of" | "days_of_text" | "cumulative" | "middle" | "internal_rate" | "last_not_above"
                if self.in_prelude() =>
            {
                self.everyday(word, arguments)
            }
            "undefined" if self.in_prelude() => Ok(Val::Scalar(self.num(f64::NAN), Kind::Number)),
            "linspace" | "logspace" => self.spaced(word == "logspace", &positional(name, arguments, &["a", "b", "n"])?),
            "delay" if !self.in_prelude() => self.delay(name, arguments, like),
            _ if self.fresh.is_some() && law::names().any(|law| law == word) => {
                let like = like.filter(|like| matches!(like, Kind::Label(_)) && word != "bernoulli");
                self.fresh_draw(like, |this, drawn| this.named_law(name, arguments, drawn, like))
            }
            _ => Err(self.no_function(name)),
        }
    }

    /// Lowers a function's body with its parameters bound.
    pub(super) fn inline<T>(
        &mut self,
        function: &Arc<Function>,
        name: &Ident,
        arguments: &[Argument],
        lower: impl FnOnce(&mut Self, &Expr) -> Result<T>,
    ) -> Result<T> {
        if self.calls.iter().any(|outer| Arc::ptr_eq(outer, function)) {
            return Err(Error::new(format!("`{}` calls itself, and recursion is not allowed", name.name))
                .with_hint("use a family and a loop, as in `for n in 2..N { f[n] = n * f[n-1] }`"));
        }
        let values = self.arguments(function, name, arguments)?;
        self.apply(function, name, values, lower)
    }

    fn arguments(&mut self, function: &Function, name: &Ident, arguments: &[Argument]) -> Result<Vec<Val>> {
        let parameters: Vec<&str> = function.parameters.iter().map(|parameter| &*parameter.name).collect();
        positional(name, arguments, &parameters)?.into_iter().map(|argument| self.lower(argument, None)).collect()
    }

    pub(super) fn apply<T>(
        &mut self,
        function: &Arc<Function>,
        name: &Ident,
        values: Vec<Val>,
        lower: impl FnOnce(&mut Self, &Expr) -> Result<T>,
    ) -> Result<T> {
        let (outer, start) = (self.frame, self.locals.len());
        self.locals.extend(function.parameters.iter().map(|parameter| parameter.name.clone()).zip(values));
        self.frame = start;
        self.calls.push(function.clone());
        let result = lower(self, &function.body);
        self.calls.pop();
        self.locals.truncate(start);
        self.frame = outer;
        // A fault inside the prelude is shown at the call, which is the part that the user wrote.
        result.map_err(|error| match prelude::holds(function) {
            true => error.moved_to(name.span),
            false => error.within(&function.place.source),
        })
    }

    pub(super) fn aggregate(&mut self, name: &Ident, op: Binary, arguments: &[Argument]) -> Result<Val> {
        let empty = AGGREGATES.iter().find(|aggregate| aggregate.1 == op).map_or(0.0, |aggregate| aggregate.2);
        let kind = if op.is_logical() { Kind::Bool } else { Kind::Number };
        let mut total: Option<Val> = None;
        let mut take = |this: &mut Self, expr: &Expr, open: Option<_>| {
            let value = this.drawn_term(expr)?;
            for item in this.flatten(value)? {
                // Rows have a first and a last.
                if matches!(op, Binary::Min | Binary::Max)
                    && open.is_none()
                    && item.is_label()
                    && let Some(axis) = this.axis_for(&[&item])?
                {
                    let row = Val::Scalar(this.place(&item, super::labels::Along::rows(axis))?, Kind::Row(axis));
                    total = Some(total.take().map_or(Ok(row.clone()), |total| this.arithmetic(op, &total, &row))?);
                    continue;
                }
                let checked =
                    if op.is_logical() { this.as_condition(&item) } else { this.as_number(&item).map(|x| x.0) };
                let mut id = checked.map_err(|error| error.or_at(expr.span))?;
                if let Some(test) = open {
                    let empty = this.num(empty);
                    id = this.add(Node::If(test, id, empty));
                }
                let item = Val::Scalar(id, kind);
                total = Some(match &total {
                    Some(total) => this.arithmetic(op, total, &item)?,
                    None => item,
                });
            }
            Ok(())
        };
        for argument in arguments {
            match (&argument.name, &argument.value.kind) {
                (Some(given), _) => {
                    return Err(Error::at(given.span, format!("`{}` takes no named argument", name.name))
                        .with_hint("leave the name out"));
                }
                (None, ExprKind::Each(body, binders)) => {
                    self.each(binders, None, &mut |this, open| take(this, body, open))?
                }
                _ => take(self, &argument.value, None)?,
            }
        }
        match total {
            None if empty.is_infinite() => Err(Error::new(format!("`{}` has nothing to choose from", name.name))
                .with_hint("give it at least one value; a range such as `9..8` is empty")),
            total => Ok(total.unwrap_or_else(|| Val::Scalar(self.num(empty), kind))),
        }
    }

    fn spaced(&mut self, geometric: bool, arguments: &[&Expr]) -> Result<Val> {
        let mut known = |at: usize| self.number(arguments[at]).and_then(|id| self.fixed(id, "this argument"));
        let (a, b, n) = (known(0)?, known(1)?, known(2)?);
        if n < 1.0 || n.fract() != 0.0 || !(b - a).is_finite() || (geometric && a * b <= 0.0) {
            return Err(Error::new("these arguments give no evenly spaced values")
                .with_hint("give the two finite ends, of one sign for `logspace`, and then how many values"));
        }
        if n > crate::model::MOST_ELEMENTS {
            return Err(too_many("this array"));
        }
        self.context.budget.afford(16.0 * n)?;
        let at = |k: usize| match k as f64 / (n - 1.0) {
            _ if k == 0 => a,
            1.0 => b,
            share => {
                let x = if geometric { a * (b / a).powf(share) } else { a + (b - a) * share };
                // Lands on 0.3 rather than on 0.30000000000000004.
                format!("{x:.14e}").parse().ok().filter(|&round| crate::expr::same(round, x)).unwrap_or(x)
            }
        };
        let values = (0..n as usize).map(|k| Ok(self.context.budget.tick(k).map(|()| at(k))?));
        let grid = crate::model::Grid::new(values.collect::<Result<_>>()?, vec![n as usize], Kind::Number);
        Ok(self.thaw(&crate::model::Constant::Grid(grid)))
    }

    pub(super) fn no_function(&self, name: &Ident) -> Error {
        let word = &*name.name;
        if law::names().any(|law| law == word) {
            return Error::new(format!("`{word}` is a distribution, not a value"))
                .with_hint(format!("draw from it with `~`, as in `x ~ {word}(..)`"));
        }
        let own = self.context.program.functions.keys().map(|name| &**name);
        let known = own.chain(built_in().chain(prelude::names()).map(|name| -> &str { name }));
        let error = Error::at(name.span, format!("there is no function `{word}`"));
        let hint = match (self.model.names.get(word), word) {
            (Some(Entity::Family(family)), _) if !self.model.families[*family].axes.is_empty() => {
                format!("an element takes square brackets, as in `{word}[t-1]`")
            }
            (Some(_), _) => format!("to multiply, write `{word} * (..)`; for a series, declare `{word}[t]` in a loop"),
            (_, "ln") => "the natural logarithm is `log`".into(),
            (_, "pow" | "power") => "write `a ^ b`".into(),
            (_, "IF" | "ifelse" | "iif") => "write `if c then a else b`".into(),
            (_, "range" | "seq") => "a range is written `1..10`, and has both of its ends".into(),
            (_, "N" | "gaussian" | "gauss" | "rnorm" | "randn") => "write `x ~ normal(mean, sd)`".into(),
            (_, "rand" | "random" | "runif") => "write `x ~ uniform(0, 1)`".into(),
            (_, "print") => "`solve x` shows a value".into(),
            (_, "quit" | "exit") => "`:quit` leaves the REPL".into(),
            _ if let Some((_, own)) = word.rsplit_once('.').filter(|(_, own)| built_in().any(|name| name == *own)) => {
                format!("write `{own}(..)`")
            }
            (_, "mean" | "avg") => "write `average(x)`".into(),
            (_, "prob" | "sd" | "quantile" | "corr") => {
                "a statistic can only stand in a query, as in `goal prob(down) = 1% via p`".into()
            }
            _ if let Some(hint) = phrase::did_you_mean(word, known) => hint,
            _ => {
                let hint = format!("define it, as in `fn {word}(x) = ..`");
                return error.with_hint(hint).for_want_of(&name.name).caused_by(Cause::Absent);
            }
        };
        error.with_hint(hint)
    }
}

/// The arguments in the order of the parameters. Any may be given by name.
pub fn positional<'e>(name: &Ident, arguments: &'e [Argument], parameters: &[&str]) -> Result<Vec<&'e Expr>> {
    let usage = || format!("write `{}({})`", name.name, parameters.join(", "));
    if arguments.len() != parameters.len() {
        let (wanted, given) = (phrase::count(parameters.len(), "argument"), arguments.len());
        return Err(Error::new(format!("`{}` takes {wanted}, and this gives {given}", name.name)).with_hint(usage()));
    }
    let mut placed = vec![None; parameters.len()];
    for (at, argument) in arguments.iter().enumerate() {
        let at = argument.name.as_ref().map_or(Some(at), |given| parameters.iter().position(|p| **p == *given.name));
        match at.filter(|&at| placed[at].is_none()) {
            Some(at) => placed[at] = Some(&argument.value),
            None => {
                let span = argument.name.as_ref().map_or(argument.value.span, |given| given.span);
                return Err(
                    Error::at(span, format!("`{}` has no place for this argument", name.name)).with_hint(usage())
                );
            }
        }
    }
    Ok(placed.into_iter().flatten().collect())
}
