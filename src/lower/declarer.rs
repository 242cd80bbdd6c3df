//! One statement's part in declaring a family: the elements that it covers, and the role that it gives them.

use super::axes::{self, Patch};
use super::expression::{Context, Lowerer};
use super::extent::Target;
use super::repeat::{Sketch, repeat};
use super::system::Leaf;
use super::whole::Operand;
use crate::base::error::{Error, Result};
use crate::base::source::{Name, Place};
use crate::model::{Cell, Kind, Model, Role};
use crate::syntax::ast::{Expr, Variables};

/// How a statement declares cells, in the order in which the ways take effect.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum Way {
    None,
    Imported,
    Input,
    Var,
    State,
    Equation,
    Draw,
}

pub struct Declarer<'a> {
    pub leaf: &'a Leaf<'a>,
    pub target: &'a Expr,
    pub way: Way,
    pub variables: Option<&'a Variables>,
    /// For an equation or a draw that defines a whole family, the operands that give it its indices.
    pub operands: Vec<Operand<'a>>,
}

pub fn twice(name: &str, what: &str, earlier: &Place) -> Error {
    Error::new(format!("`{name}` is already {what}, at {}", earlier.locator()))
}

impl Declarer<'_> {
    pub fn placed(&self, error: Error) -> Error {
        error.or_at(self.target.span).or_in(&self.leaf.declaration.place)
    }

    /// What the target covers over all turns. `known` are the axes that a file gave the family, and `rank` is how
    /// many it has been found to have.
    pub fn patches(
        &self,
        model: &mut Model,
        context: Context,
        (name, known): (&Name, &[Kind]),
        rank: &mut Option<usize>,
    ) -> Result<Vec<Patch>> {
        let mut patches: Vec<Patch> = Vec::new();
        let array = self.variables.and_then(|v| v.value.as_ref()).filter(|_| self.target.as_name().is_some());
        let lower = |lowerer: &mut Lowerer| {
            // `input a = [1, 2, 3]` takes its shape from its value.
            let (extra, probes) = match array.filter(|value| !lowerer.is_loose(value)) {
                Some(value) => lowerer.extent_of_value(value)?,
                None if let Some(keys) = lowerer.widest(&self.operands)? => lowerer.extent_of_keys(&keys),
                None => lowerer.extent(self.target, Target { name, axes: known, is_data: !known.is_empty() })?,
            };
            Ok(Sketch { templates: Vec::new(), probes, extra })
        };
        let context = Context { scope: &self.leaf.scope, ..context };
        repeat(model, context, &self.leaf.binders, lower, |_, turn| {
            let own = &turn.extra.kinds;
            // A bare name with no value stands for the whole family, if there is one.
            let is_shaped = !own.is_empty() || self.variables.is_some_and(|v| v.value.is_some());
            if is_shaped
                && let other = *rank.get_or_insert(own.len())
                && other != own.len()
            {
                return Err(Error::new(format!("this has {} indices here, and {other} elsewhere", own.len()))
                    .with_hint("a name has the same number of indices everywhere; use another name for this one"));
            }
            if patches.last().is_none_or(|last| last.kinds != *own) {
                patches.push(Patch { kinds: own.clone(), blocks: Vec::new() });
            }
            let Some(Patch { blocks, .. }) = patches.last_mut() else { return Ok(()) };
            turn.extra.each_block(turn.probes, |block| {
                axes::add_block(blocks, block);
                Ok(())
            })?;
            // In `x[t]`, the turns ahead only lengthen the block.
            if let (&[.., lo, hi], Some([.., last])) = (turn.probes, blocks.last_mut().map(|block| &mut block[..]))
                && let count = turn.probes.len()
                && count == 2 * own.len()
                && lo == hi
            {
                last.1 += turn.leap(count - 2..count) as i64;
            }
            Ok(())
        })?;
        Ok(patches)
    }

    /// Gives a cell its role, after an earlier declarer may have given it another.
    #[inline]
    pub fn take(&self, model: &mut Model, cell: Cell, (earlier, place): (Way, Option<&Place>)) -> Result<()> {
        let own = &self.leaf.declaration.place;
        // A system that is composed with itself repeats its inputs.
        let repeats =
            |place: &Place| self.way == Way::Input && std::ptr::eq(place, own) && self.leaf.binders.is_empty();
        if let (Way::Input, Some(place)) = (earlier, place.filter(|place| !repeats(place))) {
            let name = model.name(cell);
            let hint = match self.way {
                Way::Draw => format!("declare it with `var`, or ask with `with {name} ~ ..`"),
                Way::Var | Way::State => "remove one of the two; `via` frees an input for one query".into(),
                Way::Equation => {
                    format!("to change it, write `set {name} = ..`; to solve for something else, write `.. = {name}`")
                }
                _ => format!("to change it from here on, write `set {name} = ..`; for one query, `with {name} = ..`"),
            };
            return Err(twice(&name, "an input", place).with_hint(hint));
        }
        let at = cell as usize;
        let is_observed = self.way == Way::Draw && model.observed.contains(&cell);
        model.roles[at] = if self.way == Way::Input || is_observed { Role::Input } else { Role::Unknown };
        Ok(())
    }
}
