//! `SUMIFS` and its kin, which take the entries that meet criteria.

use super::Function::{self, Plain};
use super::totals::{Term, Total};
use crate::expr::Binary;
use crate::formats::workbook::calculator::{Calculator, Halt, Outcome};
use crate::formats::workbook::graph::{ONE, ZERO};
use crate::formats::workbook::value::{Comparison, fits, order_of_texts, plain_number};
use crate::formats::workbook::{Area, Fault, Num, Value};

pub fn find(name: &str) -> Option<Function> {
    Some(match name {
        "COUNTIF" | "COUNTIFS" => Plain(2, "|rs", Calculator::count_if),
        "COUNTBLANK" => Plain(1, "r", |this, x| this.count_if(&[x[0].clone(), Value::Text("".into())])),
        "SUMIF" => Plain(2, "rsr", |this, x| this.total_if(super::given(x, 2).unwrap_or(&x[0]), &x[..2], Total::Sum)),
        "AVERAGEIF" => {
            Plain(2, "rsr", |this, x| this.total_if(super::given(x, 2).unwrap_or(&x[0]), &x[..2], Total::Average))
        }
        "SUMIFS" => Plain(3, "r|rs", |this, x| this.total_ifs(x, Total::Sum)),
        "AVERAGEIFS" => Plain(3, "r|rs", |this, x| this.total_ifs(x, Total::Average)),
        "MINIFS" => Plain(3, "r|rs", |this, x| this.total_ifs(x, Total::Extreme(Binary::Min))),
        "MAXIFS" => Plain(3, "r|rs", |this, x| this.total_ifs(x, Total::Extreme(Binary::Max))),
        _ => return None,
    })
}

/// A criterion, with each way that it may fall if it varies.
type Criterion = Vec<(Num, Comparison, Value)>;

impl Calculator {
    fn criterion(&mut self, value: &Value) -> Outcome<Criterion> {
        let (op, operand) = match value {
            Value::Criterion(op, id) => (*op, Value::Term(*id)),
            Value::Blank | Value::Omitted => (Comparison::Eq, Value::Number(0.0)),
            Value::Text(text) if !text.is_empty() => {
                let (op, rest) = Comparison::split(text).unwrap_or((Comparison::Eq, text));
                let operand = match self.read_number(&rest.into()) {
                    Some(x) => Value::Number(x),
                    None if rest.is_empty() => Value::Blank,
                    None if rest.eq_ignore_ascii_case("true") => Value::Bool(true),
                    None if rest.eq_ignore_ascii_case("false") => Value::Bool(false),
                    None => Fault::read(rest).map_or_else(|| Value::Text(rest.into()), Value::Error),
                };
                (op, operand)
            }
            Value::Mixed(_) => {
                let mut ways = Vec::new();
                for (condition, piece) in self.pieces(value) {
                    ways.extend(self.criterion(&piece)?.into_iter().map(|(_, op, operand)| (condition, op, operand)));
                }
                return Ok(ways);
            }
            _ => (Comparison::Eq, value.clone()),
        };
        Ok(vec![(ONE, op, operand)])
    }

    fn meets(&mut self, entry: &Value, op: Comparison, operand: &Value) -> Outcome<Num> {
        // `<>` is the opposite of `=`, except that it reads no text as a number.
        let (is_negated, op) = if op == Comparison::Ne { (true, Comparison::Eq) } else { (false, op) };
        let holds = self.holds(entry, op, operand, !is_negated)?;
        Ok(if is_negated { self.graph.unary(crate::expr::Unary::Not, holds) } else { holds })
    }

    fn holds(&mut self, entry: &Value, op: Comparison, operand: &Value, reads_numbers: bool) -> Outcome<Num> {
        let is_equality = op == Comparison::Eq;
        match operand {
            Value::Number(x) if let Value::Number(y) = entry => {
                let (op, a, b) = op.arranged(Num::Known(*y), Num::Known(*x));
                return Ok(self.graph.binary(op, a, b));
            }
            Value::Text(pattern) if is_equality && let Value::Text(text) = entry => {
                return Ok(Num::Known(fits(pattern, text).into()));
            }
            Value::Error(Fault::Missing) if is_equality => return Ok(self.is_error(entry, true)),
            Value::Error(_) if entry.varies() => return Err(self.untranslated("a criterion that is an error value")),
            Value::Error(_) => return Ok(Num::Known((is_equality && entry == operand).into())),
            _ => {}
        }
        self.passes(entry, &mut |this, entry| match (&entry, operand) {
            (Value::Text(text), Value::Text(pattern)) if is_equality => Ok(Value::Bool(fits(pattern, text))),
            (Value::Text(a), Value::Text(b)) => Ok(Value::Bool(op.holds(order_of_texts(a, b)))),
            (Value::Blank, Value::Text(text)) => Ok(Value::Bool(is_equality && text.is_empty())),
            (Value::Text(text), _)
                if is_equality
                    && reads_numbers
                    && operand.is_number()
                    && let Some(x) = plain_number(text) =>
            {
                this.compare(op, &Value::Number(x), operand)
            }
            (Value::Blank, Value::Blank) => Ok(Value::Bool(is_equality)),
            _ if entry.rank() == operand.rank() => this.compare(op, &entry, operand),
            _ => Ok(Value::Bool(false)),
        })
    }

