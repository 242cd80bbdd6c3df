//! The long tail of functions, which IronCalc evaluates. Each call goes to a scratch workbook that holds its arguments.

use std::cell::RefCell;

use ironcalc_base::Model;
use ironcalc_base::expressions::parser::static_analysis::add_implicit_intersection;
use ironcalc_base::expressions::parser::{Node, new_parser_english};
use ironcalc_base::expressions::token::Error as Code;
use ironcalc_base::expressions::types::CellReferenceRC;
use ironcalc_base::types::{Cell, FormulaValue, SpillValue};
use rustc_hash::FxHashMap;

use super::calculator::{Calculator, Halt, Outcome};
use super::evaluate::Shape;
use super::{Address, Fault, Trace, Value};
use crate::base::source::Name;

const CODES: [(Fault, Code); 9] = [
    (Fault::Null, Code::NULL),
    (Fault::Division, Code::DIV),
    (Fault::Value, Code::VALUE),
    (Fault::Reference, Code::REF),
    (Fault::Name, Code::NAME),
    (Fault::Number, Code::NUM),
    (Fault::Missing, Code::NA),
    (Fault::Spill, Code::SPILL),
    (Fault::Calculation, Code::CALC),
];

/// IronCalc keeps every formula and text that it has seen, so the scratch workbook is replaced after this many.
const MOST_ENTRIES: usize = 20_000;

/// The filled entries of an argument, by row and column.
type Entries = Vec<(usize, usize, Value)>;

enum Argument {
    Literal(String),
    Cells(Shape, Entries),
}

/// The first sheet has the formula, and the second has the arguments side by side.
struct Scratch {
    model: Model<'static>,
    formula: String,
    /// Each argument, with its first column.
    placed: Vec<(i32, Entries)>,
    entries: usize,
}

thread_local! {
    static SCRATCH: RefCell<Option<Scratch>> = const { RefCell::new(None) };
    static SIGNATURES: RefCell<FxHashMap<(Name, usize), Option<Name>>> = RefCell::default();
}

/// For each argument, `s` if it is one value and `a` if it may be a range. A function that is not known has none.
pub fn signature(name: &Name, count: usize) -> Option<Name> {
    let probe = || {
        let mut parser = new_parser_english(vec!["S".into()], Vec::new(), Default::default());
        let text = format!("{name}({})", vec!["A1:A2"; count].join(","));
        let mut node = parser.parse(&text, &CellReferenceRC { sheet: "S".into(), row: 1, column: 1 });
        add_implicit_intersection(&mut node, false);
        let Node::FunctionKind { args, .. } = node else { return None };
        let letter = |argument: &Node| if matches!(argument, Node::ImplicitIntersection { .. }) { 's' } else { 'a' };
        Some(args.iter().map(letter).collect::<String>().into())
    };
    let probe = || std::panic::catch_unwind(probe).ok().flatten();
    SIGNATURES.with_borrow_mut(|known| known.entry((name.clone(), count)).or_insert_with(probe).clone())
}

/// What `VALUE` makes of text.
pub fn read_number(text: &Name, is_1904: bool) -> Option<f64> {
    let argument = Argument::Cells((1, 1), vec![(0, 0, Value::Text(text.clone()))]);
    let Value::Number(x) = run("VALUE", vec![argument])? else { return None };
    let is_date = x >= 1462.0 && text.trim_start_matches(['-', ' ']).contains(['-', '/']);
    Some(if is_1904 && is_date { x - 1462.0 } else { x })
}

/// Which arguments of a function are dates, and whether its result is one.
fn dates(name: &str) -> (&'static [usize], bool) {
    match name {
        "DATE" | "DATEVALUE" | "TODAY" | "NOW" => (&[], true),
        "EDATE" | "EOMONTH" => (&[0], true),
        "WORKDAY" => (&[0, 2], true),
        "WORKDAY.INTL" => (&[0, 3], true),
        "YEAR" | "MONTH" | "DAY" | "WEEKDAY" | "WEEKNUM" | "ISOWEEKNUM" => (&[0], false),
        "NETWORKDAYS" => (&[0, 1, 2], false),
        "NETWORKDAYS.INTL" => (&[0, 1, 3], false),
        "COUPNCD" | "COUPPCD" => (&[0, 1], true),
        "ACCRINT" | "PRICEMAT" | "YIELDMAT" => (&[0, 1, 2], false),
        "DAYS" | "DAYS360" | "DATEDIF" | "YEARFRAC" | "ACCRINTM" | "PRICE" | "YIELD" | "PRICEDISC" | "YIELDDISC"
        | "DISC" | "DURATION" | "MDURATION" | "INTRATE" | "RECEIVED" => (&[0, 1], false),
        _ if name.starts_with("COUP") || name.starts_with("TBILL") => (&[0, 1], false),
        _ => (&[], false),
    }
}

