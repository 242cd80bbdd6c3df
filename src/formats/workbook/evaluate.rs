//! What a formula's operators, references and arrays mean.

use formualizer_parse::{BinaryOperator, UnaryOperator};

use super::address::COLUMNS;
use super::calculator::{Calculator, Halt, Outcome, caught};
use super::formula::{Expr, moved};
use super::graph::ZERO;
use super::value::Comparison;
use super::{Address, Area, Content, Fault, Index, Num, Trace, Value};
use crate::expr::{Binary, Unary};

/// A range with more rows stands for whole columns, and is cut off after the workbook's last filled row.
const WHOLE_COLUMN: usize = 60_000;
const MOST_NAMES: usize = 64;

pub type Shape = (usize, usize);

impl Calculator {
    /// The value of a cell that is not pinned.
    pub(super) fn content(&mut self, index: Index) -> Outcome<Value> {
        let book = self.book.clone();
        let cell = &book.cells[index as usize];
        let value = match cell.content {
            Content::Constant => return Ok(cell.stored.clone()),
            Content::DataTable if cell.stored == Value::Blank => self.unsupported("a data table with no stored values"),
            Content::DataTable => {
                self.frame.trace.mark(Trace::DATA_TABLE);
                cell.stored.clone()
            }
            Content::Formula(number) => {
                let formula = &book.formulas[number as usize];
                (self.frame.shift, self.frame.is_array) = (formula.shift(cell.at), formula.array.is_some());
                let value = caught(self.operand(formula.tree(&book)))?;
                if self.frame.trace.lacks == Some(index) && self.frame.trace.has(Trace::LINK) && !cell.stored.is_empty()
                {
                    self.frame.trace.lacks = None;
                    self.frame.trace.mark(Trace::DATA_TABLE);
                    return Ok(cell.stored.clone());
                }
                let value =
                    if formula.array.is_some() { self.map(&[value], &mut |_, own| Ok(own[0].clone()))? } else { value };
                let first = self.entry(&value, 0, 0)?;
                if let Some(area) = formula.array {
                    let (rows, columns) = self.shape(&value);
                    if formula.is_dynamic && (rows > area.rows() || columns > area.columns()) {
                        self.outgrown = Some(index);
                    }
                    self.arrays.insert(index, value);
                }
                first
            }
            Content::Spilled(anchor) => {
                self.cell(anchor)?;
                let corner = book.cells[anchor as usize].at;
                let (row, column) = ((cell.at.row - corner.row) as usize, (cell.at.column - corner.column) as usize);
                let whole = self.arrays.get(&anchor).cloned().unwrap_or(Value::Error(Fault::Reference));
                let (rows, columns) = self.shape(&whole);
                let is_dynamic = book.formula_of(anchor).is_some_and(|formula| formula.is_dynamic);
                if is_dynamic && (row >= rows || column >= columns) {
                    return Ok(Value::Blank);
                }
                self.stretched(&whole, row, column)?
            }
        };
        match value {
            Value::Blank | Value::Omitted => Ok(Value::Number(0.0)),
            Value::Mixed(ref mixed) if mixed.may_be_blank() => {
                self.each(&value, &mut |_, piece| Ok(if piece.is_empty() { Value::Number(0.0) } else { piece }))
            }
            value => Ok(value),
        }
    }

    /// A value, an array or a reference.
    pub(super) fn evaluate(&mut self, expr: &Expr) -> Outcome<Value> {
        match expr {
            Expr::Literal(value) => Ok(value.clone()),
            Expr::Reference(area, is_fixed) => Ok(Value::Area(moved(*area, *is_fixed, self.frame.shift))),
            _ => caught(stacker::maybe_grow(128 << 10, 4 << 20, || self.compound(expr))),
        }
    }

