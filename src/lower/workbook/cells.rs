//! Gives each mentioned cell of a workbook its name, its role and its value in the model.

use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};

use super::equations::{Equations, Wanted};
use super::mentions::Use;
use super::routine::Recalculation;
use super::{Import, Way};
use crate::base::error::{Error, Result};
use crate::base::source::Name;
use crate::formats::workbook::{Fault, Index, Leaf, Mode, Num, Trace, Value};
use crate::lower::Reshaped;
use crate::model::family::Source;
use crate::model::{Cell, Domain, Entity, Kind, Model, Role, Workbook, domain};

const BYTES_PER_NAME: f64 = 600.0;
/// The most labels of tables that a text which varies may turn out to be.
const MOST_LABELS: usize = 200;

/// A workbook's value for a number of the model, in a cell that has the type of `like`.
pub fn decoded(x: f64, like: &Value, labels: &[Name]) -> Value {
    match like {
        _ if !x.is_finite() => Value::Error(Fault::Number),
        Value::Text(_) => labels.get(x as usize).map_or(Value::Error(Fault::Value), |text| Value::Text(text.clone())),
        Value::Bool(_) => Value::Bool(x != 0.0),
        _ => Value::Number(x),
    }
}

/// The model's number for a constant, which is NaN if the cell's kind has none for it.
pub fn encoded(value: &Value, kind: Kind, model: &Model) -> f64 {
    match (value, kind) {
        (Value::Text(text), Kind::Label(_)) => model.labels.find(text).map_or(f64::NAN, |label| label as f64),
        (_, Kind::Label(_)) => f64::NAN,
        (Value::Blank, _) => 0.0,
        _ if let Some(Num::Known(x)) = value.payload() => x,
        _ => f64::NAN,
    }
}

