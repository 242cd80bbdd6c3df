//! `x at t`, as an unknown cell with no name.

use super::{Level, Lowerer, Phase, Val};
use crate::base::error::{Error, Result};
use crate::expr::Id;
use crate::model::{Kind, Reading, Role, domain};
use crate::syntax::ast::Expr;

impl Lowerer<'_> {
    pub(super) fn reading(&mut self, value: &Expr, time: &Expr, like: Option<Kind>) -> Result<Val> {
        let copies = self.model.copies.len();
        let (values, times) = (self.lower(value, like)?, self.lower(time, None)?);
        if self.in_base || self.model.copies.len() > copies {
            return Err(Error::new("`base` cannot go with `at` inside brackets")
                .with_hint("name the value in the model, as in `late = (x at 3)`, and ask `base(late)`"));
        }
        self.spread(&values, &times, &mut |this, value, at| {
            let (of, kind) = this.as_scalar(value, like)?;
            let at = this.instant(at).map_err(|error| error.or_at(time.span))?;
            if this.context.phase == Phase::Inferring {
                return Ok(Val::Scalar(of, kind));
            }
            this.result_of(of, at, kind).map(|id| Val::Scalar(id, kind))
        })
    }

    fn instant(&mut self, time: &Val) -> Result<Id> {
        let (id, kind) = self.as_number(time)?;
        let now = self.facts[id as usize].value;
        if kind == Kind::Bool {
            Err(Error::new("a time is a number, and this is a condition").with_hint("write `(x at 3) > 5`"))
        } else if self.level(id) != Level::Unknown && !self.is_conditional && (now < 0.0 || now.is_infinite()) {
            Err(Error::new("a time must be a finite number from 0")
                .with_hint("time starts at 0; count from the first reading, as in `x at year[i] - year[1]`"))
        } else {
            Ok(id)
        }
    }

    fn result_of(&mut self, of: Id, time: Id, kind: Kind) -> Result<Id> {
        let (Some(_), Some(site)) = (self.model.dynamics.clock, self.model.auxiliary_site()) else {
            return Err(Error::new("`at` is for what changes in continuous time")
                .with_hint("declare a `state`; for steps in discrete time, write `x[t]`"));
        };
        if self.level(of) != Level::Unknown {
            return Ok(of);
        }
        // Each turn of a loop has a cell of its own.
        self.reusable = false;
        let when = self.facts[time as usize].value;
        let [of, time] = [of, time].map(|id| self.formula_of(id, site));
        let domain = match kind {
            Kind::Bool => domain::BOOL,
            Kind::Label(labels) => labels,
            _ => domain::REAL,
        };
        let result = self.model.add_cell(Role::Unknown, f64::NAN, domain);
        self.model.add_reading(Reading { of, time, result }, when);
        Ok(self.node_of(result))
    }
}
