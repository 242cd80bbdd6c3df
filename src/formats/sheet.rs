//! Tables as people save them. Whatever could be read in two ways is an error that says so.

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::numbers::{Reading, is_missing};
use super::records::{self, Row};
use crate::base::error::{Error, Result};
use crate::base::phrase;
use crate::base::source::{File, Name};

/// NaN and `None` are empty cells.
#[derive(Clone, Debug)]
pub enum Cells {
    Numbers(Vec<f64>),
    Truths(Vec<f64>),
    Texts(Vec<Option<Name>>),
    /// The fault is for whoever uses the column.
    Unreadable(Error),
}

#[derive(Clone, Debug)]
pub struct Column {
    pub name: Name,
    pub cells: Cells,
    /// Which of the table's keys it is.
    pub key: Option<usize>,
}

/// A key column, as `by` names it.
#[derive(Clone, Debug)]
pub enum By {
    Name(Name),
    /// Counted from 1.
    Place(usize),
}

/// Each row's entry in one key column.
#[derive(Clone, Debug, PartialEq)]
pub enum Key {
    Numbers(Vec<i64>),
    Labels(Vec<Name>),
}

/// A row of totals or subtotals, which is not among the table's rows.
#[derive(Clone, Debug)]
pub struct Total {
    /// Its text in each key column.
    pub labels: Vec<Name>,
    /// Its numbers, each with the name of its column.
    pub values: Vec<(Name, f64)>,
}

#[derive(Clone, Debug, Default)]
pub struct Sheet {
    pub columns: Vec<Column>,
    pub rows: usize,
    /// Together they tell the rows apart. With none, rows count from 1.
    pub keys: Vec<Key>,
    pub totals: Vec<Total>,
    /// For every answer that the table goes into.
    pub notes: Vec<String>,
}

impl Sheet {
    /// The first row whose keys are those of an earlier row, after that earlier one.
    pub(super) fn repeated_key(&self) -> Option<(usize, usize)> {
        let mut seen = FxHashMap::with_capacity_and_hasher(self.rows, Default::default());
        let entries = |row: usize| -> SmallVec<[(i64, &str); 2]> {
            let entries = self.keys.iter().map(|key| match key {
                Key::Numbers(numbers) => (numbers[row], ""),
                Key::Labels(labels) => (0, &*labels[row]),
            });
            entries.collect()
        };
        (0..self.rows).filter(|_| !self.keys.is_empty()).find_map(|row| Some((seen.insert(entries(row), row)?, row)))
    }
}

/// The rows of a table that hold its data.
pub(super) struct Body<'a> {
    file: &'a str,
    rows: Vec<Row<'a>>,
    delimiter: Option<u8>,
    columns: Vec<Survey>,
    marks: Marks,
}

/// Whether some cell can only be read with a decimal point, and some only with a decimal comma.
type Marks = (bool, bool);

/// What one look at a column finds.
struct Survey {
    /// Its values, if every cell is empty or a number as programs write them.
    plain: Option<Vec<f64>>,
    marks: Marks,
    /// Whether at least half of the filled cells are numbers, so that the others are strays.
    is_numeric: bool,
}

/// An empty cell has none.
fn readings<'a>(rows: &'a [Row], column: usize) -> impl Iterator<Item = Option<Reading>> + 'a {
    rows.iter().map(move |row| (!is_missing(row.text(column))).then(|| row.number(column)))
}

impl Survey {
    fn of(rows: &[Row], column: usize) -> Survey {
        let (mut is_plain, mut marks, mut lead) = (true, (false, false), 0);
        let value = |cell: Option<Reading>| {
            let Some(Reading { by_point, by_comma, currency }) = cell else { return f64::NAN };
            marks.0 |= by_point.is_some() && by_comma.is_none();
            marks.1 |= by_point.is_none() && by_comma.is_some();
            lead += if by_point.or(by_comma).is_some() { 1 } else { -1i64 };
            is_plain &= by_point.is_some() && by_comma.or(by_point) == by_point && currency.is_none();
            by_point.unwrap_or(f64::NAN)
        };
        let values = readings(rows, column).map(value).collect();
        Survey { plain: is_plain.then_some(values), marks, is_numeric: lead >= 0 }
    }
}