    fn compound(&mut self, expr: &Expr) -> Outcome<Value> {
        match expr {
            Expr::Literal(_) | Expr::Reference(..) => self.evaluate(expr),
            Expr::Sheets(first, last) => {
                let area = self.area(first)?;
                Ok(Value::Union((area.sheet..=*last).map(|sheet| Area { sheet, ..area }).collect()))
            }
            Expr::ThisRow(area) => {
                let row = Area { top: self.frame.at.row, bottom: self.frame.at.row, ..*area };
                area.meet(row).map(Value::Area).ok_or(Halt::Fault(Fault::Value))
            }
            Expr::Name(name, sheet) => self.named(name, *sheet),
            Expr::Unary(UnaryOperator::Spill, anchor) => {
                let anchor = self.area(anchor)?.at(0, 0);
                let index = self.book.find(anchor).ok_or(Halt::Fault(Fault::Reference))?;
                self.cell(index)?;
                let whole = self.arrays.get(&index).cloned().ok_or(Halt::Fault(Fault::Reference))?;
                let area = self.book.formula_of(index).and_then(|formula| formula.array);
                Ok(area.filter(|area| (area.rows(), area.columns()) == self.shape(&whole)).map_or(whole, Value::Area))
            }
            Expr::Unary(UnaryOperator::ImplicitIntersection, inner) => {
                let value = self.evaluate(inner)?;
                let value = self.in_context(false, |this| this.dereference(value))?;
                self.entry(&value, 0, 0)
            }
            Expr::Unary(op, inner) => {
                let operand = self.operand(inner)?;
                self.map(&[operand], &mut |this, own| {
                    let x = this.number(&own[0])?;
                    Ok(Value::number(match op {
                        UnaryOperator::Percent => this.graph.binary(Binary::Div, x, Num::Known(100.0)),
                        _ => this.graph.unary(Unary::Neg, x),
                    }))
                })
            }
            Expr::Chain(first, rest) => {
                let mut value = self.evaluate(first)?;
                for (op, next) in rest {
                    let next = self.evaluate(next)?;
                    value = caught(self.operate(*op, value, next))?;
                }
                Ok(value)
            }
            Expr::Call(name, function, arguments) => self.call(name, *function, arguments),
            Expr::Unsupported(what) => Ok(self.unsupported(what)),
            Expr::Linked => {
                self.frame.trace.mark(Trace::LINK);
                Ok(self.unsupported("a link to another workbook, with no stored value"))
            }
        }
    }

    pub(super) fn named(&mut self, name: &str, sheet: Option<u32>) -> Outcome<Value> {
        if let Some(local) = self.frame.locals.iter().rfind(|local| local.0.eq_ignore_ascii_case(name)) {
            return Ok(local.1.clone());
        }
        let book = self.book.clone();
        if let Some(&cell) = book.stand_ins.get(&name.to_lowercase()).filter(|&&cell| cell != self.frame.index) {
            return self.cell(cell);
        }
        let (_, formula) = book.defined(name, sheet.or(Some(self.frame.at.sheet))).ok_or(Halt::Fault(Fault::Name))?;
        self.expand(formula.tree(&book))
    }

    /// Evaluates the formula of a defined name, whose relative references are as seen from A1.
    pub(super) fn expand(&mut self, formula: &Expr) -> Outcome<Value> {
        if self.frame.names == MOST_NAMES {
            return Ok(self.unsupported("names or LAMBDAs that are nested past 64 levels"));
        }
        self.step()?;
        let shift = (self.frame.at.row as i32, self.frame.at.column as i32);
        let outer = std::mem::replace(&mut self.frame.shift, shift);
        self.frame.names += 1;
        let value = self.in_context(true, |this| this.evaluate(formula));
        self.frame.names -= 1;
        self.frame.shift = outer;
        value
    }

    pub(super) fn in_context<T>(&mut self, is_array: bool, action: impl FnOnce(&mut Self) -> T) -> T {
        let outer = std::mem::replace(&mut self.frame.is_array, is_array);
        let result = action(self);
        self.frame.is_array = outer;
        result
    }

    pub(super) fn area(&mut self, expr: &Expr) -> Outcome<Area> {
        let value = self.evaluate(expr)?;
        self.area_of(&value)
    }

    pub(super) fn area_of(&mut self, value: &Value) -> Outcome<Area> {
        match *value {
            Value::Area(area) => Ok(area),
            Value::Error(fault) => Err(Halt::Fault(fault)),
            Value::Choice(_) => Err(self.untranslated("a reference that moves")),
            _ => Err(Halt::Fault(Fault::Value)),
        }
    }

