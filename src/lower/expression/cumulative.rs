//! `cumsum`. A long one has an auxiliary unknown for each total, as in `totals`.

use super::index::Reach;
use super::pair::{Frame, Indexed};
use super::{Lowerer, Val};
use crate::base::error::Result;
use crate::expr::{Binary, Id};
use crate::model::auxiliary::{Cumulated, Partial};
use crate::model::{Grid, Kind};
use crate::syntax::ast::{Argument, Expr, ExprKind};

impl Lowerer<'_> {
    pub(super) fn cumulative(&mut self, list: &Val) -> Result<Val> {
        let terms = self.items(list)?.len();
        let is_shared = self.shares(terms);
        let (mut written, mut shared): (Option<Id>, Option<Partial>) = (None, None);
        self.spread(list, list, &mut |this, item, _| {
            let term = this.as_number(item)?.0;
            let total = match is_shared {
                true => {
                    let next = this.next_total(shared, Binary::Add, term);
                    this.shared(*shared.insert(next))
                }
                false => *written.insert(written.map_or(term, |before| this.binary(Binary::Add, before, term))),
            };
            Ok(Val::Scalar(total, Kind::Number))
        })
    }

    /// `cumsum(x)[t]`, for which one turn of a loop works out the totals of all.
    pub(super) fn cumulative_at(&mut self, call: &Expr, indices: &[Expr]) -> Result<Option<Val>> {
        let ExprKind::Call(name, arguments) = &call.kind else { return Ok(None) };
        let [Argument { name: None, value: list }] = &arguments[..] else { return Ok(None) };
        if &*name.name != "cumsum" || self.sharing.is_none() || self.context.program.functions.contains_key("cumsum") {
            return Ok(None);
        }
        let Some(key) = self.reads(call).map(|reads| reads.key(call, self.in_base)) else { return Ok(None) };
        let known = self.model.auxiliary.cumulated.get(&key).cloned();
        let Some(all) = known.map_or_else(|| self.cumulate(list), |known| Ok(Some(known)))? else { return Ok(None) };
        self.model.auxiliary.cumulated.insert(key, all.clone());
        // An array of positions, with the indices of the totals, finds the one that is meant.
        let mut list = Val::Grid { grid: all.positions, offset: self.num(0.0), depth: 0 };
        if let Some((keys, is_slice)) = all.frame {
            list = Val::Indexed(Indexed { frame: Frame { keys, is_slice }, list }.into());
        }
        Ok(match self.indices(&list, indices).and_then(|given| self.subscript(&list, &given, Reach::Values))? {
            Val::Scalar(at, _) if self.is_static(at) && !self.now(at).is_nan() => {
                Some(Val::Scalar(self.shared(all.totals[self.now(at) as usize]), Kind::Number))
            }
            _ => None,
        })
    }

    /// The totals of a long list of numbers.
    fn cumulate(&mut self, list: &Expr) -> Result<Option<Cumulated>> {
        let list = self.lower(list, None)?;
        let items = if list.is_list() { self.items(&list)? } else { Vec::new() };
        if !self.shares(items.len()) || items.iter().any(Val::is_list) {
            return Ok(None);
        }
        let mut totals: Vec<Partial> = Vec::new();
        for item in &items {
            let term = self.as_number(item)?.0;
            totals.push(self.next_total(totals.last().copied(), Binary::Add, term));
        }
        // Every one of them has an equation now, so the last stands for all.
        self.shared(totals[totals.len() - 1]);
        let positions = Grid::new((0..items.len()).map(|at| at as f64).collect(), vec![items.len()], Kind::Number);
        let frame = self.frame_of(&list)?.map(|frame| (frame.keys, frame.is_slice));
        Ok(Some(Cumulated { totals: totals.into(), positions, frame }))
    }
}