impl<'a> Body<'a> {
    pub fn new(file: &'a File, rows: Vec<Row<'a>>, delimiter: Option<u8>, width: usize) -> Result<Body<'a>> {
        if (rows.len() * width) as f64 > 1e8 {
            return Err(Error::new(format!("\"{}\" is past the limit of 100 million elements", file.name))
                .with_hint("split it"));
        }
        let columns: Vec<Survey> = (0..width).map(|column| Survey::of(&rows, column)).collect();
        let numeric = columns.iter().filter(|column| column.is_numeric);
        let marks = numeric.fold((false, false), |all, own| (all.0 || own.marks.0, all.1 || own.marks.1));
        Ok(Body { file: &file.name, rows, delimiter, columns, marks })
    }

    fn starts_with_words(&self) -> bool {
        let first = self.rows[0];
        self.rows.len() > 1 && first.filled().count() > 1 && !first.filled().any(|at| first.number(at).is_number())
    }

    fn fault(&self, row: usize, column: usize, name: &str, what: &str) -> Error {
        let (text, row) = (self.rows[row].text(column), self.rows[row].line);
        let text: String = text.chars().take(60).collect();
        Error::new(format!("\"{}\", row {row}, column {name}: \"{text}\" {what}", self.file))
    }

    pub fn numbers(&self, column: usize, name: &str) -> Result<Vec<f64>> {
        if let Some(values) = &self.columns[column].plain {
            return Ok(values.clone());
        }
        let (readings, own) = (readings(&self.rows, column).collect::<Vec<_>>(), self.columns[column].marks);
        let currency = readings.iter().flatten().find_map(|cell| cell.currency);
        let first_marked = || readings.iter().flatten().find(|cell| cell.by_point.is_some() != cell.by_comma.is_some());
        let by_point = match (own, self.marks, self.delimiter) {
            ((true, true), ..) => first_marked().map(|cell| cell.by_point.is_some()),
            ((true, _) | (_, true), ..) => Some(own.0),
            (_, (point, comma), _) if point != comma => Some(point),
            (_, (false, false), Some(b',')) => Some(true),
            _ => None,
        };
        let value = |(row, cell): (usize, &Option<Reading>)| {
            let Some(cell) = cell else { return Ok(f64::NAN) };
            if let (Some(x), None) = (cell.by_point.filter(|_| cell.by_point == cell.by_comma), cell.currency) {
                return Ok(x);
            }
            let fault = |what, hint| Err(self.fault(row, column, name, what).with_hint(hint));
            // With nothing else to go by, the usual decimal mark of such a file is taken as one.
            let has_comma = self.rows[row].text(column).contains(',');
            let usual =
                (self.marks == (false, false) && has_comma == (self.delimiter == Some(b';'))).then_some(!has_comma);
            match (cell.by_point, cell.by_comma, by_point.or(usual)) {
                (None, None, _) if row == 0 && self.starts_with_words() => {
                    fault("is not a number", "the header is one row; remove a row of units or of further names")
                }
                (None, None, _) => fault("is not a number", "correct it; a cell with no value is empty or `NA`"),
                _ if cell.currency.is_some() && cell.currency != currency => {
                    fault("is in another currency than the cells above it", "convert the column to one currency")
                }
                (Some(x), _, Some(true)) | (_, Some(x), Some(false)) => Ok(x),
                (Some(a), Some(b), _) if a == b => Ok(a),
                (Some(_), Some(_), _) => fault(
                    "is ambiguous: its mark may set off thousands or decimals",
                    "save the table without thousands separators, or with more or fewer than three decimals",
                ),
                _ => fault("has another decimal mark than the cells above it", "use points or commas throughout"),
            }
        };
        readings.iter().enumerate().map(value).collect()
    }

    fn cells(&self, column: usize, name: &str) -> Result<Cells> {
        if self.columns[column].is_numeric {
            return self.numbers(column, name).map(Cells::Numbers);
        }
        let texts = || self.rows.iter().map(|row| Some(row.text(column)).filter(|text| !is_missing(text)));
        let truth = |text: Option<&str>| match text {
            None => Some(f64::NAN),
            Some(text) => ["false", "true"].iter().position(|word| word.eq_ignore_ascii_case(text)).map(|at| at as f64),
        };
        let truths = texts().map(truth).collect::<Option<Vec<f64>>>();
        Ok(truths.map_or_else(|| Cells::Texts(texts().map(|text| text.map(Name::from)).collect()), Cells::Truths))
    }

    fn key(&self, column: usize, name: &str, cells: &Cells) -> Result<Key> {
        let whole = |values: &&Vec<f64>| values.iter().all(|x| x.fract() == 0.0 && x.abs() < 9e15);
        let numbers = if let Cells::Numbers(values) = cells { Some(values).filter(whole) } else { None };
        for (at, row) in self.rows.iter().enumerate() {
            if row.text(column).is_empty() || (matches!(cells, Cells::Numbers(_)) && is_missing(row.text(column))) {
                return Err(self
                    .fault(at, column, name, "gives its row no index")
                    .with_hint("fill it in, or remove the row"));
            }
        }
        Ok(match numbers {
            Some(values) => Key::Numbers(values.iter().map(|&x| x as i64).collect()),
            None => Key::Labels(self.rows.iter().map(|row| row.text(column).into()).collect()),
        })
    }

    fn repeat(&self, (first, second): (usize, usize), keys: &[usize]) -> Error {
        let (first, second) = (self.rows[first], self.rows[second]);
        let key: Vec<String> = keys.iter().map(|&column| format!("\"{}\"", second.text(column))).collect();
        let (file, key) = (self.file, key.join(", "));
        Error::new(format!("\"{file}\", row {}: {key} is also the index of row {}", second.line, first.line))
            .with_hint("name more columns after `by`, so that no two rows agree; without it, rows count from 1")
    }

    fn total(row: Row, keys: &[usize], names: &[String], marks: Marks) -> Total {
        let value = |column: usize| {
            let Reading { by_point, by_comma, .. } = row.number(column);
            let x = if marks == (false, true) { by_comma } else { by_point.or(by_comma) };
            Some((names[column].as_str().into(), x?))
        };
        let values = (0..names.len()).filter(|column| !keys.contains(column)).filter_map(value).collect();
        Total { labels: keys.iter().map(|&column| row.text(column).into()).collect(), values }
    }
}

