//! Functions of many numbers.

use super::Function::{self, Plain};
use super::numeric::X;
use crate::expr::{Binary, Unary};
use crate::formats::workbook::calculator::{Calculator, Halt, Outcome};
use crate::formats::workbook::formula::Expr;
use crate::formats::workbook::graph::{ONE, ZERO};
use crate::formats::workbook::{Fault, Num, Value};

/// Sorting numbers that vary takes a network of `min` and `max`, whose size is the square of their count.
const MOST_SORTED: usize = 30;

/// A number, which counts where a condition holds. Elsewhere it means nothing.
#[derive(Clone, Copy)]
pub struct Term {
    pub counts: Num,
    pub x: Num,
}

#[derive(Clone, Copy)]
pub enum Total {
    Sum,
    Product,
    Average,
    Extreme(Binary),
    /// With how many degrees of freedom are lost.
    Variance(f64),
    Deviation(f64),
}

pub fn find(name: &str) -> Option<Function> {
    Some(match name {
        "SUM" => Plain(1, "|r", |this, x| this.total_of(x, Total::Sum)),
        "PRODUCT" => Plain(1, "|r", |this, x| this.total_of(x, Total::Product)),
        "AVERAGE" => Plain(1, "|r", |this, x| this.total_of(x, Total::Average)),
        "MIN" => Plain(1, "|r", |this, x| this.total_of(x, Total::Extreme(Binary::Min))),
        "MAX" => Plain(1, "|r", |this, x| this.total_of(x, Total::Extreme(Binary::Max))),
        "VAR" | "VAR.S" => Plain(1, "|r", |this, x| this.total_of(x, Total::Variance(1.0))),
        "VARP" | "VAR.P" => Plain(1, "|r", |this, x| this.total_of(x, Total::Variance(0.0))),
        "STDEV" | "STDEV.S" => Plain(1, "|r", |this, x| this.total_of(x, Total::Deviation(1.0))),
        "STDEVP" | "STDEV.P" => Plain(1, "|r", |this, x| this.total_of(x, Total::Deviation(0.0))),
        "SUMSQ" => Plain(1, "|r", |this, x| {
            let terms = this.terms(x)?;
            let square = |term: &Term| Term { x: this.graph.binary(Binary::Pow, term.x, Num::Known(2.0)), ..*term };
            this.total(&terms.iter().map(square).collect::<Vec<_>>(), Total::Sum)
        }),
        "COUNT" => Plain(1, "|r", |this, x| this.count(x, false)),
        "COUNTA" => Plain(1, "|r", |this, x| this.count(x, true)),
        "SUBTOTAL" => Plain(2, "s|r", Calculator::subtotal),
        "SUMPRODUCT" => Plain(1, "|a", Calculator::sum_of_products),
        "SUMXMY2" => Plain(2, "|a", |this, x| {
            let mut terms = Vec::new();
            for [a, b] in this.paired(&x[0], &x[1], Fault::Missing)? {
                let gap = X(&this.graph, a.x) - X(&this.graph, b.x);
                terms.push(Term {
                    counts: this.graph.binary(Binary::And, a.counts, b.counts),
                    x: gap.is(Binary::Pow, 2.0).1,
                });
            }
            this.total(&terms, Total::Sum)
        }),
        "MEDIAN" => Plain(1, "|r", |this, x| {
            let sorted = this.sorted(x, "MEDIAN")?;
            let [a, b] = [(sorted.len() - 1) / 2, sorted.len() / 2].map(|at| X(&this.graph, sorted[at]));
            Ok(Value::number(if sorted.len() % 2 == 1 { a } else { (a + b) / 2.0 }.1))
        }),
        "SMALL" => Plain(2, "as", |this, x| this.ranked(x, false)),
        "LARGE" => Plain(2, "as", |this, x| this.ranked(x, true)),
        "NPV" => Plain(2, "s|r", Calculator::present_value),
        "XNPV" => Plain(3, "saa", Calculator::dated_value),
        "MMULT" => Plain(2, "aa", Calculator::matrix_product),
        "TRANSPOSE" => Plain(1, "a", |this, x| {
            let (rows, columns) = this.shape(&x[0]);
            this.tabulate((columns, rows), &mut |this, row, column| this.entry(&x[0], column, row))
        }),
        _ => return None,
    })
}