impl Calculator {
    /// `is_single` says whether the function takes one value in a place.
    pub(super) fn foreign(
        &mut self,
        name: &str,
        values: &[Value],
        is_single: &dyn Fn(usize) -> bool,
    ) -> Outcome<Value> {
        // Text that varies has only a few values, which can be tried in turn.
        if let Some(at) = values.iter().position(|value| matches!(value, Value::Mixed(_) | Value::Test(_))) {
            let mut with = |this: &mut Self, piece| {
                this.foreign(name, &[&values[..at], &[piece], &values[at + 1..]].concat(), is_single)
            };
            return match values[at] {
                Value::Test(id) => self.branch(super::Num::Node(id), &mut |this, truth| with(this, Value::Bool(truth))),
                ref mixed => self.each(mixed, &mut with),
            };
        }
        let ((mut days, gives_day), first_day) = (dates(name), self.book.first_day());
        if matches!((name, values), ("TEXT", [_, Value::Text(format)]) if format.contains(['d', 'D', 'y', 'Y']) || format.contains("mmm"))
        {
            days = &[0];
        }
        let mut arguments = Vec::with_capacity(values.len());
        for (at, value) in values.iter().enumerate() {
            let mut argument = self.argument(name, value, is_single(at))?;
            if let (Argument::Cells(_, entries), true) = (&mut argument, days.contains(&at)) {
                entries.iter_mut().for_each(|entry| {
                    if let Value::Number(x) = &mut entry.2 {
                        *x += first_day
                    }
                });
            }
            arguments.push(argument);
        }
        self.budget.check()?;
        if self.frame.trace.has(Trace::CHANGED) {
            self.frame.trace.mark(Trace::FOREIGN);
            self.obstacle = Some((self.frame.index, name.to_owned()));
        }
        if matches!(name, "NOW" | "TODAY" | "INFO") {
            self.frame.trace.mark(Trace::VOLATILE);
        }
        match run(name, arguments) {
            Some(Value::Number(day)) if gives_day && day < first_day => Err(Halt::Fault(Fault::Number)),
            Some(Value::Number(day)) if gives_day => Ok(Value::Number(day - first_day)),
            Some(value) => Ok(value),
            None => Ok(self.unsupported(&format!("{name} with these arguments"))),
        }
    }

    fn argument(&mut self, name: &str, value: &Value, is_single: bool) -> Outcome<Argument> {
        let mut shape = self.shape(value);
        let entries: Entries = match value {
            Value::Omitted => return Ok(Argument::Literal(String::new())),
            Value::Text(text) if !is_single => {
                return Ok(Argument::Literal(format!("\"{}\"", text.replace('"', "\"\""))));
            }
            Value::Bool(_) if !is_single => return Ok(Argument::Literal(value.spelt())),
            Value::Area(area) => {
                let mut entries = Vec::new();
                for index in self.book.filled(*area) {
                    let Address { row, column, .. } = self.book.cells[index as usize].at;
                    entries.push(((row - area.top) as usize, (column - area.left) as usize, self.cell(index)?));
                }
                entries
            }
            _ => {
                let values = self.contents(value)?;
                shape.0 = (values.len() / shape.1).max(1);
                values.into_iter().enumerate().map(|(at, own)| (at / shape.1, at % shape.1, own)).collect()
            }
        };
        if entries.iter().any(|entry| entry.2.varies()) {
            return Err(self.untranslated(name));
        }
        Ok(Argument::Cells(shape, entries))
    }
}