/// How many rows stand above the header as a title.
pub(super) fn title_rows(rows: &[Row]) -> usize {
    let has_number = |row: &Row| row.filled().any(|column| row.number(column).is_number());
    let width = rows.iter().take(50).map(|row| row.filled().count()).max().unwrap_or(0);
    let left = rows.iter().take(50).filter_map(|row| row.filled().next()).min().unwrap_or(0);
    let is_title = |at: usize| {
        let (row, filled) = (&rows[at], rows[at].filled().count());
        let gap = rows.iter().enumerate().take(at + 10).skip(at + 1).find(|(at, row)| row.line > rows[at - 1].line + 1);
        // A blank row ends a title if a full row of words comes next, and no row before it is as full.
        let set_off = gap.is_some_and(|(below, next)| {
            let narrower = rows[at..below].iter().all(|row| row.filled().count() < next.filled().count());
            let words_then_numbers =
                below == at + 1 && !has_number(next) && rows.get(below + 1).is_some_and(has_number);
            (narrower && next.filled().any(|column| !next.number(column).is_number())) || words_then_numbers
        });
        let is_comment = row.text(0).starts_with("# ")
            && rows.get(at + 1).is_some_and(|next| !has_number(next))
            && rows.get(at + 2..).is_some_and(|rest| rest.iter().take(50).any(has_number));
        set_off || is_comment || (filled == 1 && width > 1 && (width > 2 || row.filled().next() == Some(left)))
    };
    (0..rows.len()).take_while(|&at| is_title(at)).count()
}

