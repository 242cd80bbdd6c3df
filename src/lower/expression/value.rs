//! What an expression can stand for while it is lowered.

use std::rc::Rc;
use std::sync::Arc;

use super::index::Reach;
use super::pair::{Frame, Indexed};
use super::view::Prefix;
use super::{Level, Lowerer};
use crate::base::Value;
use crate::base::error::{Error, Result};
use crate::base::source::Name;
use crate::expr::Id;
use crate::model::{Cell, Constant, Grid, Keys, Kind, NamedTable};

#[derive(Clone)]
pub enum Val {
    Scalar(Id, Kind),
    /// A string that may yet be read as a label or as a row.
    Text(Name),
    List(Rc<[Val]>),
    /// Part of a constant array: the axes from `depth` on, starting at the entry `offset`.
    Grid {
        grid: Arc<Grid>,
        offset: Id,
        depth: usize,
    },
    /// A family, with its first indices given.
    View {
        family: usize,
        prefix: Prefix,
    },
    /// A named table as a grid, with its first indices given. Its rows are those of the family `rows`.
    Sheet {
        table: Arc<NamedTable>,
        rows: usize,
        prefix: Prefix,
    },
    Indexed(Rc<Indexed>),
    Keys(Arc<Keys>),
    /// An element that is to be given a value.
    Cell(Cell),
    Range(Id, Id, Kind),
    Set(Vec<Val>),
    Table(Vec<(Val, Val)>),
    Tuple(Vec<Val>),
}

pub fn miscounted(values: usize, elements: usize) -> Error {
    Error::new(format!("there are {values} values for {elements} elements"))
        .with_hint("give one value for each element, or one value for all")
}

impl Val {
    pub fn is_list(&self) -> bool {
        matches!(
            self,
            Val::List(_) | Val::Grid { .. } | Val::View { .. } | Val::Sheet { .. } | Val::Indexed(_) | Val::Keys(_)
        )
    }

    /// A tuple's parts, or else the value alone.
    pub fn parts(&self) -> &[Val] {
        if let Val::Tuple(parts) = self { parts } else { std::slice::from_ref(self) }
    }

    /// How many indices it gives.
    pub fn width(&self) -> usize {
        if let Val::Keys(keys) = self { keys.kinds.len() } else { self.parts().len() }
    }

    pub fn noun(&self) -> &'static str {
        match self {
            Val::Scalar(_, Kind::Bool) => "a condition",
            Val::Scalar(_, Kind::Label(_) | Kind::Row(_)) => "a label",
            Val::Scalar(..) => "a number",
            Val::Text(_) => "a string",
            Val::List(_) | Val::Grid { .. } | Val::Indexed(_) => "an array",
            Val::Sheet { .. } => "a table",
            Val::Keys(_) => "a list of keys",
            Val::Cell(_) => "an element",
            Val::View { .. } => "a whole family",
            Val::Range(..) => "a range",
            Val::Set(_) => "a set",
            Val::Table(_) => "a table of weights",
            Val::Tuple(_) => "a tuple",
        }
    }
}

