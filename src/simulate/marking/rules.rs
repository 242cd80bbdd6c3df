//! What a state and an event must satisfy, whether they are listed or simulated.

use super::Net;
use crate::base::error::{Error, Result};
use crate::base::phrase;
use crate::expr::same;
use crate::model::{Cell, Event, Model, TemplateKind};
use crate::simulate::forward::{Fate, World};

/// The most `now` events that may fire at one instant.
pub const MOST_AT_ONCE: usize = 1_000_000;

/// Gives each state its initial value.
pub fn initialise(model: &Model, world: &mut World) -> Result<()> {
    for state in &model.dynamics.states {
        let x = Some(world.evaluate(state.initial)).filter(|x| !x.is_nan());
        let x = x.ok_or_else(|| world.undefined(state.initial))?;
        world.values()[state.cell as usize] = member(model, state.cell, x)
            .ok_or_else(|| outside(model, state.cell, x, "the start").or_in(&model.site(state.initial).place))?;
    }
    Ok(())
}

/// The value that a state takes when an event assigns it `x`.
#[inline]
pub fn assigned(model: &Model, event: &Event, cell: Cell, x: f64) -> Result<f64> {
    member(model, cell, x)
        .ok_or_else(|| outside(model, cell, x, &format!("the event `{}`", event.name)).or_in(&event.place))
}

/// A state's new value, as the decimal of about 12 digits that it is but for rounding, if there is one. Otherwise
/// a hundred steps of 0.1 would fall short of 10, and one level of a stock would be many markings.
#[inline]
pub fn tidied(x: f64, before: f64) -> f64 {
    if x == x as i64 as f64 {
        return x;
    }
    // A difference has the rounding of its terms.
    let size = before.abs().min(1000.0 * x.abs()).max(x.abs());
    let digits = ((size.to_bits() >> 52) as i32 - 1023) * 3 / 10;
    if !(-10..12).contains(&digits) {
        return x;
    }
    let unit = 10f64.powi(12 - digits);
    let decimal = (x * unit).round() / unit;
    if (decimal - x).abs() <= 2.0 * f64::EPSILON * size { decimal } else { x }
}

#[inline]
pub fn check_rate(event: &Event, rate: f64) -> Result<f64> {
    if rate < 0.0 || rate.is_infinite() {
        return Err(Error::new(format!("the rate of `{}` can be {}", event.name, phrase::number(rate)))
            .with_hint("a rate is finite and not negative; guard the event with `when`")
            .or_in(&event.place));
    }
    Ok(rate)
}

/// Works out what depends on the states, in a state that is reached.
#[inline]
pub fn settle(model: &Model, world: &mut World) -> Result<()> {
    match world.settle()? {
        Fate::Kept(0.0) => Ok(()),
        Fate::Kept(_) => Err(Error::new("a weight of the model depends on a state")
            .with_hint("put it in the query, as `given weight ..`, where it counts at the time asked about")),
        Fate::Rejected(instance) => Err(Error::new("the model can reach a state in which this does not hold")
            .with_hint("guard its events with `when`, or condition on this with `given`")
            .or_in(&model.site(instance).place)),
        Fate::Stuck(notes) => Err(unsolved(&notes)),
    }
}

impl Net {
    /// The weight that the conditions give a settled world.
    pub fn weight(&self, model: &Model, world: &mut World, tape: &mut Vec<f64>) -> Result<f64> {
        let mut weight = 1.0;
        for &condition in &self.conditions {
            let (template, first) = (model.template(condition), model.evaluate(condition, world.values(), tape));
            weight *= match template.kind {
                TemplateKind::Equation { .. } => match template.expr.root(tape, 1) {
                    second if first.is_nan() || second.is_nan() => f64::NAN,
                    second => f64::from(same(first, second)),
                },
                _ => first,
            };
            match weight {
                0.0 => break,
                _ if weight > 0.0 && weight.is_finite() => {}
                _ => return Err(world.undefined(condition)),
            }
        }
        Ok(weight)
    }
}

/// The value of a state's domain that `x` is but for rounding.
pub(super) fn member(model: &Model, cell: Cell, x: f64) -> Option<f64> {
    let domain = model.domain(cell);
    match domain.is_real() {
        true => (domain.contains(x) && x.is_finite()).then_some(x),
        false if domain.size().is_none() => (domain.contains(x) && x.is_finite()).then(|| x.round()),
        false => domain.position(x).map(|position| domain.at(position)),
    }
}

fn outside(model: &Model, cell: Cell, x: f64, cause: &str) -> Error {
    let (name, domain) = (model.name(cell), model.domain_text(model.domain_id(cell)));
    Error::new(format!("{cause} takes `{name}` to {}, outside its domain {domain}", model.spell(x, model.kind(cell))))
        .with_hint("guard it with `when`, or widen the domain")
}

pub fn endless(model: &Model, mut fired: Vec<u32>) -> Error {
    fired.sort_unstable();
    fired.dedup();
    let event = |number: &u32| &model.dynamics.events[*number as usize];
    let names = phrase::list(fired.iter().map(|number| format!("`{}`", event(number).name)));
    Error::new(format!("{names} can fire without end at one instant"))
        .with_hint("a `now` event must make its own `when` false, and no other may undo that at once")
        .or_in(&event(&fired[0]).place)
}

pub fn unsolved(notes: &[String]) -> Error {
    Error::new("the equations could not be solved in a state that the events reach").with_hint(notes.join(" "))
}
