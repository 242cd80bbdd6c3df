//! Searches in a row or a column. Where the key or the entries vary, each way that the search can go is a piece.

use super::Function::{self, Plain};
use super::given;
use crate::expr::Binary;
use crate::formats::workbook::calculator::{Calculator, Halt, Outcome, caught};
use crate::formats::workbook::graph::{ONE, ZERO};
use crate::formats::workbook::value::{Comparison, fits};
use crate::formats::workbook::{Fault, Num, Value};

const MISSING: Value = Value::Error(Fault::Missing);

pub fn find(name: &str) -> Option<Function> {
    Some(match name {
        "VLOOKUP" => Plain(3, "sass", |this, x| this.table_lookup(x, true)),
        "HLOOKUP" => Plain(3, "sass", |this, x| this.table_lookup(x, false)),
        "LOOKUP" => Plain(2, "saa", Calculator::lookup),
        "MATCH" => Plain(2, "sas", Calculator::position),
        "XLOOKUP" => Plain(3, "saarss", Calculator::extended_lookup),
        _ => return None,
    })
}

/// The first column or the first row of a range or an array.
#[derive(Clone, Copy)]
struct Line<'a> {
    table: &'a Value,
    is_column: bool,
    length: usize,
}

/// What a search gives for the place that it finds.
type Found<'a> = &'a mut dyn FnMut(&mut Calculator, Option<usize>) -> Outcome<Value>;

