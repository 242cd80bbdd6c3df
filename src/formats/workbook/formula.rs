//! Formulas as trees. formualizer-parse reads the text, and this resolves its sheets, tables and functions.

use formualizer_parse::parser::{ExternalRefKind, ReferenceType, SpecialItem, TableReference};
use formualizer_parse::parser::{TableRowSpecifier, TableSpecifier};
use formualizer_parse::{ASTNode, ASTNodeType, BinaryOperator, LiteralValue, ParserLimits, UnaryOperator};

use super::address::{COLUMNS, ROWS, split_sheet};
use super::functions::{self, Function};
use super::{Area, Book, Fault, Formula, Value};
use crate::base::source::Name;

/// Excel itself allows 64 levels of functions.
pub const MOST_LEVELS: usize = 200;

pub enum Expr {
    Literal(Value),
    /// With whether its top, left, bottom and right stay put when the formula is filled.
    Reference(Area, [bool; 4]),
    /// One area of several sheets, up to the one given.
    Sheets(Box<Expr>, u32),
    /// The formula's own row of these cells of a table.
    ThisRow(Area),
    /// With the sheet that it was written after.
    Name(Name, Option<u32>),
    Unary(UnaryOperator, Box<Expr>),
    /// Applied from the left.
    Chain(Box<Expr>, Vec<(BinaryOperator, Expr)>),
    Call(Name, Option<Function>, Vec<Expr>),
    /// What it is, for a message.
    Unsupported(Name),
    /// A reference to another workbook, of which the file has no copy.
    Linked,
}

impl Expr {
    pub fn parts(&self) -> Vec<&Expr> {
        match self {
            Expr::Sheets(inner, _) | Expr::Unary(_, inner) => vec![inner],
            Expr::Chain(first, rest) => [&**first].into_iter().chain(rest.iter().map(|link| &link.1)).collect(),
            Expr::Call(.., arguments) => arguments.iter().collect(),
            _ => Vec::new(),
        }
    }
}

/// Where a reference leads from a cell this far from its formula's origin. It wraps round, as in a defined name.
#[inline]
pub fn moved(area: Area, is_fixed: [bool; 4], (rows, columns): (i32, i32)) -> Area {
    let end = |at: u32, side: usize, by: i32, size| if is_fixed[side] { at } else { at.wrapping_add_signed(by) % size };
    let (top, bottom) = (end(area.top, 0, rows, ROWS), end(area.bottom, 2, rows, ROWS));
    let (left, right) = (end(area.left, 1, columns, COLUMNS), end(area.right, 3, columns, COLUMNS));
    Area { top: top.min(bottom), bottom: top.max(bottom), left: left.min(right), right: left.max(right), ..area }
}

/// How deep a formula's brackets nest.
pub fn levels(text: &str) -> usize {
    let (mut depth, mut most, mut quote) = (0usize, 0, None);
    for byte in text.bytes() {
        match (byte, quote) {
            (_, Some(open)) => quote = Some(open).filter(|&open| open != byte),
            (b'"' | b'\'', _) => quote = Some(byte),
            (b'(' | b'{', _) => depth += 1,
            (b')' | b'}', _) => depth = depth.saturating_sub(1),
            _ => {}
        }
        most = most.max(depth);
    }
    most
}

/// Where the characters for private use start.
const MASK: u32 = 0xe000;

/// The parser stumbles on some marks in the names of a table's columns, so this moves them out of its sight.
fn masked(formula: &str) -> String {
    let mask = |c: char| char::from_u32(MASK + u32::from(c)).filter(|_| c.is_ascii()).unwrap_or(c);
    let (mut text, mut chars, mut is_column, mut is_quoted) = (String::new(), formula.chars(), false, false);
    while let Some(c) = chars.next() {
        is_quoted ^= c == '"' && !is_column;
        is_column = !is_quoted && (c == '[' || (is_column && c != ']'));
        text.extend(match c {
            _ if !is_column || c == '[' || (text.ends_with('[') && matches!(c, '#' | '@')) => Some(c),
            '\'' => chars.next().map(mask),
            _ => Some(if c.is_ascii_punctuation() { mask(c) } else { c }),
        });
    }
    text
}

fn unmasked(name: &str) -> String {
    let plain = |c: char| u32::from(c).checked_sub(MASK).filter(|&code| code < 128).and_then(char::from_u32);
    name.chars().map(|c| plain(c).unwrap_or(c)).collect()
}

