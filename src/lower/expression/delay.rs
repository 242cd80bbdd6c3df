//! `delay(e, d)`, as a polynomial in the time whose terms are states with no names. The simulator keeps them up to date.

use super::call::positional;
use super::{Level, Lowerer, Phase, Val};
use crate::base::error::{Error, Result};
use crate::expr::{Binary, Id};
use crate::model::{Event, Kind, Lag, Role, State, Timing, domain};
use crate::syntax::ast::{Argument, Ident};

impl Lowerer<'_> {
    pub(super) fn delay(&mut self, name: &Ident, arguments: &[Argument], like: Option<Kind>) -> Result<Val> {
        let given = positional(name, arguments, &["x", "d"])?;
        let (value, length) = (self.lower(given[0], like)?, self.number(given[1])?);
        if self.level(length) == Level::Unknown {
            return Err(Error::at(given[1].span, "the length of a `delay` must be a constant or an input")
                .with_hint("for a wait that varies, write an event with `after`"));
        } else if self.context.phase == Phase::Inferring
            || (self.is_static(length) && self.fixed(length, "this")? == 0.0)
        {
            return Ok(value);
        }
        let (Some(clock), Some(site)) = (self.model.dynamics.clock, self.model.auxiliary_site()) else {
            return Err(Error::new("`delay` is for what changes in continuous time")
                .with_hint("declare a `state`; for steps in discrete time, write `x[t - 1]`"));
        };
        // Each turn of a loop has a past of its own.
        self.reusable = false;
        let now = self.node_of(clock);
        self.spread(&value, &value, &mut |this, item, _| {
            let (id, kind) = this.as_scalar(item, like)?;
            Ok(Val::Scalar(
                if this.level(id) == Level::Unknown { this.past([id, length, now], site) } else { id },
                kind,
            ))
        })
    }

    fn past(&mut self, [value, length, now]: [Id; 3], site: u32) -> Id {
        let zero = self.num(0.0);
        let [of, by, nothing] = [value, length, zero].map(|id| self.formula_of(id, site));
        let cells = [(); 7].map(|()| self.model.add_cell(Role::Unknown, 0.0, domain::REAL));
        self.model.titles.extend(cells.map(|cell| (cell, "delay(..)".into())));
        self.model.dynamics.states.extend(cells.map(|cell| State { cell, initial: nothing, flow: None }));
        let place = self.model.site(of).place.clone();
        self.model.dynamics.events.push(Event {
            name: "delay".into(),
            guard: Some(nothing),
            timing: Timing::Now,
            assignments: cells.map(|cell| (cell, nothing)).into(),
            draws: Vec::new(),
            lag: Some(Lag { of, by }),
            emissions: Vec::new(),
            place,
        });
        let [start, scale, terms @ .., last] = cells.map(|cell| self.node_of(cell));
        let since = self.binary(Binary::Sub, now, start);
        let share = self.binary(Binary::Mul, since, scale);
        terms.into_iter().rev().fold(last, |sum, term| {
            let product = self.binary(Binary::Mul, sum, share);
            self.binary(Binary::Add, product, term)
        })
    }
}