impl Calculator {
    fn line<'a>(&self, table: &'a Value, is_column: bool) -> Outcome<Line<'a>> {
        let (mut rows, columns) = self.shape(table);
        match table {
            Value::Error(fault) => return Err(Halt::Fault(*fault)),
            Value::Area(area) => {
                rows = rows.min(self.book.sheets[area.sheet as usize].height.saturating_sub(area.top) as usize + 1)
            }
            _ => {}
        }
        Ok(Line { table, is_column, length: if is_column { rows } else { columns } })
    }

    /// The entry at a place along a line, some steps across from it.
    fn beside(&mut self, line: Line, at: usize, across: usize) -> Outcome<Value> {
        if line.is_column { self.entry(line.table, at, across) } else { self.entry(line.table, across, at) }
    }

    /// Whether an entry has the key's type, and stands in some relation to it.
    fn relates(&mut self, entry: &Value, op: Comparison, key: &Value) -> Outcome<Num> {
        self.passes(entry, &mut |this, entry| match entry.rank() == key.rank() && key.rank().is_some() {
            true => this.compare(op, &entry, key),
            false => Ok(Value::Bool(false)),
        })
    }

    /// The first of these places whose entry equals the key, or fits it as a pattern.
    fn exact(
        &mut self,
        (line, key): (Line, &Value),
        places: &mut dyn Iterator<Item = usize>,
        is_pattern: bool,
        found: Found,
    ) -> Outcome<Value> {
        let (mut pieces, mut last) = (Vec::new(), None);
        for at in places {
            let entry = self.beside(line, at, 0)?;
            let is_it = match key {
                // Most entries of a long list are passed over here.
                Value::Number(x) if matches!(entry, Value::Number(y) if (x - y).abs() > 1e-13 * x.abs()) => continue,
                Value::Text(pattern) if is_pattern && matches!(&entry, Value::Text(text) if !fits(pattern, text)) => {
                    continue;
                }
                Value::Text(pattern) if is_pattern => self.passes(&entry, &mut |_, entry| {
                    Ok(Value::Bool(matches!(entry, Value::Text(text) if fits(pattern, &text))))
                })?,
                _ => self.relates(&entry, Comparison::Eq, key)?,
            };
            match is_it {
                ZERO => {}
                ONE => {
                    last = Some(at);
                    break;
                }
                _ => pieces.push((is_it, self.reached(found, Some(at))?)),
            }
        }
        let last = if pieces.is_empty() { found(self, last)? } else { self.reached(found, last)? };
        self.first_of(pieces, last)
    }

    /// What is found, as one value. A long chain of choices between references would nest as deeply.
    fn reached(&mut self, found: Found, at: Option<usize>) -> Outcome<Value> {
        let value = caught(found(self, at))?;
        match self.in_context(true, |this| this.dereference(value))? {
            value if value.is_scalar() => Ok(value),
            _ => Err(self.untranslated("a lookup of several cells")),
        }
    }

    /// Excel's binary search, which it makes whether or not the entries are in order. `before` is `Lt` if they rise.
    fn bisect(
        &mut self,
        (line, key): (Line, &Value),
        before: Comparison,
        (lo, end): (usize, usize),
        best: Option<usize>,
        found: Found,
    ) -> Outcome<Value> {
        if lo >= end {
            return found(self, best);
        }
        let middle = (lo + end - 1) / 2;
        self.probe((line, key), before, [lo, middle, middle, end], best, found)
    }

    /// Goes on from the first entry of the key's type at or after `at`.
    fn probe(
        &mut self,
        search: (Line, &Value),
        before: Comparison,
        [lo, middle, at, end]: [usize; 4],
        best: Option<usize>,
        found: Found,
    ) -> Outcome<Value> {
        let (line, key) = search;
        for at in at..end {
            let entry = self.beside(line, at, 0)?;
            let is_alike = self.is_of(&entry, key.rank())?;
            if is_alike == ZERO {
                continue;
            } else if is_alike != ONE && end - lo > 400 {
                return Err(self.untranslated("a lookup among hundreds of entries whose types vary"));
            }
            // An entry that may be passed over leaves most of the search to be repeated.
            self.searches += usize::from(is_alike != ONE);
            if self.searches > 100_000 {
                return Err(self.untranslated("a lookup among entries whose types vary"));
            }
            let (is_before, is_equal) =
                (self.relates(&entry, before, key)?, self.relates(&entry, Comparison::Eq, key)?);
            return self.branch(is_alike, &mut |this, is_alike| match is_alike {
                false => stacker::maybe_grow(128 << 10, 4 << 20, || {
                    this.probe(search, before, [lo, middle, at + 1, end], best, found)
                }),
                true => this.branch(is_before, &mut |this, is_before| match is_before {
                    true => this.bisect(search, before, (at + 1, end), Some(at), found),
                    false => this.branch(is_equal, &mut |this, is_equal| match is_equal {
                        true => this.last_equal(search, at, found),
                        false => this.bisect(search, before, (lo, middle), best, found),
                    }),
                }),
            });
        }
        self.bisect(search, before, (lo, middle), best, found)
    }

    /// The end of the run of entries that equal the key.
    fn last_equal(&mut self, (line, key): (Line, &Value), mut at: usize, found: Found) -> Outcome<Value> {
        let mut pieces = Vec::new();
        while at + 1 < line.length {
            let (own, next) = (self.beside(line, at, 0)?, self.beside(line, at + 1, 0)?);
            match self.relates(&next, Comparison::Eq, if own.varies() { key } else { &own })? {
                ZERO => break,
                ONE => {}
                goes_on => {
                    pieces.push((self.graph.unary(crate::expr::Unary::Not, goes_on), self.reached(found, Some(at))?))
                }
            }
            at += 1;
        }
        let last = caught(found(self, Some(at)))?;
        self.first_of(pieces, last)
    }

    /// The last entry that is not past the key, in a line that rises or falls.
    fn approximate(&mut self, (line, key): (Line, &Value), before: Comparison, found: Found) -> Outcome<Value> {
        if key.rank().is_none() {
            return found(self, None);
        }
        let length = match line.table {
            Value::Area(area) if area.size() < 60_000 => {
                if line.is_column {
                    area.rows()
                } else {
                    area.columns()
                }
            }
            _ => line.length,
        };
        self.searches = 0;
        self.bisect((Line { length, ..line }, key), before, (0, length), None, found)
    }

    fn table_lookup(&mut self, arguments: &[Value], is_column: bool) -> Outcome<Value> {
        self.each(&arguments[0], &mut |this, key| {
            let (line, (rows, columns)) = (this.line(&arguments[1], is_column)?, this.full_shape(&arguments[1]));
            let width = if is_column { columns } else { rows } as i64;
            let is_sorted = arguments.get(3).map_or(Ok(ONE), |value| this.truth(value))?;
            this.number(&arguments[2])?;
            let found: Found = &mut |this, at| {
                let at = at.ok_or(Halt::Fault(Fault::Missing))?;
                this.pick(&arguments[2], (0, width + 1), &mut |this, across| match across {
                    ..1 => Err(Halt::Fault(Fault::Value)),
                    _ if across > width => Err(Halt::Fault(Fault::Reference)),
                    _ => this.beside(line, at, across as usize - 1),
                })
            };
            this.branch(is_sorted, &mut |this, is_sorted| match is_sorted {
                true => this.approximate((line, &key), Comparison::Lt, found),
                false => this.exact((line, &key), &mut (0..line.length), true, found),
            })
        })
    }

    fn lookup(&mut self, arguments: &[Value]) -> Outcome<Value> {
        self.each(&arguments[0], &mut |this, key| {
            let (rows, columns) = this.shape(&arguments[1]);
            let line = this.line(&arguments[1], rows >= columns)?;
            let (results, across) = match given(arguments, 2) {
                Some(results) => (
                    this.line(results, this.shape(results).0 > 1 || (this.shape(results).1 == 1 && line.is_column))?,
                    0,
                ),
                None => (line, rows.min(columns) - 1),
            };
            this.approximate((line, &key), Comparison::Lt, &mut |this, at| match at {
                Some(at) if at < results.length || matches!(results.table, Value::Area(_)) => {
                    this.beside(results, at, across)
                }
                _ => Ok(MISSING),
            })
        })
    }

    fn position(&mut self, arguments: &[Value]) -> Outcome<Value> {
        self.each(&arguments[0], &mut |this, key| {
            let (rows, columns) = this.shape(&arguments[1]);
            let line = this.line(&arguments[1], columns == 1)?;
            let found: Found = &mut |_, at| Ok(at.map_or(MISSING, |at| Value::Number(at as f64 + 1.0)));
            match arguments.get(2).map_or(Ok(1.0), |value| this.known(value, "MATCH"))? {
                _ if rows > 1 && columns > 1 => Ok(MISSING),
                0.0 => this.exact((line, &key), &mut (0..line.length), true, found),
                order => {
                    this.approximate((line, &key), if order > 0.0 { Comparison::Lt } else { Comparison::Gt }, found)
                }
            }
        })
    }

    fn extended_lookup(&mut self, arguments: &[Value]) -> Outcome<Value> {
        let mut mode = |at, default| given(arguments, at).map_or(Ok(default), |value| self.known(value, "XLOOKUP"));
        let (matching, order) = (mode(4, 0.0)?, mode(5, 1.0)?);
        let ((rows, columns), results) = (self.full_shape(&arguments[1]), self.full_shape(&arguments[2]));
        let is_column = columns == 1 && (rows > 1 || results.0 == 1);
        let fits = if is_column { results.0 == rows } else { rows == 1 && results.1 == columns };
        if !fits || ![0.0, -1.0, 1.0, 2.0].contains(&matching) || order.abs() != 1.0 {
            return self.foreign("XLOOKUP", arguments, &|at| at != 1 && at != 2);
        }
        let line = self.line(&arguments[1], is_column)?;
        let places: Vec<usize> =
            if order > 0.0 { (0..line.length).collect() } else { (0..line.length).rev().collect() };
        let found: Found = &mut |this, at| match at {
            Some(at) if is_column => this.part(&arguments[2], Some(at), None),
            Some(at) => this.part(&arguments[2], None, Some(at)),
            None => Ok(given(arguments, 3).cloned().unwrap_or(MISSING)),
        };
        self.each(&arguments[0], &mut |this, key| match matching {
            _ if key.is_empty() || (matching.abs() == 1.0 && !key.is_number()) => {
                let arguments = [&[key], &arguments[1..]].concat();
                this.foreign("XLOOKUP", &arguments, &|at| at != 1 && at != 2)
            }
            0.0 | 2.0 => this.exact((line, &key), &mut places.iter().copied(), matching == 2.0, found),
            _ => {
                // The nearest entry on the side that is wanted is then sought exactly.
                let (op, nearest) =
                    if matching < 0.0 { (Comparison::Le, Binary::Max) } else { (Comparison::Ge, Binary::Min) };
                let (mut terms, mut has_any) = (Vec::new(), ZERO);
                for &at in &places {
                    let entry = this.beside(line, at, 0)?;
                    let counts = this.relates(&entry, op, &key)?;
                    if counts != ZERO {
                        terms.push(super::totals::Term { counts, x: this.term(&entry)?.x });
                        has_any = this.graph.binary(Binary::Or, has_any, counts);
                    }
                }
                let key = this.total(&terms, super::totals::Total::Extreme(nearest))?;
                this.branch(has_any, &mut |this, has_any| match has_any {
                    true => this.exact((line, &key), &mut places.iter().copied(), false, found),
                    false if !has_other_types(this, line)? => found(this, None),
                    false => this.foreign("XLOOKUP", arguments, &|at| at != 1 && at != 2),
                })
            }
        })
    }
}

/// Text and truth values count as greater than any number.
fn has_other_types(calculator: &mut Calculator, line: Line) -> Outcome<bool> {
    Ok(calculator.contents(line.table)?.iter().any(|entry| !entry.is_number() && !entry.is_empty()))
}