/// Whether the last row is called a total, and holds the sum of some column.
fn ends_with_totals(rows: &[Row]) -> bool {
    const WORDS: [&str; 9] = ["total", "totals", "sum", "totale", "totaal", "summe", "gesamt", "somme", "suma"];
    let Some((last, above)) = rows.split_last().filter(|(_, above)| above.len() > 1) else { return false };
    let label = last.filled().next().map_or(String::new(), |column| last.text(column).to_lowercase());
    let adds_up = |column: usize| {
        let readings: [fn(Reading) -> Option<f64>; 2] = [|cell| cell.by_point, |cell| cell.by_comma];
        readings.into_iter().any(|read| {
            let sum: f64 = above.iter().filter_map(|row| read(row.number(column))).sum();
            // The cells may have been rounded for show.
            read(last.number(column)).is_some_and(|total| total != 0.0 && (total - sum).abs() <= 0.005 * total.abs())
        })
    };
    label.split(|c: char| !c.is_alphabetic()).any(|word| WORDS.contains(&word)) && last.filled().any(adds_up)
}

pub fn read_sheet(file: &File, by: &[By]) -> Result<Sheet> {
    let records = records::read(file)?;
    let (mut body, delimiter) = (records.rows(), records.delimiter);
    let titles = title_rows(&body);
    let Some(header) = &body.get(titles).copied() else {
        return Err(Error::new(format!("\"{}\" is empty", file.name)).with_hint("a table has a header, then its rows"));
    };
    let placed = |row: &Row, what: String| Error::new(format!("\"{}\", row {}: {what}", file.name, row.line));
    // A grid may have years over its columns, and nothing over its keys.
    let is_grid = matches!(by, [By::Place(1)]) && header.text(0).is_empty();
    if !is_grid && header.filled().all(|column| header.number(column).is_number()) {
        return Err(placed(header, "there are numbers where the names of the columns should be".into())
            .with_hint("add a header that names every column, or read bare numbers with `matrix(..)`"));
    }
    let width = header.filled().next_back().map_or(0, |last| last + 1);
    let names: Vec<String> =
        (0..width).map(|at| header.text(at).split_whitespace().collect::<Vec<_>>().join(" ")).collect();
    body.drain(..titles);
    let titles: Vec<&str> = (0..width).map(|column| header.text(column)).collect();
    body.retain(|row| titles.iter().enumerate().any(|(column, title)| row.text(column).bytes().ne(title.bytes())));
    let totals = body.split_off(body.len() - usize::from(ends_with_totals(&body)));
    for row in &body {
        // An unnamed first column is the index that a data frame writes.
        let mut unnamed = (1..row.len()).filter(|&column| names.get(column).is_none_or(String::is_empty));
        if let Some(column) = unnamed.find(|&column| !row.text(column).is_empty()) {
            return Err(placed(row, format!("\"{}\" is in a column that the header does not name", row.text(column)))
                .with_hint(
                    "name every column, in one row; a cell that holds the delimiter, such as 1,234, needs quotes",
                ));
        }
        if delimiter.is_some() && row.len() < width {
            let cells = phrase::count(row.len(), "cell");
            return Err(placed(
                row,
                format!("\"{}\" starts a row of {cells}, and the header has {width}", row.text(0)),
            )
            .with_hint("give the row an empty cell for each missing value, or remove it if it is a footnote"));
        }
    }
    let mut seen = FxHashMap::default();
    for (at, name) in names.iter().enumerate().filter(|(_, name)| !name.is_empty()) {
        if let Some(first) = seen.insert(name.as_str(), at) {
            return Err(placed(header, format!("columns {} and {} are both named `{name}`", first + 1, at + 1))
                .with_hint("rename one of them"));
        }
    }
    let place = |by: &By| match by {
        By::Place(place) if (1..=width).contains(place) => Ok(place - 1),
        By::Place(place) => Err(Error::new(format!("\"{}\" has no column {place}", file.name))
            .with_hint(format!("columns count from 1, and it has {width}"))),
        By::Name(by) => seen.get(&**by).copied().ok_or_else(|| {
            let hint = phrase::did_you_mean(by, names.iter().map(String::as_str));
            Error::new(format!("\"{}\" has no column `{by}`", file.name))
                .with_hint(hint.unwrap_or_else(|| format!("its columns are {}", phrase::list(&names))))
        }),
    };
    let keys = by.iter().map(place).collect::<Result<Vec<usize>>>()?;
    if let Some(at) = (1..keys.len()).find(|&at| keys[..at].contains(&keys[at])) {
        return Err(Error::new(format!("`by` names column {} twice", keys[at] + 1)).with_hint("name each key once"));
    }
    let body = Body::new(file, body, delimiter, width)?;
    let mut sheet = Sheet { rows: body.rows.len(), ..Sheet::default() };
    let title = |at: usize| if names[at].is_empty() { (at + 1).to_string() } else { format!("`{}`", names[at]) };
    for &at in &keys {
        sheet.keys.push(body.key(at, &title(at), &body.cells(at, &title(at))?)?);
    }
    if let Some(rows) = sheet.repeated_key() {
        return Err(body.repeat(rows, &keys));
    }
    for (at, name) in names.iter().enumerate().filter(|(_, name)| !name.is_empty()) {
        let (cells, key) = (body.cells(at, &title(at))?, keys.iter().position(|&key| key == at));
        sheet.columns.push(Column { name: name.as_str().into(), cells, key });
    }
    sheet.totals = totals.into_iter().map(|row| Body::total(row, &keys, &names, body.marks)).collect();
    Ok(sheet)
}