impl Lowerer<'_> {
    pub fn as_scalar(&mut self, value: &Val, like: Option<Kind>) -> Result<(Id, Kind)> {
        match value {
            Val::Scalar(place, Kind::Row(axis)) => Ok((self.label_of(*place, *axis)?, Kind::Label(*axis))),
            Val::Scalar(id, kind) => Ok((*id, *kind)),
            Val::Text(text) => self.read_text(text, like),
            other => Err(Error::new(format!("one value is needed here, but this is {}", other.noun())).with_hint(
                match other {
                    Val::Table(_) => "draw from it with `~`",
                    Val::Range(..) | Val::Set(_) => "test a value against it with `in`, or draw with `x ~ uniform(..)`",
                    _ => "pick an element, as in `x[1]`, or combine them, as in `sum(x)`",
                },
            )),
        }
    }

    pub fn as_number(&mut self, value: &Val) -> Result<(Id, Kind)> {
        if !value.is_label() {
            return self.as_scalar(value, None);
        }
        let hint = match value {
            Val::Scalar(_, Kind::Row(_)) => "`t - first` counts the rows between two labels, and `x[t]` reads a row",
            _ => "compare labels with `==`, or turn one into a number with `if`",
        };
        Err(Error::new(format!("a number is needed here, but this is {}", value.noun())).with_hint(hint))
    }

    pub fn as_condition(&mut self, value: &Val) -> Result<Id> {
        match self.as_scalar(value, None)? {
            (id, Kind::Bool | Kind::Pending) => Ok(id),
            (_, kind) => {
                let hint = match kind {
                    Kind::Label(domain) => format!("compare it with one of {}", self.model.domain_text(domain)),
                    _ => "compare it with something, as in `x > 0`".into(),
                };
                Err(Error::new(format!("a condition is needed here, but this is {}", value.noun())).with_hint(hint))
            }
        }
    }

    /// The members of a list, a set or a range, one level down.
    pub fn items(&mut self, value: &Val) -> Result<Vec<Val>> {
        match value {
            Val::List(items) => Ok(items.to_vec()),
            Val::Set(items) | Val::Tuple(items) => Ok(items.clone()),
            Val::Grid { grid, offset, depth }
                if depth + 1 == grid.shape.len() && self.level(*offset) == Level::Constant =>
            {
                let row = &grid.entries.0[self.facts[*offset as usize].value as usize..][..grid.shape[*depth]];
                row.iter().map(|&x| self.step().map(|()| Val::Scalar(self.num(x), grid.kind))).collect()
            }
            Val::Grid { grid, depth, .. } => {
                let positions = (1..=grid.shape[*depth]).map(|at| Val::Scalar(self.num(at as f64), Kind::Number));
                positions.collect::<Vec<_>>().iter().map(|at| self.pick(value, at)).collect()
            }
            Val::View { .. } | Val::Sheet { .. } => self.children(value, Reach::Values),
            Val::Indexed(indexed) => self.items(&indexed.list),
            Val::Keys(keys) => {
                let key = |position| {
                    self.step()?;
                    let mut parts = self.key_parts(keys, position);
                    Ok(if parts.len() == 1 { parts.remove(0) } else { Val::Tuple(parts) })
                };
                (0..keys.len()).map(key).collect()
            }
            Val::Range(..) => {
                let members = self.members(value)?;
                let member = |at| self.step().map(|()| Val::Scalar(self.num(members.at(at)), members.kind()));
                (0..members.len()).map(member).collect()
            }
            other => Err(Error::new(format!("an array or a family is needed here, but this is {}", other.noun()))
                .with_hint("write one as `[1, 2, 3]` or `x[i] for i in 1..N`")),
        }
    }

    /// Every scalar in a value, in order.
    pub fn flatten(&mut self, value: Val) -> Result<Vec<Val>> {
        let (mut flat, mut waiting) = (Vec::new(), vec![value]);
        while let Some(value) = waiting.pop() {
            if value.is_list() || matches!(value, Val::Set(_) | Val::Range(..)) {
                waiting.extend(self.items(&value)?.into_iter().rev());
            } else {
                flat.push(value);
            }
        }
        Ok(flat)
    }

    /// Every scalar in a value, in order, each with its index as an answer shows it.
    pub fn entries(&mut self, value: Val) -> Result<Vec<(Vec<Value>, Val)>> {
        let (mut flat, mut waiting) = (Vec::new(), vec![(Vec::new(), value)]);
        while let Some((key, value)) = waiting.pop() {
            if !value.is_list() {
                flat.push((key, value));
                continue;
            }
            let items = self.items(&value)?;
            let frame = self.frame_of(&value)?;
            for (position, item) in items.into_iter().enumerate().rev() {
                let own =
                    frame.as_ref().map(|frame| self.model.index_value(frame.keys.at(position)[0], frame.keys.kinds[0]));
                let own = own.unwrap_or(Value::Integer(position as i64 + 1));
                waiting.push((key.iter().cloned().chain([own]).collect(), item));
            }
        }
        Ok(flat)
    }

    /// The lengths of a list's axes, going by its first members.
    pub fn shape(&mut self, value: &Val) -> Result<Vec<usize>> {
        let (mut shape, mut value) = (Vec::new(), value.clone());
        while value.is_list() {
            if let Val::Grid { grid, depth, .. } = &value {
                shape.extend(&grid.shape[*depth..]);
                break;
            }
            let items = self.items(&value)?;
            shape.push(items.len());
            let Some(first) = items.first() else { break };
            value = first.clone();
        }
        Ok(shape)
    }

    /// The value as it stands, for a `const`.
    pub fn freeze(&mut self, value: &Val) -> Result<Constant> {
        const WHAT: &str = "a constant";
        let all = |this: &mut Self| -> Result<Vec<Constant>> {
            this.items(value)?.iter().map(|item| stacker::maybe_grow(64 << 10, 1 << 20, || this.freeze(item))).collect()
        };
        Ok(match value {
            Val::Scalar(id, kind) => Constant::Scalar(self.current(*id, WHAT)?, *kind),
            Val::Text(text) => Constant::Text(text.clone()),
            Val::Grid { grid, depth: 0, .. } => Constant::Grid(grid.clone()),
            Val::Keys(keys) => Constant::Keys(keys.clone()),
            Val::Tuple(_) if value.parts().iter().any(Val::is_label) => Constant::Tuple(all(self)?.into()),
            Val::View { .. } | Val::Sheet { .. } | Val::Indexed(_)
                if self.frame_of(value)?.is_some_and(|frame| frame.is_own()) =>
            {
                let list = Constant::list(all(self)?);
                let frame = self.frame_of(value)?;
                frame.into_iter().fold(list, |list, frame| Constant::Labelled(frame.keys, frame.is_slice, list.into()))
            }
            Val::Range(lo, hi, kind) => Constant::Range(self.current(*lo, WHAT)?, self.current(*hi, WHAT)?, *kind),
            Val::Set(_) => Constant::Set(all(self)?.into()),
            Val::Table(entries) => {
                let entry = |(key, weight): &(Val, Val)| Ok((self.freeze(key)?, self.freeze(weight)?));
                Constant::Table(entries.iter().map(entry).collect::<Result<_>>()?)
            }
            _ => Constant::list(all(self)?),
        })
    }

    pub fn thaw(&mut self, constant: &Constant) -> Val {
        match constant {
            Constant::Scalar(x, kind) => Val::Scalar(self.num(*x), *kind),
            Constant::Text(text) => Val::Text(text.clone()),
            Constant::Grid(grid) => Val::Grid { grid: grid.clone(), offset: self.num(0.0), depth: 0 },
            Constant::List(items) => Val::List(items.iter().map(|item| self.thaw(item)).collect()),
            Constant::Labelled(keys, is_slice, list) => {
                let frame = Frame { keys: keys.clone(), is_slice: *is_slice };
                Val::Indexed(Rc::new(Indexed { frame, list: self.thaw(list) }))
            }
            Constant::Keys(keys) => Val::Keys(keys.clone()),
            Constant::Tuple(parts) => Val::Tuple(parts.iter().map(|part| self.thaw(part)).collect()),
            Constant::Range(lo, hi, kind) => Val::Range(self.num(*lo), self.num(*hi), *kind),
            Constant::Set(items) => Val::Set(items.iter().map(|item| self.thaw(item)).collect()),
            Constant::Table(entries) => Val::Table(entries.iter().map(|(k, w)| (self.thaw(k), self.thaw(w))).collect()),
        }
    }

    /// Whether a node depends on constants and loop variables only.
    pub fn is_static(&self, id: Id) -> bool {
        self.level(id) <= Level::Loop
    }
}
