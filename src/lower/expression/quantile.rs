//! `cdf` and `quantile` of a law, and laws that are given by two of their percentiles.

use super::call::positional;
use super::{Drawn, Lowerer, Val, law};
use crate::base::error::{Error, Result};
use crate::expr::{Binary, Builder, Id, LawFunction, Node, Special, Unary};
use crate::model::{Kind, Law};
use crate::numeric::standard::Standard;
use crate::syntax::ast::{Argument, Expr, ExprKind, Ident};

/// A quantile of listed values compares each with every other.
const MOST_LISTED: usize = 300;
/// Functions that call each other further than this are not taken for laws.
const DEEPEST: usize = 20;

impl Lowerer<'_> {
    /// Whether this is written as a law, and not as a value.
    pub(super) fn is_law(&self, expr: &Expr) -> bool {
        let mut expr = expr;
        for _ in 0..DEEPEST {
            expr = match &expr.kind {
                ExprKind::If(_, last) => last,
                ExprKind::Call(name, _) => match self.context.program.functions.get(&name.name) {
                    Some(function) => &function.body,
                    None => return law::names().any(|law| *law == *name.name),
                },
                kind => return matches!(kind, ExprKind::Table(_)),
            };
        }
        false
    }

    pub(super) fn law_function(&mut self, name: &Ident, arguments: &[Argument]) -> Result<Val> {
        let (function, operand) =
            if &*name.name == "cdf" { (LawFunction::Cdf, "x") } else { (LawFunction::Quantile, "share") };
        let given = positional(name, arguments, &["law", operand])?;
        if !self.is_law(given[0]) {
            return Err(Error::at(given[0].span, format!("`{}` takes a distribution here", name.name))
                .with_hint("write `cdf(normal(0, 1), 2)`; for something that is drawn, ask `prob x <= 2`"));
        }
        let (x, fresh) = (self.num(0.0), self.fresh.take());
        // A domain of numbers keeps labels out. A row of weights counts its own values.
        let is_row = matches!(&given[0].kind, ExprKind::Call(name, _) if &*name.name == "categorical");
        let declared = (!is_row).then_some(crate::model::domain::REAL);
        let law = self.law(given[0], Drawn { x, declared, infer: false });
        self.fresh = fresh;
        let (law, operands) = (law?.law, self.lower(given[1], None)?);
        self.spread(&operands, &operands, &mut |this, operand, _| {
            let x = this.as_number(operand).map_err(|error| error.or_at(given[1].span))?.0;
            let value = this.function_of(&law, function, x).map_err(|error| error.or_at(given[0].span))?;
            Ok(Val::Scalar(value, Kind::Number))
        })
    }

    fn function_of(&mut self, law: &Law, function: LawFunction, x: Id) -> Result<Id> {
        let unfit = || {
            Error::new("this distribution's values cannot be put in order here")
                .with_hint(format!("give up to {MOST_LISTED} numbers their weights, as in `{{10: 0.2, 50: 0.8}}`"))
        };
        if law.any_branch(&|law| matches!(law, Law::Weighted(entries) if entries.len() > MOST_LISTED)) {
            return Err(unfit());
        }
        // The formula is written over slots that stand for this lowerer's nodes.
        let (mut law, mut builder, mut read) = (law.clone(), Builder::default(), vec![x]);
        let mut slots = vec![builder.slot(0)];
        law.each_node(&mut |id| {
            slots.push(builder.slot(read.len()));
            read.push(std::mem::replace(id, read.len() as Id));
        });
        let root = law.function(function, &mut builder, slots[0], &slots).ok_or_else(unfit)?;
        let (expr, mut ids) = (builder.finish(&[root]), Vec::<Id>::new());
        for node in &expr.nodes {
            ids.push(match node.map(|operand| ids[operand as usize]) {
                Node::Slot(slot) => read[slot as usize],
                node => self.add(node),
            });
        }
        Ok(expr.root(&ids, 0))
    }

    /// The mean and the standard deviation of a normal law, or of its log, from arguments such as `p5:` and `p95:`.
    pub(super) fn by_percentiles(&mut self, name: &Ident, arguments: &[Argument]) -> Result<Option<[Id; 2]>> {
        let percent = |argument: &Argument| {
            let digits = argument.name.as_ref()?.name.strip_prefix('p')?;
            digits.parse::<u8>().ok().filter(|percent| (1..100).contains(percent))
        };
        if !matches!(&*name.name, "normal" | "lognormal") || arguments.iter().all(|own| percent(own).is_none()) {
            return Ok(None);
        }
        let mut given: Vec<(u8, &Expr)> =
            arguments.iter().filter_map(|own| Some((percent(own)?, &own.value))).collect();
        given.sort_by_key(|pair| pair.0);
        let usage = format!("write `{}(p5: low, p95: high)`, or any other two, such as `p10` and `p90`", name.name);
        if arguments.len() != 2 || given.len() != 2 || given[0].0 == given[1].0 {
            return Err(Error::new(format!("`{}` takes two different percentiles", name.name)).with_hint(usage));
        }
        let (one, mut points) = (self.num(1.0), Vec::new());
        for (percent, value) in given {
            let (share, value) = (self.num(f64::from(percent) / 100.0), self.number(value)?);
            let score = self.add(Node::Special(Special(LawFunction::Quantile, Standard::Normal), [one, one, share]));
            points.push((score, if &*name.name == "normal" { value } else { self.unary(Unary::Log, value) }));
        }
        let ((low_score, low), (high_score, high)) = (points[0], points[1]);
        let (rise, run) = (self.binary(Binary::Sub, high, low), self.binary(Binary::Sub, high_score, low_score));
        let sd = self.binary(Binary::Div, rise, run);
        let known = self.facts[sd as usize].value;
        if self.level(sd) == super::Level::Constant && (known.is_nan() || known <= 0.0) {
            return Err(Error::new("these percentiles are out of order, or out of the distribution's range")
                .with_hint("the higher percentile has the greater value, and those of a `lognormal` are above 0"));
        }
        let offset = self.binary(Binary::Mul, sd, low_score);
        Ok(Some([self.binary(Binary::Sub, low, offset), sd]))
    }
}
