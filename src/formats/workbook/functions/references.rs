//! Functions that give references, or that ask about them.

use super::Function::{self, Lazy, Plain};
use super::given;
use crate::expr::Binary;
use crate::formats::workbook::address::{COLUMNS, ROWS};
use crate::formats::workbook::calculator::{Calculator, Halt, Outcome};
use crate::formats::workbook::evaluate::Shape;
use crate::formats::workbook::formula::Expr;
use crate::formats::workbook::{Area, Fault, Formula, Num, Trace, Value};

/// The most values that an index which varies is tried at.
const MOST_PIECES: i64 = 5000;

const BROKEN: Halt = Halt::Fault(Fault::Reference);

pub fn find(name: &str) -> Option<Function> {
    Some(match name {
        "INDEX" => Plain(2, "asss", Calculator::index),
        "OFFSET" => Plain(3, "rssss", Calculator::offset),
        "INDIRECT" => Plain(1, "", Calculator::indirect),
        "ROW" => Plain(0, "r", |this, x| this.numbers_along(x, true)),
        "COLUMN" => Plain(0, "r", |this, x| this.numbers_along(x, false)),
        "ROWS" => Plain(1, "a", |this, x| Ok(Value::Number(this.full_shape(&x[0]).0 as f64))),
        "COLUMNS" => Plain(1, "a", |this, x| Ok(Value::Number(this.full_shape(&x[0]).1 as f64))),
        "ISREF" => Plain(1, "r", |_, x| Ok(Value::Bool(matches!(x[0], Value::Area(_) | Value::Union(_))))),
        "SHEETS" => Plain(0, "r", |this, x| match x {
            [] => Ok(Value::Number(this.book.own_sheets().count() as f64)),
            [Value::Union(areas)] => Ok(Value::Number(areas.len() as f64)),
            _ => this.area_of(&x[0]).map(|_| Value::Number(1.0)),
        }),
        "SHEET" => Plain(0, "r", |this, x| {
            let sheet = match x.first() {
                Some(Value::Text(name)) => this.book.sheet(name).ok_or(Halt::Fault(Fault::Missing))?,
                Some(value) => this.area_of(value)?.sheet,
                None => this.frame.at.sheet,
            };
            Ok(Value::Number(f64::from(sheet + 1)))
        }),
        "FORMULATEXT" => Lazy(1, |this, x| {
            Ok(this.text_of(&x[0])?.map_or(Value::Error(Fault::Missing), |text| Value::Text(text.into())))
        }),
        "ISFORMULA" => Lazy(1, |this, x| Ok(Value::Bool(this.text_of(&x[0])?.is_some()))),
        "CELL" => Plain(1, "sr", Calculator::about_cell),
        "HYPERLINK" => Plain(1, "", |_, x| Ok(x[x.len() - 1].clone())),
        _ => return None,
    })
}

impl Calculator {
    /// Applies a function to the whole part of an index. The function must be the same at and beyond each end.
    pub(super) fn pick(
        &mut self,
        index: &Value,
        (lo, hi): (i64, i64),
        at: &mut dyn FnMut(&mut Self, i64) -> Outcome<Value>,
    ) -> Outcome<Value> {
        match self.number(index)? {
            x @ Num::Known(_) => match super::numeric::X(&self.graph, x).truncated().1 {
                Num::Known(x) => at(self, x.clamp(-1e9, 1e9) as i64),
                Num::Node(_) => Err(BROKEN),
            },
            _ if hi - lo > MOST_PIECES => Err(self.untranslated("an index among thousands of cells")),
            _ if lo == hi => at(self, lo),
            x => {
                let first = (lo + hi).div_euclid(2) + 1;
                // Excel cuts a fraction off towards 0.
                let is_before = match first {
                    1.. => self.graph.binary(Binary::Lt, x, Num::Known(first as f64)),
                    _ => self.graph.binary(Binary::Le, x, Num::Known(first as f64 - 1.0)),
                };
                self.branch(is_before, &mut |this, is_before| {
                    this.pick(&Value::number(x), if is_before { (lo, first - 1) } else { (first, hi) }, at)
                })
            }
        }
    }

    /// The shape, with whole columns at their full size.
    pub(super) fn full_shape(&self, value: &Value) -> Shape {
        if let Value::Area(area) = value { (area.rows(), area.columns()) } else { self.shape(value) }
    }

    /// One row, one column or one entry of a range or an array.
    pub(super) fn part(&mut self, table: &Value, row: Option<usize>, column: Option<usize>) -> Outcome<Value> {
        let (rows, columns) = self.full_shape(table);
        let (top, left) = (row.unwrap_or(0), column.unwrap_or(0));
        let shape = (row.map_or(rows, |_| 1), column.map_or(columns, |_| 1));
        match table {
            _ if top >= rows || left >= columns => Err(BROKEN),
            Value::Area(area) => {
                Ok(Value::Area(area.at(top, left).area().hull(area.at(top + shape.0 - 1, left + shape.1 - 1).area())))
            }
            _ => self.tabulate(shape, &mut |this, row, column| this.entry(table, top + row, left + column)),
        }
    }