impl Import<'_> {
    /// Starts a calculation, with the changes up to some kind in place.
    pub(super) fn pin(&mut self, mode: Mode, reshaped: &Reshaped, up_to: Use) -> Result<()> {
        let calculator = &mut self.work.calculator;
        calculator.restart(mode, self.context.budget);
        for ((own, declared), &cell) in self.mentions.cells.iter().zip(&self.declared).zip(&self.work.cells) {
            let leaf = || calculator.graph.leaf(Leaf::Root(cell));
            let value = match (own.how, declared) {
                _ if own.how == Use::Read || own.how > up_to => continue,
                (Use::Set | Use::Given, _) if let Some(&x) = reshaped.values.get(&*own.name) => {
                    decoded(x, declared, &reshaped.labels.names)
                }
                (Use::Set | Use::Given, _) => continue,
                _ if !mode.translates => declared.clone(),
                (_, Value::Bool(_)) => Value::truth(leaf()),
                (_, Value::Text(text)) => {
                    let known = self.model.labels.names.iter().take(self.model.catalogue.data_labels.min(MOST_LABELS));
                    let (mut texts, mut seen): (Vec<Name>, _) =
                        (known.chain(&self.mentions.texts).chain([text]).cloned().collect(), FxHashSet::default());
                    texts.retain(|text| seen.insert(text.clone()));
                    let texts: Vec<(f64, Name)> =
                        texts.into_iter().map(|text| (self.model.labels.add(&text) as f64, text)).collect();
                    calculator.one_of_texts(leaf(), &texts)?
                }
                _ => Value::number(leaf()),
            };
            calculator.pin(cell, value);
        }
        Ok(())
    }

    /// A name for one cell, whose domain suits a value and holds some texts.
    fn add_name(&mut self, name: &Name, value: &Value, texts: &[Name]) -> Result<Cell> {
        let model = &mut *self.model;
        let family =
            model.add_family((name, 0, false, Source::Script), &[], std::iter::once(&[][..]), self.context.budget)?;
        let cell = model.families[family].cells().start;
        model.domain_ids[cell as usize] = match value {
            Value::Bool(_) | Value::Test(_) => domain::BOOL,
            Value::Text(text) => {
                let labels = [text].into_iter().chain(texts).map(|text| model.labels.add(text));
                let mut seen = FxHashSet::default();
                let labels = labels.filter(|&label| seen.insert(label)).map(|label| label as f64).collect();
                model.add_domain(Domain::Labels(labels))
            }
            _ => domain::REAL,
        };
        (model.roles[cell as usize], model.values[cell as usize]) =
            (Role::Input, encoded(value, model.kind(cell), model));
        Ok(cell)
    }

    /// The node of a value that varies, with a constant of its type and the texts that it may be.
    /// Where it may be a number or text, it is undefined if it is text.
    fn node_of(&mut self, value: &Value) -> Result<(Num, Value, Vec<Name>)> {
        let calculator = &mut self.work.calculator;
        let pieces = calculator.pieces(value);
        let text = |piece: &(Num, Value)| if let Value::Text(text) = &piece.1 { Some(text.clone()) } else { None };
        let texts: Vec<Name> = pieces.iter().map(text).collect::<Option<_>>().unwrap_or_default();
        let number = match value {
            Value::Mixed(_) => calculator.each(value, &mut |_, piece| match piece {
                Value::Text(text) if !texts.is_empty() => Ok(Value::Number(self.model.labels.add(&text) as f64)),
                piece => Ok(piece.payload().map_or(Value::Error(Fault::Value), Value::number)),
            }),
            _ => Ok(value.clone()),
        };
        let node = number?.payload().unwrap_or(Num::Known(f64::NAN));
        Ok((node, texts.first().map_or(value.clone(), |text| Value::Text(text.clone())), texts))
    }

    pub(super) fn finish(mut self, way: Way, reshaped: &Reshaped) -> Result<()> {
        let (mentions, first) = (std::mem::take(&mut self.mentions), self.model.roles.len() as Cell);
        self.context.budget.afford(BYTES_PER_NAME * mentions.cells.len() as f64)?;
        let (mut cells, mut wanted, mut origins) = (Vec::new(), Vec::new(), FxHashMap::default());
        let (mut roots, mut routine) = (
            FxHashMap::<Index, Cell>::default(),
            Recalculation::new(&self.work.calculator, &self.work.key, &self.work.cells),
        );
        // A text may be compared with one that it never is.
        let compared = &mentions.texts[..mentions.texts.len().min(MOST_LABELS)];
        for (at, own) in mentions.cells.iter().enumerate() {
            self.context.budget.tick(at)?;
            let (index, declared) = (self.work.cells[at], self.declared[at].clone());
            let (value, trace) = (self.work.calculator.value(index).clone(), self.work.calculator.trace(index));
            let cell = if own.how != Use::Read {
                let cell = self.add_name(&own.name, &declared, &own.texts)?;
                if own.how <= Use::Given {
                    self.model
                        .shaping
                        .insert(cell, reshaped.values.get(&*own.name).copied().unwrap_or(self.model.value(cell)));
                    routine.pins.extend(reshaped.values.contains_key(&*own.name).then_some((index, value)));
                } else {
                    roots.insert(index, cell);
                    routine.reads.push((index, cell, declared));
                }
                cell
            } else if value.varies() {
                let (node, like, texts) = self.node_of(&value)?;
                if matches!(like, Value::Mixed(_)) {
                    self.notes.push(format!(
                        "{}: this may be a number or text, and here text counts as undefined.",
                        own.name
                    ));
                }
                let cell = self.add_name(&own.name, &like, &[&texts, compared].concat())?;
                (self.model.roles[cell as usize], self.model.values[cell as usize]) = (Role::Unknown, f64::NAN);
                wanted.push(Wanted { cell, index, node, is_needed: own.is_needed });
                cell
            } else if way == Way::Routine && trace.has(Trace::ROOT | Trace::DRAW) {
                let texts =
                    if let Value::Text(_) = value { self.work.calculator.book.texts_behind(index) } else { Vec::new() };
                if matches!(&value, Value::Text(text) if !texts.contains(text)) {
                    self.notes.push(format!(
                        "{}: text that a formula makes anew shows as undefined here; `solve` with `with` gives it.",
                        own.name
                    ));
                }
                let cell = self.add_name(&own.name, &value, &[&texts, compared].concat())?;
                self.model.roles[cell as usize] = Role::Unknown;
                routine.gives.push((index, cell));
                cell
            } else {
                self.add_name(&own.name, &value, compared)?
            };
            origins.insert(cell, (index, true));
            cells.push(cell);
        }
        let mut failing = FxHashMap::default();
        if way == Way::Equations {
            let calculator = &self.work.calculator;
            let circle =
                |&index: &Index| Some((index, calculator.value(index).payload()?, calculator.last_solution(index)));
            let circles: Vec<_> = calculator.circles.iter().filter_map(circle).collect();
            let mut equations =
                Equations::new(self.model, &self.work.calculator, (self.context, self.place), &mut origins);
            failing = equations.add(&wanted, &circles, &roots)?;
        } else if way == Way::Routine {
            // A draw may also be in a branch that is not taken now.
            let asks_draws = self.context.program.focus.as_ref().is_some_and(|query| query.verb.is_random());
            routine.is_random = (asks_draws && self.work.calculator.book.has_draws())
                || (self.trace().has(Trace::DRAW) && mentions.listed.is_empty());
            self.model.routines.push(Arc::new(routine));
        }
        self.add_aliases(&mentions, &cells);
        let fault = self.fault(mentions.listed.len());
        self.notes.drain(..).for_each(|note| self.model.note(note));
        self.model.workbook = Some(Arc::new(Workbook {
            legend: self.work.calculator.book.clone(),
            cells: first..self.model.roles.len() as Cell,
            origins,
            listed: mentions.listed.iter().map(|&at| cells[at]).collect(),
            failing,
            is_evaluated: way == Way::Routine,
            is_numeric: self.is_numeric,
            fault,
        }));
        Ok(())
    }

    fn add_aliases(&mut self, mentions: &super::Mentions, cells: &[Cell]) {
        let first_family =
            self.model.families.partition_point(|family| cells.first().is_none_or(|&cell| family.cells().start < cell));
        for (name, found) in &mentions.names {
            let entity = match found {
                Ok((places, true)) => Entity::Range(places.iter().map(|at| first_family + at).collect()),
                Ok((places, false)) => Entity::Family(first_family + places[0]),
                Err(error) => Entity::Unreadable(error.clone()),
            };
            self.model.names.insert(name.clone(), entity);
        }
    }

    /// The error for a formula that is not supported, unless only a query with no list needs it.
    fn fault(&mut self, listed: usize) -> Option<Error> {
        let calculator = &self.work.calculator;
        if let Some(&cell) = self.work.cells.iter().find(|&&cell| calculator.is_named_range(cell)) {
            let error = Error::new(format!(
                "`{}` is a range or an array that a formula works out",
                calculator.book.title(cell)
            ));
            return Some(error.with_hint("name its cells, as in `Plan!B2:B9`"));
        }
        let lacks = |cells: &[Index]| cells.iter().find_map(|&cell| calculator.trace(cell).lacks);
        let cell = lacks(&self.work.cells[listed..]).or(lacks(&self.work.cells))?;
        let (book, what) = (&calculator.book, calculator.lacking.get(&cell).map_or("its formula", String::as_str));
        let message = format!("{}: {what} is not supported, in `{}`", book.title(cell), book.excerpt(cell));
        if lacks(&self.work.cells[listed..]).is_none() {
            self.notes.push(format!("{message}. It counts as an error value."));
            return None;
        }
        let reference = book.reference(book.cells[cell as usize].at.area());
        Some(Error::new(message).with_hint(format!(
            "give the cell a value, as in `with {reference} = 0`; `suppose check` lists all such cells"
        )))
    }
}