impl Calculator {
    /// An entry of a range, which counts if it is a number or an error value.
    pub(super) fn term(&mut self, entry: &Value) -> Outcome<Term> {
        match entry {
            Value::Number(_) | Value::Term(_) | Value::Error(_) => Ok(Term { counts: ONE, x: self.number(entry)? }),
            _ if !entry.varies() => Ok(Term { counts: ZERO, x: ZERO }),
            _ => {
                let x =
                    self.each(entry, &mut |_, piece| Ok(if piece.is_number() { piece } else { Value::Number(0.0) }))?;
                let is_number = self.is_of(entry, Some(0))?;
                Ok(Term { counts: self.graph.surely(self.is_error(entry, false), ONE, is_number), x: self.number(&x)? })
            }
        }
    }

    /// An argument that is one value is read as a number, whatever its type.
    fn terms(&mut self, arguments: &[Value]) -> Outcome<Vec<Term>> {
        let mut terms = Vec::new();
        for argument in arguments {
            if argument.is_scalar() && *argument != Value::Blank {
                terms.push(Term { counts: ONE, x: self.number(argument)? });
                continue;
            }
            for entry in self.contents(argument)? {
                terms.extend(Some(self.term(&entry)?).filter(|term| term.counts != ZERO));
            }
        }
        Ok(terms)
    }

    fn total_of(&mut self, arguments: &[Value], total: Total) -> Outcome<Value> {
        let terms = self.terms(arguments)?;
        self.total(&terms, total)
    }

    pub(super) fn total(&mut self, terms: &[Term], total: Total) -> Outcome<Value> {
        let x = |x| X(&self.graph, x);
        let fold = |op, neutral, part: &dyn Fn(Num) -> Num| {
            terms.iter().fold(x(neutral), |all, term| all.with(op, x(term.counts).then(x(part(term.x)), x(neutral))))
        };
        let sum = || fold(Binary::Add, ZERO, &|x| x);
        let count = || terms.iter().fold(x(ZERO), |all, term| all + x(term.counts));
        let variance = |lost: f64| {
            let mean = sum() / count();
            fold(Binary::Add, ZERO, &|own| (x(own) - mean).is(Binary::Pow, 2.0).1) / (count() - lost)
        };
        let result = match total {
            Total::Sum => sum(),
            Total::Product => count().is(Binary::Eq, 0.0).then(x(ZERO), fold(Binary::Mul, ONE, &|x| x)),
            Total::Average => sum() / count(),
            Total::Variance(lost) => variance(lost),
            Total::Deviation(lost) => variance(lost).apply(Unary::Sqrt),
            Total::Extreme(op) => {
                let (mut best, mut has_any) = (x(ZERO), x(ZERO));
                let (sure, unsure): (Vec<&Term>, _) = terms.iter().partition(|term| term.counts == ONE);
                for term in sure.into_iter().chain(unsure) {
                    let own =
                        if has_any.1 == ZERO { x(term.x) } else { has_any.then(best.with(op, x(term.x)), x(term.x)) };
                    (best, has_any) = (x(term.counts).then(own, best), has_any.with(Binary::Or, x(term.counts)));
                }
                best
            }
        };
        match result.1 {
            Num::Known(x) if x.is_nan() && terms.len() < 2 => Err(Halt::Fault(Fault::Division)),
            result => Ok(Value::number(result)),
        }
    }

    fn count(&mut self, arguments: &[Value], is_any: bool) -> Outcome<Value> {
        let mut count = ZERO;
        for argument in arguments {
            for entry in self.contents(argument)? {
                let own = match is_any {
                    true => self
                        .passes(&entry, &mut |_, piece| Ok(Value::Bool(piece == Value::Blank)))
                        .map(|is_blank| self.graph.unary(Unary::Not, is_blank))?,
                    false if argument.is_scalar() => self.passes(&entry, &mut |this, piece| {
                        this.number(&piece).map(|_| Value::Bool(piece != Value::Blank))
                    })?,
                    false => self.is_of(&entry, Some(0))?,
                };
                count = self.graph.binary(Binary::Add, count, own);
            }
        }
        Ok(Value::number(count))
    }