    /// What an expression gives where one value is wanted. In an array formula that may still be several.
    pub(super) fn operand(&mut self, expr: &Expr) -> Outcome<Value> {
        let value = self.evaluate(expr)?;
        self.dereference(value)
    }

    pub(super) fn dereference(&mut self, value: Value) -> Outcome<Value> {
        match value {
            Value::Area(area) => {
                let Address { row, column, .. } = self.frame.at;
                let at = Address {
                    sheet: area.sheet,
                    row: if area.rows() == 1 { area.top } else { row },
                    column: if area.columns() == 1 { area.left } else { column },
                };
                match area.single() {
                    Some(only) => self.read(only),
                    None if self.frame.is_array => Ok(value),
                    None if area.contains(at) => self.read(at),
                    None => Ok(Value::Error(Fault::Value)),
                }
            }
            Value::Union(_) => Ok(Value::Error(Fault::Value)),
            Value::Choice(choice) => {
                let sides = [self.dereference(choice.1.clone())?, self.dereference(choice.2.clone())?];
                if self.shape(&sides[0]) != self.shape(&sides[1])
                    && sides.iter().all(|side| !matches!(side, Value::Error(_)))
                {
                    return Err(self.untranslated("an array whose size changes"));
                }
                self.map(&sides, &mut |this, own| this.choose(choice.0, own[0].clone(), own[1].clone()))
            }
            value => Ok(value),
        }
    }

    /// Applies a function to each way that the choices among some values may fall.
    pub(super) fn distribute(
        &mut self,
        values: &[Value],
        apply: &mut dyn FnMut(&mut Self, &[Value]) -> Outcome<Value>,
    ) -> Outcome<Value> {
        let Some((at, Value::Choice(choice))) = values.iter().enumerate().find(|own| matches!(own.1, Value::Choice(_)))
        else {
            return caught(apply(self, values));
        };
        self.step()?;
        self.branch(choice.0, &mut |this, truth| {
            let mut values = values.to_vec();
            values[at] = if truth { &choice.1 } else { &choice.2 }.clone();
            this.distribute(&values, apply)
        })
    }

    fn operate(&mut self, op: BinaryOperator, a: Value, b: Value) -> Outcome<Value> {
        use BinaryOperator::*;
        if matches!(op, Range | Union | Intersection) {
            return self.distribute(&[a, b], &mut |this, sides| {
                let last = this.area_of(&sides[1])?;
                if let (Union, Value::Union(first)) = (op, &sides[0]) {
                    return Ok(Value::Union(first.iter().copied().chain([last]).collect()));
                }
                match (op, this.area_of(&sides[0])?) {
                    (Union, first) => Ok(Value::Union([first, last].into())),
                    (Range, first) if first.sheet == last.sheet => Ok(Value::Area(first.hull(last))),
                    (Range, _) => Err(Halt::Fault(Fault::Value)),
                    (_, first) => first.meet(last).map(Value::Area).ok_or(Halt::Fault(Fault::Null)),
                }
            });
        }
        let sides = [self.dereference(a)?, self.dereference(b)?];
        self.map(&sides, &mut |this, sides| {
            let (a, b) = (&sides[0], &sides[1]);
            match op {
                Add => this.arithmetic(Binary::Add, a, b),
                Subtract => this.arithmetic(Binary::Sub, a, b),
                Multiply => this.arithmetic(Binary::Mul, a, b),
                Divide => this.arithmetic(Binary::Div, a, b),
                Power => this.arithmetic(Binary::Pow, a, b),
                Equal => this.compare(Comparison::Eq, a, b),
                NotEqual => this.compare(Comparison::Ne, a, b),
                Less => this.compare(Comparison::Lt, a, b),
                LessEqual => this.compare(Comparison::Le, a, b),
                Greater => this.compare(Comparison::Gt, a, b),
                GreaterEqual => this.compare(Comparison::Ge, a, b),
                _ => this.concatenate(a, b),
            }
        })
    }