impl Formula {
    pub(super) fn tree(&self, book: &Book) -> &Expr {
        self.tree.get_or_init(|| {
            let limits = ParserLimits::default().with_pratt_frames(5 * MOST_LEVELS).with_ast_height(8192);
            let room = (1 << 16) + (self.text.len() << 12).min(32 << 20);
            stacker::maybe_grow(room, room.max(4 << 20), || {
                let parse = |text: &str| formualizer_parse::Parser::builder().limits(limits).parse(format!("={text}"));
                let text = self.text.trim_start_matches('=');
                match parse(text).or_else(|_| parse(&masked(text))) {
                    Ok(tree) => Resolver { book, formula: self }.expr(&tree),
                    Err(_) => Expr::Unsupported("a formula that cannot be read".into()),
                }
            })
        })
    }
}

struct Resolver<'a> {
    book: &'a Book,
    formula: &'a Formula,
}

const BROKEN: Expr = Expr::Literal(Value::Error(Fault::Reference));

impl Resolver<'_> {
    fn expr(&self, node: &ASTNode) -> Expr {
        match &node.node_type {
            ASTNodeType::Literal(literal) => Expr::Literal(match literal {
                LiteralValue::Int(n) => Value::Number(*n as f64),
                LiteralValue::Number(x) => Value::Number(*x),
                LiteralValue::Text(text) => Value::Text(text.as_str().into()),
                LiteralValue::Boolean(truth) => Value::Bool(*truth),
                LiteralValue::Error(error) => {
                    Value::Error(Fault::read(&error.kind.to_string()).unwrap_or(Fault::Value))
                }
                _ => Value::Omitted,
            }),
            ASTNodeType::Omitted => Expr::Literal(Value::Omitted),
            ASTNodeType::Reference { reference, .. } => self.reference(reference).unwrap_or(BROKEN),
            ASTNodeType::UnaryOp { op, expr } => match (op, self.expr(expr)) {
                (UnaryOperator::Plus, inner) => inner,
                (UnaryOperator::Minus, Expr::Literal(Value::Number(x))) => Expr::Literal(Value::Number(-x)),
                (UnaryOperator::Percent, Expr::Literal(Value::Number(x))) => {
                    Expr::Literal(Value::Number(super::value::fifteen_digits(x / 100.0)))
                }
                (_, inner) => Expr::Unary(*op, inner.into()),
            },
            ASTNodeType::BinaryOp { .. } => {
                let (mut first, mut rest) = (node, Vec::new());
                while let ASTNodeType::BinaryOp { op, left, right } = &first.node_type {
                    rest.push((*op, self.expr(right)));
                    first = left;
                }
                rest.reverse();
                rest.shrink_to_fit();
                Expr::Chain(self.expr(first).into(), rest)
            }
            ASTNodeType::Function { name, args } => {
                let name = name.to_uppercase();
                let name = name.trim_start_matches("_XLFN.").trim_start_matches("_XLWS.");
                let mut arguments: Vec<Expr> = args.iter().map(|argument| self.expr(argument)).collect();
                match name {
                    "SINGLE" if args.len() == 1 => {
                        Expr::Unary(UnaryOperator::ImplicitIntersection, arguments.remove(0).into())
                    }
                    "ANCHORARRAY" if args.len() == 1 => Expr::Unary(UnaryOperator::Spill, arguments.remove(0).into()),
                    _ => Expr::Call(name.into(), functions::find(name), arguments),
                }
            }
            ASTNodeType::Call { .. } => Expr::Unsupported("LAMBDA".into()),
            ASTNodeType::Array(rows) => {
                let entry =
                    |node| if let Expr::Literal(value) = self.expr(node) { value } else { Value::Error(Fault::Value) };
                match rows.first().map(Vec::len).filter(|&width| width > 0 && rows.iter().all(|row| row.len() == width))
                {
                    Some(width) => Expr::Literal(Value::array(width, rows.iter().flatten().map(entry).collect())),
                    None => Expr::Literal(Value::Error(Fault::Value)),
                }
            }
        }
    }

    fn sheet(&self, name: Option<&str>) -> Option<u32> {
        name.map_or(Some(self.formula.origin.sheet), |name| self.book.sheet(name))
    }

    fn reference(&self, reference: &ReferenceType) -> Option<Expr> {
        // The ends are top, left, bottom and right, counted from 1. Whole rows and columns lack two.
        let area = |sheet, ends: [Option<u32>; 4], is_fixed: [bool; 4]| {
            let end = |side: usize, default| ends[side].map_or(default, |end| end.saturating_sub(1));
            let area =
                Area { sheet, top: end(0, 0), left: end(1, 0), bottom: end(2, ROWS - 1), right: end(3, COLUMNS - 1) };
            let is_inside = area.top.max(area.bottom) < ROWS && area.left.max(area.right) < COLUMNS;
            is_inside.then(|| Expr::Reference(area, std::array::from_fn(|side| is_fixed[side] || ends[side].is_none())))
        };
        // The parser has each of these two forms three times over.
        macro_rules! either {
            ($value:expr, $sheet:expr, $cell:path, $range:path) => {
                match *$value {
                    $cell { row, col, row_abs, col_abs, .. } => {
                        area($sheet, [row, col, row, col].map(Some), [row_abs, col_abs, row_abs, col_abs])
                    }
                    $range {
                        start_row,
                        start_col,
                        end_row,
                        end_col,
                        start_row_abs,
                        start_col_abs,
                        end_row_abs,
                        end_col_abs,
                        ..
                    } => {
                        let is_fixed = [start_row_abs, start_col_abs, end_row_abs, end_col_abs];
                        area($sheet, [start_row, start_col, end_row, end_col], is_fixed)
                    }
                    #[allow(unreachable_patterns)]
                    _ => None,
                }
            };
        }
        use ReferenceType::*;
        match reference {
            Cell { sheet, .. } | Range { sheet, .. } => either!(reference, self.sheet(sheet.as_deref())?, Cell, Range),
            Cell3D { sheet_first, sheet_last, .. } | Range3D { sheet_first, sheet_last, .. } => {
                let (first, last) = (self.book.sheet(sheet_first)?, self.book.sheet(sheet_last)?);
                Some(Expr::Sheets(either!(reference, first.min(last), Cell3D, Range3D)?.into(), first.max(last)))
            }
            External(link) => match split_sheet(&link.raw).and_then(|(sheet, _)| self.book.sheet(&sheet)) {
                Some(sheet) => either!(&link.kind, sheet, ExternalRefKind::Cell, ExternalRefKind::Range),
                None => Some(Expr::Linked),
            },
            Table(table) => self.table(table),
            NamedRange(name) => match split_sheet(name) {
                Some((book, name)) if book == "[0]" => Some(Expr::Name(name.into(), None)),
                Some((book, _)) if book.starts_with('[') => Some(Expr::Linked),
                Some((sheet, name)) => Some(Expr::Name(name.into(), Some(self.book.sheet(&sheet)?))),
                None => {
                    let whole = TableReference { name: name.clone(), specifier: None };
                    self.table(&whole).or_else(|| Some(Expr::Name(name.as_str().into(), None)))
                }
            },
        }
    }

    fn table(&self, reference: &TableReference) -> Option<Expr> {
        use TableSpecifier::*;
        let is_same = |a: &str, b: &str| a.trim().to_lowercase() == b.trim().to_lowercase();
        let table = self.book.tables.iter().find(|table| match &*reference.name {
            "" => table.area.contains(self.formula.origin),
            name => is_same(&table.name, name),
        })?;
        let column = |name: &str| {
            let name = &unmasked(name);
            let at =
                table.columns.iter().position(|own| is_same(own, name) || is_same(own, &name.replace('\'', "")))?;
            Some(table.area.left + at as u32)
        };
        let (top, end) = (table.area.top, table.area.bottom + 1);
        let data = (top + table.headers, end.checked_sub(table.totals)?);
        let (mut rows, mut is_own_row, mut area) = (Vec::new(), false, table.area);
        let mut waiting: Vec<&TableSpecifier> = reference.specifier.iter().collect();
        while let Some(specifier) = waiting.pop() {
            match specifier {
                All | SpecialItem(self::SpecialItem::All) | Row(TableRowSpecifier::All) => rows.push((top, end)),
                Data | SpecialItem(self::SpecialItem::Data) | Row(TableRowSpecifier::Data) => rows.push(data),
                Headers | SpecialItem(self::SpecialItem::Headers) | Row(TableRowSpecifier::Headers) => {
                    rows.push((top, data.0))
                }
                Totals | SpecialItem(self::SpecialItem::Totals) | Row(TableRowSpecifier::Totals) => {
                    rows.push((data.1, end))
                }
                SpecialItem(_) | Row(_) => is_own_row = true,
                Column(name) => (area.left, area.right) = (column(name)?, column(name)?),
                ColumnRange(a, b) => (area.left, area.right) = (column(a)?.min(column(b)?), column(a)?.max(column(b)?)),
                Combination(parts) => waiting.extend(parts.iter().map(|part| &**part)),
            }
        }
        let (top, end) = rows.into_iter().reduce(|a, b| (a.0.min(b.0), a.1.max(b.1))).unwrap_or(data);
        (area.top, area.bottom) = (top, end.checked_sub(1).filter(|&last| last >= top)?);
        (area.right < COLUMNS).then_some(if is_own_row {
            Expr::ThisRow(area)
        } else {
            Expr::Reference(area, [true; 4])
        })
    }
}