    /// It passes over other subtotals, and over rows that a filter hides. From 101 on, it passes over all hidden rows.
    fn subtotal(&mut self, arguments: &[Value]) -> Outcome<Value> {
        let (code, book, mut entries) =
            (self.known(&arguments[0], "SUBTOTAL")? as usize, self.book.clone(), Vec::new());
        for argument in &arguments[1..] {
            let area = self.area_of(argument)?;
            let sheet = &book.sheets[area.sheet as usize];
            for index in book.filled(area) {
                let is_hidden =
                    (code > 100 || sheet.has_filter) && sheet.hidden_rows.contains(&book.cells[index as usize].at.row);
                if !is_hidden && !book.formula_of(index).is_some_and(|formula| has_subtotal(formula.tree(&book))) {
                    entries.push(self.cell(index)?);
                }
            }
        }
        entries.extend([Value::Blank, Value::Blank]);
        let entries = [Value::array(1, entries)];
        let total = match if code > 100 { code - 100 } else { code } {
            1 => Total::Average,
            code @ (2 | 3) => return self.count(&entries, code == 3),
            4 => Total::Extreme(Binary::Max),
            5 => Total::Extreme(Binary::Min),
            6 => Total::Product,
            code @ (7 | 8) => Total::Deviation((code == 7).into()),
            9 => Total::Sum,
            code @ (10 | 11) => Total::Variance((code == 10).into()),
            _ => return Err(Halt::Fault(Fault::Value)),
        };
        self.total_of(&entries, total)
    }

    fn sum_of_products(&mut self, arguments: &[Value]) -> Outcome<Value> {
        let (shape, mut sum) = (self.shape(&arguments[0]), ZERO);
        for argument in arguments {
            match argument {
                Value::Error(fault) => return Err(Halt::Fault(*fault)),
                _ if self.shape(argument) != shape => return Err(Halt::Fault(Fault::Value)),
                _ => {}
            }
        }
        for at in 0..shape.0 * shape.1 {
            let mut product = ONE;
            for argument in arguments {
                let entry = self.entry(argument, at / shape.1, at % shape.1)?;
                let factor = self.term(&entry)?.x;
                product = self.graph.binary(Binary::Mul, product, factor);
            }
            sum = self.graph.binary(Binary::Add, sum, product);
        }
        Ok(Value::number(sum))
    }

    /// The entries of two lists of one length.
    fn paired(&mut self, a: &Value, b: &Value, mismatch: Fault) -> Outcome<Vec<[Term; 2]>> {
        let [(rows, width), (other_rows, other_width)] = [a, b].map(|list| self.shape(list));
        if rows * width != other_rows * other_width {
            return Err(Halt::Fault(mismatch));
        }
        let pair = |at| {
            let entries = (self.entry(a, at / width, at % width)?, self.entry(b, at / other_width, at % other_width)?);
            Ok([self.term(&entries.0)?, self.term(&entries.1)?])
        };
        (0..rows * width).map(pair).collect()
    }

    /// At least one number, in order.
    fn sorted(&mut self, arguments: &[Value], name: &str) -> Outcome<Vec<Num>> {
        let terms = self.terms(arguments)?;
        let known = |term: &Term| if let (Num::Known(x), ONE) = (term.x, term.counts) { Some(x) } else { None };
        let mut sorted: Vec<Num> = terms.iter().map(|term| term.x).collect();
        match terms.iter().map(known).collect::<Option<Vec<f64>>>() {
            _ if terms.is_empty() => return Err(Halt::Fault(Fault::Number)),
            Some(mut numbers) => {
                numbers.sort_by(f64::total_cmp);
                return Ok(numbers.into_iter().map(Num::Known).collect());
            }
            None if terms.len() > MOST_SORTED || terms.iter().any(|term| term.counts != ONE) => {
                return Err(self.untranslated(name));
            }
            None => {}
        }
        for at in (1..sorted.len()).flat_map(|end| (0..end).rev()) {
            let pair = [Binary::Min, Binary::Max].map(|op| self.graph.binary(op, sorted[at], sorted[at + 1]));
            sorted[at..at + 2].copy_from_slice(&pair);
        }
        Ok(sorted)
    }