    pub(super) fn arithmetic(&mut self, op: Binary, a: &Value, b: &Value) -> Outcome<Value> {
        let a = self.number(a)?;
        match self.number(b) {
            Ok(ZERO) if op == Binary::Div => self.unless_failed(a, Value::Error(Fault::Division)),
            Ok(Num::Known(b)) if op == Binary::Pow && a == ZERO && b < 0.0 => Err(Halt::Fault(Fault::Division)),
            Ok(b) => Ok(Value::number(self.graph.binary(op, a, b))),
            Err(Halt::Fault(fault)) => self.unless_failed(a, Value::Error(fault)),
            Err(halt) => Err(halt),
        }
    }

    pub(super) fn shape(&self, value: &Value) -> Shape {
        match value {
            Value::Area(area) => {
                let clipped = |size: usize, whole, used: usize| if size >= whole { size.min(used + 1) } else { size };
                let (rows, columns) = self.book.extent;
                (clipped(area.rows(), WHOLE_COLUMN, rows), clipped(area.columns(), COLUMNS as usize / 2, columns))
            }
            Value::Array(array) => (array.values.len() / array.width, array.width),
            _ => (1, 1),
        }
    }

    /// An entry of an area or an array, or else the value itself.
    #[inline]
    pub(super) fn entry(&mut self, value: &Value, row: usize, column: usize) -> Outcome<Value> {
        self.step()?;
        match value {
            Value::Area(area) => self.read(area.at(row, column)),
            Value::Array(array) => Ok(array.values.get(row * array.width + column).cloned().unwrap_or_default()),
            Value::Union(_) => Ok(Value::Error(Fault::Value)),
            value => Ok(value.clone()),
        }
    }

    /// Like `entry`, where one row or one column is repeated to any size.
    fn stretched(&mut self, value: &Value, row: usize, column: usize) -> Outcome<Value> {
        let (rows, columns) = self.shape(value);
        let (row, column) = (if rows == 1 { 0 } else { row }, if columns == 1 { 0 } else { column });
        if row < rows && column < columns { self.entry(value, row, column) } else { Ok(Value::Error(Fault::Missing)) }
    }

    pub(super) fn tabulate(
        &mut self,
        (rows, columns): Shape,
        entry: &mut dyn FnMut(&mut Self, usize, usize) -> Outcome<Value>,
    ) -> Outcome<Value> {
        self.budget.afford(4.0 * size_of::<Value>() as f64 * rows as f64 * columns as f64)?;
        let values = (0..rows * columns).map(|at| {
            let value = self.step().and_then(|()| caught(entry(self, at / columns, at % columns)))?;
            let value = self.in_context(true, |this| this.dereference(value))?;
            self.entry(&value, 0, 0)
        });
        Ok(Value::array(columns, values.collect::<Outcome<_>>()?))
    }

    /// Applies a function of single values to operands, entry by entry if some are ranges or arrays.
    pub(super) fn map(
        &mut self,
        operands: &[Value],
        apply: &mut dyn FnMut(&mut Self, &[Value]) -> Outcome<Value>,
    ) -> Outcome<Value> {
        if operands.iter().all(Value::is_scalar) {
            return caught(apply(self, operands));
        }
        let shape = operands.iter().map(|own| self.shape(own)).fold((1, 1), |a, b| (a.0.max(b.0), a.1.max(b.1)));
        let mut entries = operands.to_vec();
        self.tabulate(shape, &mut |this, row, column| {
            for (entry, operand) in entries.iter_mut().zip(operands) {
                *entry = this.stretched(operand, row, column)?;
            }
            apply(this, &entries)
        })
    }

    /// The entries of a reference or an array that may not be blank, row by row.
    pub(super) fn contents(&mut self, value: &Value) -> Outcome<Vec<Value>> {
        let cells = match value {
            Value::Area(area) => self.book.filled(*area),
            Value::Union(areas) => areas.iter().flat_map(|&area| self.book.filled(area)).collect(),
            Value::Array(array) => return Ok(array.values.clone()),
            value => return Ok(vec![value.clone()]),
        };
        cells.into_iter().map(|index| self.step().and_then(|()| self.cell(index))).collect()
    }
}
