//! `cumsum`. A long one has an auxiliary unknown for each total, as in `totals`.

use super::index::Reach;
use super::pair::{Frame, Indexed};
use super::totals::MOST_WRITTEN;
use super::{Lowerer, Val};
use crate::base::error::Result;
use crate::expr::Binary;
use crate::model::auxiliary::Cumulated;
use crate::model::{Cell, Grid, Kind};
use crate::syntax::ast::{Expr, ExprKind};

impl Lowerer<'_> {
    pub(super) fn cumulative(&mut self, list: &Val) -> Result<Val> {
        let is_long = self.sharing.is_some() && self.items(list)?.len() > MOST_WRITTEN;
        let (mut before, mut may_fail) = (None, false);
        self.spread(list, list, &mut |this, item, _| {
            let term = this.as_number(item)?.0;
            let mut total = before.map_or(term, |before| this.binary(Binary::Add, before, term));
            if is_long {
                let cell = this.define(total, false, &mut may_fail);
                total = this.shared(cell, may_fail);
            }
            before = Some(total);
            Ok(Val::Scalar(total, Kind::Number))
        })
    }

    /// `cumsum(x)[t]`, for which one turn of a loop works out the totals of all.
    pub(super) fn cumulative_at(&mut self, call: &Expr, indices: &[Expr]) -> Result<Option<Val>> {
        let is_cumsum = matches!(&call.kind, ExprKind::Call(name, _) if &*name.name == "cumsum");
        if !is_cumsum || self.sharing.is_none() || self.context.program.functions.contains_key("cumsum") {
            return Ok(None);
        }
        let Some(key) = self.reads(call).map(|reads| reads.key(call, self.in_base)) else { return Ok(None) };
        let known = self.model.auxiliary.cumulated.get(&key).cloned();
        let Some(totals) = known.map_or_else(|| self.cumulate(call), |known| Ok(Some(known)))? else { return Ok(None) };
        self.model.auxiliary.cumulated.insert(key, totals.clone());
        // An array of the cells' numbers, with the indices of the totals, finds the one that is meant.
        let mut list = Val::Grid { grid: totals.cells, offset: self.num(0.0), depth: 0 };
        if let Some((keys, is_slice)) = totals.frame {
            list = Val::Indexed(Indexed { frame: Frame { keys, is_slice }, list }.into());
        }
        Ok(match self.indices(&list, indices).and_then(|given| self.subscript(&list, &given, Reach::Values))? {
            Val::Scalar(cell, _) if self.is_static(cell) && !self.now(cell).is_nan() => {
                Some(Val::Scalar(self.shared(self.now(cell) as Cell, false), Kind::Number))
            }
            _ => None,
        })
    }

    /// The cells of the totals, if they have cells and cannot be undefined.
    fn cumulate(&mut self, call: &Expr) -> Result<Option<Cumulated>> {
        let list = self.lower(call, None)?;
        let items = self.items(&list)?;
        if items.len() <= MOST_WRITTEN || self.has_doubtful_totals() {
            return Ok(None);
        }
        let cell = |item: &Val| if let Val::Scalar(id, _) = item { self.cell_of(*id).map(f64::from) } else { None };
        let Some(cells) = items.iter().map(cell).collect() else { return Ok(None) };
        let frame = self.frame_of(&list)?.map(|frame| (frame.keys, frame.is_slice));
        Ok(Some(Cumulated { cells: Grid::new(cells, vec![items.len()], Kind::Number), frame }))
    }
}