/// The entries row by row, and how many are in a row.
pub fn read_matrix(file: &File) -> Result<(Vec<f64>, usize)> {
    let records = records::read(file)?;
    let (rows, delimiter) = (records.rows(), records.delimiter);
    let is_title = |row: &&Row| row.filled().count() == 1 && !row.filled().any(|column| row.number(column).is_number());
    let rows: Vec<Row> = rows.iter().skip_while(is_title).copied().collect();
    let left = rows.iter().filter_map(|row| row.filled().next()).min().filter(|_| delimiter.is_none()).unwrap_or(0);
    let Some(last) = rows.iter().filter_map(|row| row.filled().next_back()).max() else {
        return Err(Error::new(format!("\"{}\" holds no numbers", file.name)).with_hint("a matrix is rows of numbers"));
    };
    let body = Body::new(file, rows, delimiter, last + 1)?;
    let column = |at: usize| {
        let name = (at + 1).to_string();
        let values = body.numbers(at, &name).map_err(|error| match body.starts_with_words() {
            true => error.with_hint("a matrix has no header; read a table with `data`"),
            false => error,
        })?;
        match values.iter().position(|x| x.is_nan()) {
            Some(row) => {
                Err(body.fault(row, at, &name, "is no value").with_hint("a matrix has a number in every cell"))
            }
            None => Ok(values),
        }
    };
    let columns = (left..=last).map(column).collect::<Result<Vec<_>>>()?;
    Ok(((0..body.rows.len()).flat_map(|row| columns.iter().map(move |column| column[row])).collect(), columns.len()))
}
