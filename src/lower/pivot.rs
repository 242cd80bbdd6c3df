//! Matches the axes of a query's families with the names after `by`.

use rustc_hash::{FxHashMap, FxHashSet};

use crate::base::error::{Error, Result};
use crate::base::source::Name;
use crate::base::{Value, Verb, phrase};
use crate::model::pivot::{Element, Pivot};
use crate::model::{Entity, Model, Output, Question};
use crate::syntax::ast::Ident;

/// The entries along an axis, or in an index column.
type Entries = FxHashSet<String>;

/// The elements of one family, each with the name of its item.
struct Series {
    name: Name,
    elements: Vec<(String, Vec<Value>)>,
}

impl Series {
    fn rank(&self) -> usize {
        self.elements[0].1.len()
    }

    fn entries(&self, axis: usize) -> Entries {
        self.elements.iter().map(|element| element.1[axis].exactly()).collect()
    }

    fn is_labelled(&self, axis: usize) -> bool {
        matches!(self.elements[0].1[axis], Value::Text(_))
    }

    /// The axis that goes in each index column. They go in order, unless their entries say otherwise.
    fn axes(&self, columns: &[Entries]) -> Result<Vec<Option<usize>>> {
        let (rank, mut fits) = (self.rank(), Vec::new());
        for axis in (0..rank).filter(|&axis| rank != columns.len() || self.is_labelled(axis)) {
            let own = self.entries(axis);
            for (at, column) in columns.iter().enumerate() {
                let shared = own.intersection(column).count();
                let likeness = shared as f64 / (own.len() + column.len() - shared) as f64;
                fits.extend((shared > 0).then_some((likeness, axis, at)));
            }
        }
        // Both axes of a table of distances hold towns, and their likeness must not turn it round.
        let stays = |axis: usize| rank >= columns.len() && fits.iter().any(|fit| (fit.1, fit.2) == (axis, axis));
        let mut axes: Vec<Option<usize>> = (0..columns.len()).map(|at| stays(at).then_some(at)).collect();
        fits.sort_by(|a, b| b.0.total_cmp(&a.0));
        if let [first, second, ..] = fits[..]
            && rank == 1
            && first.0 == second.0
        {
            return Err(Error::new(format!("`{}` could go along either of two indices", self.name))
                .with_hint("give it both with loops, as in `x[i] for i in 1..N for j in 1..N`"));
        }
        let in_order = (0..columns.len()).flat_map(|at| (0..rank).map(move |axis| (0.0, axis, at)));
        for (_, axis, at) in fits.into_iter().chain(in_order) {
            if axes[at].is_none() && !axes.contains(&Some(axis)) {
                axes[at] = Some(axis);
            }
        }
        Ok(axes)
    }

    /// An axis that is in no index column spreads over columns, as in `ship[.., York]`.
    fn element(&self, index: &[Value], axes: &[Option<usize>]) -> Element {
        let part = |axis: usize| if axes.contains(&Some(axis)) { "..".into() } else { index[axis].exactly() };
        let parts = || (0..index.len()).map(part).collect::<Vec<String>>().join(", ");
        Element {
            family: if index.len() > axes.len() {
                format!("{}[{}]", self.name, parts()).into()
            } else {
                self.name.clone()
            },
            index: axes.iter().map(|axis| axis.map_or(Value::Null, |axis| index[axis].clone())).collect(),
        }
    }
}

impl Question {
    /// `listed` are the elements among the query's items, with their own indices.
    pub(super) fn pivot_by(&self, names: &[Ident], mut listed: Vec<(String, Element)>) -> Result<Pivot> {
        let model = &self.model;
        let unlisted = self.outputs.iter().filter(|_| !self.listed).filter_map(|item: &Output| item.cell(model));
        for cell in self.instruments.iter().copied().chain(unlisted) {
            let element =
                model.family_of(cell).map(|own| Element { family: own.name.clone(), index: model.key_of(cell) });
            listed.extend(element.map(|element| (model.name(cell), element)));
        }
        let (mut all, mut places) = (Vec::<Series>::new(), FxHashMap::default());
        let singles = listed.extract_if(.., |own| own.1.index.is_empty()).map(|own| own.0).collect();
        for (name, Element { family, index }) in listed {
            let place = *places.entry((family.clone(), index.len())).or_insert(all.len());
            all.extend((place == all.len()).then(|| Series { name: family, elements: Vec::new() }));
            all[place].elements.push((name, index));
        }
        self.check_names(names, all.iter().map(Series::rank).max().unwrap_or(0))?;
        all.sort_by_key(|series| (series.rank() != names.len(), std::cmp::Reverse(series.rank())));
        let mut columns: Vec<Entries> = names.iter().map(|name| model.entries_of(&name.name)).collect();
        let mut pivot =
            Pivot { names: names.iter().map(|name| name.name.clone()).collect(), singles, ..Pivot::default() };
        for series in &all {
            let axes = series.axes(&columns).map_err(|error| error.or_at(names[0].span))?;
            for (column, axis) in columns.iter_mut().zip(&axes) {
                column.extend(axis.iter().flat_map(|&axis| series.entries(axis)));
            }
            for (name, index) in &series.elements {
                pivot.elements.entry(name.clone()).or_insert_with(|| series.element(index, &axes));
            }
        }
        Ok(pivot)
    }

    fn check_names(&self, names: &[Ident], rank: usize) -> Result<()> {
        if let Some(extra) = names.get(rank) {
            let (wanted, hint) = match rank {
                0 if matches!(self.verb, Verb::Minimize | Verb::Maximize) => {
                    ("an index".into(), "name what may change with `via`, or `show` a family")
                }
                0 => ("an index".into(), "ask for a family, a slice or an item with `for`"),
                _ => (format!("{} indices", names.len()), "give one name for each index of the families"),
            };
            return Err(Error::at(extra.span, format!("nothing in this answer has {wanted}")).with_hint(hint));
        }
        let mut taken: Vec<&str> = self.sweeps.iter().map(|sweep| &*sweep.name).collect();
        taken.extend(self.timing.each().map(|_| "time"));
        for name in names {
            if taken.contains(&&*name.name) {
                return Err(Error::at(name.span, format!("the answer has a column `{}` already", name.name))
                    .with_hint(format!("choose a name other than {}", phrase::list(&taken))));
            }
            taken.push(&name.name);
        }
        Ok(())
    }
}

impl Model {
    /// The values of a table's column, if the name is that of one.
    fn entries_of(&self, name: &str) -> Entries {
        let Some(&Entity::Family(family)) = self.names.get(name) else { return Entries::default() };
        let cells = self.families[family].cells().filter(|cell| self.observed.contains(cell));
        cells.map(|cell| self.present(self.value(cell), self.kind(cell)).exactly()).collect()
    }
}