    /// Whether the entries at one place meet all of their criteria.
    fn meets_all(&mut self, tests: &[(Area, Criterion)], place: Option<(usize, usize)>) -> Outcome<Num> {
        let mut all = ONE;
        for (area, ways) in tests {
            self.step()?;
            let entry = place.map_or(Ok(Value::Blank), |(row, column)| self.read(area.at(row, column)))?;
            let mut any = ZERO;
            for (condition, op, operand) in ways {
                let own = self.meets(&entry, *op, operand)?;
                any = self.graph.binary(Binary::Or, any, self.graph.binary(Binary::And, *condition, own));
            }
            all = self.graph.binary(Binary::And, all, any);
            if all == ZERO {
                break;
            }
        }
        Ok(all)
    }

    /// Each range with its criterion. The ranges must have one shape.
    fn tests(&mut self, pairs: &[Value]) -> Outcome<Vec<(Area, Criterion)>> {
        let mut tests: Vec<(Area, Criterion)> = Vec::new();
        for pair in pairs.chunks(2) {
            let area = self.area_of(&pair[0])?;
            if pair.len() < 2 || tests.first().is_some_and(|first| !is_alike(first.0, area)) {
                return Err(Halt::Fault(Fault::Value));
            }
            tests.push((area, self.criterion(&pair[1])?));
        }
        Ok(tests)
    }

    fn place_in(&self, area: Area, index: u32) -> (usize, usize) {
        let at = self.book.cells[index as usize].at;
        ((at.row - area.top) as usize, (at.column - area.left) as usize)
    }

    fn count_if(&mut self, pairs: &[Value]) -> Outcome<Value> {
        let (tests, mut places) = (self.tests(pairs)?, Vec::new());
        for (area, _) in &tests {
            places.extend(self.book.filled(*area).into_iter().map(|index| self.place_in(*area, index)));
        }
        places.sort();
        places.dedup();
        let blanks = Num::Known((tests[0].0.size() - places.len()) as f64);
        let mut count = self.meets_all(&tests, None).map(|meets| self.graph.binary(Binary::Mul, meets, blanks))?;
        for place in places {
            count = self.meets_all(&tests, Some(place)).map(|meets| self.graph.binary(Binary::Add, count, meets))?;
        }
        Ok(Value::number(count))
    }

    fn total_ifs(&mut self, arguments: &[Value], total: Total) -> Outcome<Value> {
        match is_alike(self.area_of(&arguments[0])?, self.area_of(&arguments[1])?) {
            true => self.total_if(&arguments[0], &arguments[1..], total),
            false => Err(Halt::Fault(Fault::Value)),
        }
    }

    /// The numbers start at the first corner of their range, and take the shape of the criteria's.
    fn total_if(&mut self, numbers: &Value, pairs: &[Value], total: Total) -> Outcome<Value> {
        let (tests, corner, mut terms) = (self.tests(pairs)?, self.area_of(numbers)?, Vec::new());
        let area = corner.at(0, 0).area().hull(corner.at(tests[0].0.rows() - 1, tests[0].0.columns() - 1).area());
        for index in self.book.filled(area) {
            let meets = self.meets_all(&tests, Some(self.place_in(area, index)))?;
            let entry = if meets == ZERO { continue } else { self.cell(index)? };
            let term = match entry {
                Value::Error(fault) if meets != ONE => Term { counts: ONE, x: self.graph.error(fault) },
                _ => self.term(&entry)?,
            };
            let counts = self.graph.binary(Binary::And, meets, term.counts);
            terms.extend((counts != ZERO).then_some(Term { counts, x: term.x }));
        }
        self.total(&terms, total)
    }
}

fn is_alike(a: Area, b: Area) -> bool {
    (a.rows(), a.columns()) == (b.rows(), b.columns())
}
