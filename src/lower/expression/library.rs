//! How the prelude's functions take arrays.

use std::sync::Arc;

use super::{Lowerer, Val};
use crate::base::error::{Error, Result};
use crate::expr::{Binary, Unary};
use crate::lower::prelude;
use crate::model::Kind;
use crate::syntax::ast::{Argument, Expr, Function, Ident};

/// The prelude's parameters that take a whole list. Every other takes one value.
const LISTS: [&str; 10] =
    ["xs", "ys", "keys", "values", "flows", "thresholds", "rates", "causes", "strengths", "reliabilities"];

/// The arguments for whose elements a function that is built in or in the prelude gives a result each.
pub fn spread_arguments<'e>(name: &str, arguments: &'e [Argument]) -> impl Iterator<Item = &'e Expr> + use<'e> {
    let takes_any = matches!(name, "mod" | "cumsum")
        || super::law::takes_numbers(name, arguments)
        || Unary::NAMED.iter().any(|named| named.0 == name);
    let function = prelude::function(name, false);
    let spreads = move |(at, argument): &(usize, &Argument)| {
        let own = || function.as_ref()?.parameters.get(*at).filter(|_| argument.name.is_none());
        let parameter = argument.name.as_ref().or_else(own).filter(|_| function.is_some());
        takes_any || parameter.is_some_and(|parameter| !LISTS.contains(&&*parameter.name))
    };
    arguments.iter().enumerate().filter(spreads).map(|(_, argument)| &argument.value)
}

impl Lowerer<'_> {
    /// Applies a function of the prelude, element by element where an array stands for one value.
    pub(super) fn apply_each(
        &mut self,
        function: &Arc<Function>,
        name: &Ident,
        mut values: Vec<Val>,
        like: Option<Kind>,
    ) -> Result<Val> {
        let takes_list = |at: usize| LISTS.contains(&&*function.parameters[at].name);
        let (whole, spread): (Vec<usize>, _) =
            (0..values.len()).filter(|&at| values[at].is_list()).partition(|&at| takes_list(at));
        if spread.is_empty() {
            // Lists that go together, as thresholds and their rates do, are put in one order.
            if whole.len() > 1 && whole.iter().all(|&at| matches!(self.axes(&values[at])[..], [Kind::Row(_)])) {
                let (frame, lists) = self.aligned(&whole.iter().map(|&at| &values[at]).collect::<Vec<_>>())?;
                whole.iter().zip(lists).for_each(|(&at, list)| values[at] = Val::framed(frame.clone(), list));
            }
            return self.apply(function, name, values, |this, body| this.lower(body, like));
        }
        let (frame, lists) = self.aligned(&spread.iter().map(|&at| &values[at]).collect::<Vec<_>>())?;
        let one = |turn: usize| {
            let mut own = values.clone();
            spread.iter().zip(&lists).for_each(|(&at, list)| own[at] = list[turn].clone());
            stacker::maybe_grow(64 << 10, 1 << 20, || self.apply_each(function, name, own, like))
        };
        (0..lists[0].len()).map(one).collect::<Result<_>>().map(|items| Val::framed(frame, items))
    }

    /// The members of a list with one axis, counted from 1. It must be as long as the other.
    pub(super) fn row(&mut self, list: &Val, other: &Val) -> Result<Val> {
        let items = self.items(list)?;
        if items.iter().any(Val::is_list) {
            return Err(
                Error::new("a plain list is needed here, but this has rows").with_hint("pick one row, as in `A[1]`")
            );
        }
        same_length(items.len(), self.items(other)?.len())?;
        Ok(Val::List(items.into()))
    }

    /// A matrix and a vector multiply as in algebra. Two arrays of one shape give the sum of their products.
    pub(super) fn dot(&mut self, left: &Val, right: &Val) -> Result<Val> {
        let ranks = (self.shape(left)?.len(), self.shape(right)?.len());
        if ranks.0 > ranks.1 && ranks.1 > 0 {
            let products = self.items(left)?.iter().map(|row| self.dot(row, right)).collect::<Result<_>>()?;
            return Ok(Val::framed(self.frame_of(left)?, products));
        }
        let products = self.arithmetic(Binary::Mul, left, right)?;
        let terms = if ranks.1 > ranks.0 && ranks.0 == 1 { self.items(&products)? } else { self.flatten(products)? };
        let mut terms = terms.into_iter();
        let first = terms.next().unwrap_or_else(|| Val::Scalar(self.num(0.0), Kind::Number));
        terms.try_fold(first, |sum, term| self.arithmetic(Binary::Add, &sum, &term))
    }
}

pub(super) fn same_length(left: usize, right: usize) -> Result<()> {
    if left == right {
        return Ok(());
    }
    Err(Error::new(format!("one side has {left} elements and the other has {right}"))
        .with_hint("take slices of the same length, as in `x[1..3]`"))
}