/// There is no result if IronCalc cannot give one.
fn run(name: &str, arguments: Vec<Argument>) -> Option<Value> {
    let kept = SCRATCH.take().filter(|scratch| scratch.entries < MOST_ENTRIES);
    let mut scratch = kept.or_else(|| {
        let mut model = Model::new_empty("", "en", "UTC", "en").ok()?;
        model.add_sheet("given").ok()?;
        Some(Scratch { model, formula: String::new(), placed: Vec::new(), entries: 0 })
    })?;
    let value = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| scratch.call(name, arguments))).ok()??;
    SCRATCH.set(Some(scratch));
    Some(value)
}

impl Scratch {
    fn call(&mut self, name: &str, arguments: Vec<Argument>) -> Option<Value> {
        let (mut texts, mut placed, mut column) = (Vec::new(), Vec::new(), 0);
        for argument in arguments {
            texts.push(match argument {
                Argument::Literal(text) => text,
                Argument::Cells((rows, columns), entries) => {
                    let corner = Address { sheet: 0, row: 0, column }.area();
                    placed.push((column as i32, entries));
                    column += columns as u32;
                    format!("given!{}", corner.hull(corner.at(rows - 1, columns - 1).area()).a1())
                }
            });
        }
        let formula = format!("={name}({})", texts.join(","));
        // In a filled range, the long arguments are mostly those of the last call.
        let is_kept: Vec<bool> = placed.iter().enumerate().map(|(at, own)| self.placed.get(at) == Some(own)).collect();
        for (_, (left, entries)) in self.placed.iter().enumerate().filter(|own| is_kept.get(own.0) != Some(&true)) {
            for (row, column, _) in entries {
                self.model.workbook.worksheets[1].sheet_data.remove_cell(*row as i32 + 1, left + *column as i32 + 1);
            }
        }
        placed.iter().zip(is_kept).filter(|own| !own.1).for_each(|((left, entries), _)| self.write(*left, entries));
        self.placed = placed;
        if formula != self.formula {
            self.model.workbook.worksheets[0].sheet_data = Default::default();
            self.model.update_cell_with_formula(0, 1, 1, formula.clone()).ok()?;
            (self.formula, self.entries) = (formula, self.entries + 1);
        }
        self.model.evaluate();
        let sheet = &self.model.workbook.worksheets[0];
        let (width, height) = if let Cell::ArrayFormula { r, .. } = *sheet.cell(1, 1)? { r } else { (1, 1) };
        let values =
            (0..width * height).map(|at| sheet.cell(1 + at / width, 1 + at % width).and_then(|cell| result(&cell)));
        Some(Value::array(width as usize, values.collect::<Option<_>>()?))
    }

    fn write(&mut self, left: i32, entries: &Entries) {
        for (row, column, value) in entries {
            let workbook = &mut self.model.workbook;
            let cell = match value {
                Value::Number(x) => Cell::NumberCell { v: *x, s: 0 },
                Value::Bool(truth) => Cell::BooleanCell { v: *truth, s: 0 },
                Value::Error(fault) => Cell::ErrorCell { ei: CODES[*fault as usize].1.clone(), s: 0 },
                Value::Text(text) => {
                    self.entries += 1;
                    workbook.shared_strings.push(text.to_string());
                    Cell::SharedString { si: workbook.shared_strings.len() as i32 - 1, s: 0 }
                }
                _ => continue,
            };
            workbook.worksheets[1].sheet_data.set_cell(*row as i32 + 1, left + *column as i32 + 1, cell);
        }
    }
}

fn result(cell: &Cell) -> Option<Value> {
    let value = match cell {
        Cell::SpillCell { v, .. } => v.clone(),
        Cell::CellFormula { v, .. } | Cell::ArrayFormula { v, .. } => match v {
            FormulaValue::Boolean(truth) => SpillValue::Boolean(*truth),
            FormulaValue::Number(x) => SpillValue::Number(*x),
            FormulaValue::Text(text) => SpillValue::Text(text.clone()),
            FormulaValue::Error { ei, .. } => SpillValue::Error(ei.clone()),
            FormulaValue::Unevaluated => return None,
        },
        _ => return None,
    };
    Some(match value {
        SpillValue::Boolean(truth) => Value::Bool(truth),
        SpillValue::Number(x) => Value::number(super::Num::Known(x)),
        SpillValue::Text(text) => Value::Text(text.into()),
        SpillValue::Error(code) => Value::Error(CODES.iter().find(|known| known.1 == code)?.0),
    })
}