    fn ranked(&mut self, arguments: &[Value], is_from_top: bool) -> Outcome<Value> {
        let sorted = self.sorted(&arguments[..1], if is_from_top { "LARGE" } else { "SMALL" })?;
        let count = sorted.len() as i64;
        self.pick(&arguments[1], (0, count + 1), &mut |_, rank| match rank {
            _ if rank < 1 || rank > count => Err(Halt::Fault(Fault::Number)),
            _ => Ok(Value::number(sorted[if is_from_top { count - rank } else { rank - 1 } as usize])),
        })
    }

    fn present_value(&mut self, arguments: &[Value]) -> Outcome<Value> {
        let (rate, flows) = (self.number(&arguments[0])?, self.terms(&arguments[1..])?);
        let x = |x| X(&self.graph, x);
        let (mut sum, mut period) = (x(ZERO), x(ZERO));
        for flow in flows {
            period = period + x(flow.counts);
            sum = sum + x(flow.x) / (x(rate) + 1.0).pow(period);
        }
        Ok(Value::number(sum.1))
    }

    /// `XNPV` has many rules on its arguments, so IronCalc checks them as they would be with nothing varying.
    fn dated_value(&mut self, arguments: &[Value]) -> Outcome<Value> {
        let entries = [self.contents(&arguments[1])?, self.contents(&arguments[2])?];
        if !arguments[0].varies() && !entries.iter().flatten().any(Value::varies) {
            return self.foreign("XNPV", arguments, &|at| at == 0);
        }
        let (rate, flows) = (self.number(&arguments[0])?, self.paired(&arguments[1], &arguments[2], Fault::Number)?);
        let is_plain =
            |[flow, day]: &[Term; 2]| matches!((flow.counts, day.counts, day.x), (ONE, ONE, Num::Known(0.0..)));
        let x = |x| X(&self.graph, x);
        let years = |day: Term| (x(day.x).apply(Unary::Floor) - x(flows[0][1].x).apply(Unary::Floor)) / 365.0;
        if !flows.iter().all(|pair| is_plain(pair) && years(pair[1]).is(Binary::Lt, 0.0).1 == ZERO) {
            return Err(self.untranslated("XNPV"));
        }
        let sum = flows.iter().fold(x(ZERO), |sum, &[flow, day]| sum + x(flow.x) / (x(rate) + 1.0).pow(years(day)));
        self.choose(x(rate).is(Binary::Le, 0.0).1, Value::Error(Fault::Number), Value::number(sum.1))
    }

    fn matrix_product(&mut self, arguments: &[Value]) -> Outcome<Value> {
        let mut numbers = [Vec::new(), Vec::new()];
        for (argument, numbers) in arguments.iter().zip(&mut numbers) {
            for entry in self.contents(argument)? {
                let entry = self
                    .each(&entry, &mut |_, own| Ok(if own.is_number() { own } else { Value::Error(Fault::Value) }))?;
                numbers.push(self.number(&entry)?);
            }
        }
        let ([a, b], (rows, inner), (other, columns)) = (numbers, self.shape(&arguments[0]), self.shape(&arguments[1]));
        if inner != other || a.len() != rows * inner || b.len() != inner * columns {
            return Err(Halt::Fault(Fault::Value));
        }
        self.tabulate((rows, columns), &mut |this, row, column| {
            let product = |at: usize| X(&this.graph, a[row * inner + at]) * X(&this.graph, b[at * columns + column]);
            Ok(Value::number((0..inner).fold(X(&this.graph, ZERO), |sum, at| sum + product(at)).1))
        })
    }
}

fn has_subtotal(expr: &Expr) -> bool {
    matches!(expr, Expr::Call(name, ..) if &**name == "SUBTOTAL") || expr.parts().into_iter().any(has_subtotal)
}