    fn index(&mut self, arguments: &[Value]) -> Outcome<Value> {
        let number = given(arguments, 3).map_or(Ok(1.0), |value| self.known(value, "INDEX"))? as usize;
        let table = match &arguments[0] {
            Value::Union(areas) => Value::Area(*areas.get(number.wrapping_sub(1)).ok_or(BROKEN)?),
            Value::Error(fault) => return Err(Halt::Fault(*fault)),
            table if number == 1 => table.clone(),
            _ => return Err(BROKEN),
        };
        let (rows, columns) = self.full_shape(&table);
        let (row, column) = match arguments.get(2) {
            None if rows == 1 => (&Value::Omitted, &arguments[1]),
            None if columns > 1 && matches!(table, Value::Area(_)) => return Err(BROKEN),
            column => (&arguments[1], column.unwrap_or(&Value::Omitted)),
        };
        self.pick(row, (-1, rows as i64 + 1), &mut |this, row| {
            this.pick(column, (-1, columns as i64 + 1), &mut |this, column| match row.min(column) {
                ..0 => Err(Halt::Fault(Fault::Value)),
                _ => this.part(&table, (row as usize).checked_sub(1), (column as usize).checked_sub(1)),
            })
        })
    }

    /// One that varies could lead to any cell of the sheet, and so is not translated.
    fn offset(&mut self, arguments: &[Value]) -> Outcome<Value> {
        let area = self.area_of(&arguments[0])?;
        let mut whole = |at, default: usize| {
            given(arguments, at)
                .map_or(Ok(default as f64), |value| self.known(value, "OFFSET"))
                .map(|x| x.clamp(-1e9, 1e9) as i64)
        };
        let (down, across, rows, columns) =
            (whole(1, 0)?, whole(2, 0)?, whole(3, area.rows())?, whole(4, area.columns())?);
        let span = |start: i64, size: i64, limit: u32| {
            let (first, last) = if size > 0 { (start, start + size - 1) } else { (start + size + 1, start) };
            (size != 0 && first >= 0 && last < limit.into()).then_some((first as u32, last as u32)).ok_or(BROKEN)
        };
        let (top, bottom) = span(i64::from(area.top) + down, rows, ROWS)?;
        let (left, right) = span(i64::from(area.left) + across, columns, COLUMNS)?;
        Ok(Value::Area(Area { top, left, bottom, right, ..area }))
    }

    fn indirect(&mut self, arguments: &[Value]) -> Outcome<Value> {
        if given(arguments, 1).map_or(Ok(1.0), |value| self.known(value, "INDIRECT"))? == 0.0 {
            return Ok(self.unsupported("INDIRECT in the R1C1 style"));
        }
        self.each(&arguments[0], &mut |this, text| {
            let (Value::Text(text), book) = (text, this.book.clone()) else { return Err(BROKEN) };
            match Formula::new(&text, this.frame.at).tree(&book) {
                Expr::Reference(area, _) => {
                    Ok(Value::Area(area.at(0, 0).area().hull(Area { top: area.bottom, left: area.right, ..*area })))
                }
                expr @ (Expr::Name(..) | Expr::ThisRow(_)) => this
                    .area(expr)
                    .map(Value::Area)
                    .map_err(|halt| if let Halt::Fault(_) = halt { BROKEN } else { halt }),
                _ => Err(BROKEN),
            }
        })
    }

    /// `ROW` and `COLUMN`.
    fn numbers_along(&mut self, arguments: &[Value], is_rows: bool) -> Outcome<Value> {
        let own =
            self.book.formula_of(self.frame.index).and_then(|formula| formula.array).unwrap_or(self.frame.at.area());
        let area = given(arguments, 0).map_or(Ok(own), |value| self.area_of(value))?;
        let (rows, columns) = if self.frame.is_array { self.shape(&Value::Area(area)) } else { (1, 1) };
        self.tabulate(if is_rows { (rows, 1) } else { (1, columns) }, &mut |_, row, column| {
            Ok(Value::Number(1.0 + f64::from(if is_rows { area.at(row, 0).row } else { area.at(0, column).column })))
        })
    }

    fn text_of(&mut self, reference: &Expr) -> Outcome<Option<String>> {
        let at = self.area(reference)?.at(0, 0);
        Ok(self.book.find(at).and_then(|index| self.book.formula_text(index)))
    }

    fn about_cell(&mut self, arguments: &[Value]) -> Outcome<Value> {
        let at = given(arguments, 1).map_or(Ok(self.frame.at.area()), |value| self.area_of(value))?.at(0, 0);
        Ok(match arguments[0].spelt().to_lowercase().as_str() {
            "row" => Value::Number(f64::from(at.row + 1)),
            "col" => Value::Number(f64::from(at.column + 1)),
            "contents" => self.read(at)?,
            "filename" => {
                self.frame.trace.mark(Trace::VOLATILE);
                let file = self.book.path.rsplit(['/', '\\']).next().unwrap_or_default();
                Value::Text(format!("[{file}]{}", self.book.sheets[at.sheet as usize].name).into())
            }
            other => self.unsupported(&format!("CELL(\"{other}\")")),
        })
    }
}
