//! An answer as people read it: a sentence for a goal, time series down the page, and tables.

use std::borrow::Cow;
use std::fmt;
use std::ops::Range;

use rustc_hash::{FxHashMap, FxHashSet};

use super::table::Table;
use super::{Style, chart, terminal};
use crate::answer::{Answer, Guarantee, Layout, Status};
use crate::base::Value;
use crate::base::phrase::{self, printable};

/// With more instruments than this, a goal is a table and not a sentence.
const MOST_IN_SENTENCE: usize = 4;

impl fmt::Display for Answer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(text(self, Style::PLAIN).trim_end())
    }
}

/// Values that needed no solving, without the trappings of an answer.
#[cfg(feature = "cli")]
pub fn values(answer: &Answer, width: usize) -> String {
    let mut page = Page { out: String::new(), width, left_out: Vec::new() };
    match &answer.table()[0][..] {
        [Value::Null] => return "undefined\n".into(),
        [Value::Number(x)] => return phrase::digits(*x, 12) + "\n",
        [only] => return format!("{only}\n"),
        row => page.assignment(answer, row, &(0..row.len()).collect::<Vec<_>>()),
    }
    page.out
}

/// What the status means, where the rows do not say it.
pub fn verdict(answer: &Answer) -> &'static str {
    match answer.status {
        Status::Ok if answer.columns().is_empty() && answer.notes.is_empty() => {
            "There is nothing to show: the model has no unknowns.\n"
        }
        Status::Ok => "",
        Status::None => "There is no answer. This is proved.\n",
        Status::Unknown if answer.table().is_empty() => "No answer was found, and none is ruled out.\n",
        Status::Unknown => "This answer is incomplete.\n",
    }
}

pub fn text(answer: &Answer, style: Style) -> String {
    let (width, (charts, more)) =
        (style.width, answer.plot.map(|verb| chart::charts(answer, verb)).unwrap_or_default());
    let mut page = Page { out: String::new(), width, left_out: Vec::new() };
    let all: Vec<usize> = (0..answer.columns().len()).collect();
    match (answer.layout, answer.table()) {
        (_, []) => {}
        _ if !charts.is_empty() => {
            page.out = charts.iter().map(|chart| terminal::draw(chart, style)).collect::<Vec<_>>().join("\n");
            page.left_out.extend((more > 0).then(|| phrase::count(more, "more chart")));
            if let (Layout::Fit { inputs }, false) = (answer.layout, answer.curves.is_empty()) {
                page.fit(answer, &answer.table()[0], inputs);
            }
        }
        (Layout::Goal { instruments }, _) => page.goal(&told_apart(answer), instruments),
        (Layout::Fit { inputs }, [row]) if answer.swept == 0 => page.fit(answer, row, inputs),
        (Layout::Solutions, [row]) => page.assignment(answer, row, &all),
        (Layout::Plan, [row]) => page.plan(answer, row),
        (Layout::Solutions | Layout::Plan, _) => page.solutions(&told_apart(answer), &all),
        _ => page.table(answer, &informative(answer)),
    }
    let Page { mut out, left_out, .. } = page;
    out += verdict(answer);
    answer.notes.iter().for_each(|note| out += &wrapped(&printable(note), width));
    if !left_out.is_empty() {
        out += &wrapped(
            &format!("Left out here: {}. Add `into \"file.csv\"` for all of it.", phrase::list(left_out)),
            width,
        );
    }
    if answer.layout != Layout::Steps {
        let word = if answer.status == Status::Ok { answer.guarantee.word() } else { answer.status.word() };
        out += &format!("({word}: {})\n", answer.method);
    }
    out
}

/// The answer with as many digits as it takes to tell each solution from the next.
fn told_apart(answer: &Answer) -> Cow<'_, Answer> {
    let spelt = |value: &Value, digits: usize| match value {
        Value::Number(x) => Value::text(&phrase::digits(*x, digits)),
        other => other.clone(),
    };
    let is_enough = |&digits: &usize| {
        let differ = |(a, b): (&Value, &Value)| spelt(a, digits) != spelt(b, digits);
        answer.table().windows(2).all(|pair| pair[0].iter().zip(&pair[1]).any(differ))
    };
    match (6..=17).filter(|_| answer.rows().len() <= 100).find(is_enough) {
        None | Some(6) => Cow::Borrowed(answer),
        Some(digits) => Cow::Owned(answer.respelt(|value| spelt(value, digits))),
    }
}

pub fn wrapped(text: &str, width: usize) -> String {
    let (mut out, mut used) = (String::new(), 0);
    for word in text.split(' ') {
        let length = word.chars().count();
        if used > 0 {
            let breaks = used + 1 + length > width;
            out += if breaks { "\n  " } else { " " };
            used = if breaks { 2 } else { used + 1 };
        }
        out += word;
        used += length;
    }
    out + "\n"
}

/// The columns, without range ends that only repeat their values.
pub fn informative(answer: &Answer) -> Vec<usize> {
    let position = |name: &str| answer.column(name).filter(|&column| column >= answer.swept);
    let repeats = |end: &str| {
        let value =
            end.strip_suffix(".lo").or(end.strip_suffix(".hi")).or(matches!(end, "lo" | "hi").then_some("value"));
        let stem = &end[..end.len().saturating_sub(2)];
        let found = value.and_then(|value| {
            Some([position(value)?, position(&format!("{stem}lo"))?, position(&format!("{stem}hi"))?])
        });
        found.is_some_and(|[value, lo, hi]| {
            answer
                .table()
                .iter()
                .all(|row| [lo, hi].iter().all(|&end| row[end] == row[value] || row[end] == Value::Null))
        })
    };
    (0..answer.columns().len())
        .filter(|&column| column < answer.swept || answer.columns().len() > 1000 || !repeats(&answer.columns()[column]))
        .collect()
}

/// Splits `gdp[2040Q1]` into `gdp` and its index. It does the same for `x[3] - base(x[3])` and `(2 * x[1..5])[3]`.
pub fn series_of(name: &str) -> Option<(String, &str)> {
    let (mut pairs, mut open, mut depth) = (Vec::new(), 0, 0usize);
    for (at, bracket) in name.match_indices(['[', ']']) {
        open = if depth == 0 { at } else { open };
        depth = if bracket == "[" { depth + 1 } else { depth.checked_sub(1)? };
        pairs.extend((depth == 0).then_some(open..at + 1));
    }
    let last = pairs.last().filter(|_| depth == 0)?;
    let (before, index) = (&name[..last.start], &name[last.start + 1..last.end - 1]);
    if last.end == name.len() && before.starts_with('(') && before.ends_with(')') {
        return Some((before.to_owned(), index));
    }
    // A bracket that follows no name opens an array.
    let follows_name =
        |start: usize| name[..start].ends_with(|c: char| !c.is_whitespace() && !"(,+-*/^<>=".contains(c));
    let is_index = |pair: &Range<usize>| name[pair.clone()] == name[last.clone()] && follows_name(pair.start);
    pairs.iter().all(is_index).then(|| (name.replace(&name[last.clone()], ""), index))
}

/// Columns that are elements of families with the same indices.
pub struct Panel<'a> {
    pub indices: Vec<&'a str>,
    /// Each series, with the column at each index where it has one.
    pub series: Vec<(String, Vec<Option<usize>>)>,
}

/// A name, and the index and the column of each element.
type Series<'a> = (String, Vec<(&'a str, usize)>);

/// A full table of two indices is a series along the longer one, for each value of the other.
fn split<'a>(series: Series<'a>) -> Vec<Series<'a>> {
    let (name, elements) = &series;
    let pairs = elements.iter().map(|element| element.0.split_once(", ").map(<[&str; 2]>::from));
    let Some(pairs) = pairs.collect::<Option<Vec<_>>>() else { return vec![series] };
    let sizes = [0, 1].map(|axis| pairs.iter().map(|pair| pair[axis]).collect::<FxHashSet<_>>().len());
    if sizes[0] * sizes[1] != pairs.len() {
        return vec![series];
    }
    let along = usize::from(sizes[1] > sizes[0]);
    let (mut parts, mut numbers) = (Vec::<Series>::new(), FxHashMap::default());
    for (pair, element) in pairs.iter().zip(elements) {
        let number = *numbers.entry(pair[1 - along]).or_insert_with(|| {
            let mut index = *pair;
            index[along] = "..";
            // A baseline stays known by its name.
            let (stem, close) = name.strip_suffix(')').map_or((&name[..], ""), |stem| (stem, ")"));
            parts.push((format!("{stem}[{}]{close}", index.join(", ")), Vec::new()));
            parts.len() - 1
        });
        parts[number].1.push((pair[along], element.1));
    }
    parts
}

/// Sorts columns into lone values and panels.
pub fn panels<'a>(answer: &'a Answer, columns: &[usize]) -> (Vec<usize>, Vec<Panel<'a>>) {
    let (mut lone, mut all): (Vec<usize>, Vec<Series>) = Default::default();
    let mut numbers: FxHashMap<String, usize> = FxHashMap::default();
    for &column in columns {
        let Some((series, index)) = series_of(&answer.columns()[column]) else {
            lone.push(column);
            continue;
        };
        let number = *numbers.entry(series).or_insert_with_key(|series| {
            all.push((series.clone(), Vec::new()));
            all.len() - 1
        });
        all[number].1.push((index, column));
    }
    let mut all: Vec<Series> = all.into_iter().flat_map(split).collect();
    lone.extend(all.extract_if(.., |series| series.1.len() < 3).flat_map(|series| series.1).map(|element| element.1));
    lone.sort_unstable();
    let mut order: Vec<usize> = (0..all.len()).collect();
    order.sort_by_key(|&series| std::cmp::Reverse(all[series].1.len()));
    // The longest series found the panels, and each other joins the first that has its indices.
    let (mut rows, mut homes): (Vec<FxHashMap<&str, usize>>, _) = (Vec::new(), vec![0; all.len()]);
    let mut panels: Vec<Panel> = Vec::new();
    for series in order {
        let elements = &all[series].1;
        let fits = |rows: &FxHashMap<&str, usize>| {
            2 * elements.len() > rows.len() && elements.iter().all(|e| rows.contains_key(e.0))
        };
        homes[series] = rows.iter().take(20).position(fits).unwrap_or_else(|| {
            rows.push(elements.iter().enumerate().map(|(row, element)| (element.0, row)).collect());
            panels.push(Panel { indices: elements.iter().map(|element| element.0).collect(), series: Vec::new() });
            panels.len() - 1
        });
    }
    for ((name, elements), home) in all.into_iter().zip(homes) {
        let mut columns = vec![None; panels[home].indices.len()];
        elements.into_iter().for_each(|(index, column)| columns[rows[home][index]] = Some(column));
        panels[home].series.push((name, columns));
    }
    (lone, panels)
}

struct Page {
    out: String,
    width: usize,
    left_out: Vec<String>,
}

impl Page {
    fn draw(&mut self, table: Table) {
        self.left_out.extend(table.draw(self.width, &mut self.out));
    }

    fn table(&mut self, answer: &Answer, columns: &[usize]) {
        let header = columns.iter().map(|&column| answer.titled(&answer.columns()[column])).collect();
        let cell = |row: usize, column: usize| match &answer.table()[row][columns[column]] {
            Value::Text(name) if answer.columns()[columns[column]] == "name" && answer.column("caption").is_none() => {
                Value::text(&answer.titled(name))
            }
            cell => cell.clone(),
        };
        self.draw(Table {
            header,
            rows: answer.rows().len(),
            cell: &cell,
            keys: answer.swept,
            whole: answer.layout == Layout::Steps,
        });
    }

    /// Several assignments: one to a row, or one to a column if they are few and long.
    fn solutions(&mut self, answer: &Answer, columns: &[usize]) {
        if columns.len() <= 12 || answer.rows().len() > 10 {
            return self.table(answer, columns);
        }
        let header = [String::new()].into_iter().chain((1..=answer.rows().len()).map(|at| format!("#{at}"))).collect();
        let cell = |row: usize, column: usize| match column {
            0 => Value::text(&answer.titled(&answer.columns()[columns[row]])),
            _ => answer.table()[column - 1][columns[row]].clone(),
        };
        self.draw(Table { header, rows: columns.len(), cell: &cell, keys: 1, whole: false });
    }

    fn plan(&mut self, answer: &Answer, row: &[Value]) {
        const LONG: usize = 20;
        let is_zero = |at: usize| matches!(row[at], Value::Number(0.0) | Value::Integer(0) | Value::Bool(false));
        let shown: Vec<usize> =
            (0..row.len()).filter(|&at| at <= answer.swept || row.len() <= LONG || !is_zero(at)).collect();
        self.assignment(answer, row, &shown);
        self.out += if shown.len() < row.len() { "The other variables are 0, or false.\n" } else { "" };
    }

    fn assignment(&mut self, answer: &Answer, row: &[Value], columns: &[usize]) {
        const MOST_PANELS: usize = 6;
        let (lone, panels) = panels(answer, columns);
        let cell = |at: usize, column: usize| match (column, &row[lone[at]]) {
            (0, _) => Value::text(&answer.titled(&answer.columns()[lone[at]])),
            (_, Value::Null) => Value::text("= undefined"),
            (_, value) => Value::text(&format!("= {value}")),
        };
        if !lone.is_empty() {
            let start = self.out.len();
            self.draw(Table { header: vec![String::new(); 2], rows: lone.len(), cell: &cell, keys: 1, whole: false });
            let lines = self.out.split_off(start);
            lines.lines().for_each(|line| self.out += &(line.replacen("  = ", " = ", 1) + "\n"));
        }
        for (at, panel) in panels.iter().take(MOST_PANELS).enumerate() {
            self.out += if at > 0 || !lone.is_empty() { "\n" } else { "" };
            let header =
                [String::new()].into_iter().chain(panel.series.iter().map(|series| series.0.clone())).collect();
            let cell = |at: usize, column: usize| match column {
                0 => panel.indices[at].parse().map_or_else(|_| Value::text(panel.indices[at]), Value::Integer),
                _ => panel.series[column - 1].1[at].map_or(Value::text(""), |column| row[column].clone()),
            };
            self.draw(Table { header, rows: panel.indices.len(), cell: &cell, keys: 1, whole: false });
        }
        let more: usize = panels.iter().skip(MOST_PANELS).map(|panel| panel.series.len()).sum();
        self.left_out.extend((more > 0).then(|| format!("{more} more series")));
    }

    /// The inputs beside their standard errors, and then the log-likelihood and the items of `show`.
    fn fit(&mut self, answer: &Answer, row: &[Value], inputs: usize) {
        let errors = row.len() - inputs;
        let cell = |at: usize, column: usize| match (column, row[errors + at].as_number()) {
            (0, _) => Value::text(&answer.columns()[1 + at]),
            (1, _) => row[1 + at].clone(),
            (_, Some(error)) => phrase::digits(error, 3).parse().map_or(Value::Null, Value::real),
            _ => Value::text(""),
        };
        let header = ["input", "estimate", "se"].map(String::from).into();
        self.draw(Table { header, rows: inputs, cell: &cell, keys: 1, whole: false });
        self.assignment(answer, row, &(1 + inputs..errors).collect::<Vec<_>>());
        self.out += &format!("The log-likelihood is {}.\n", row[0]);
    }

    fn goal(&mut self, answer: &Answer, instruments: usize) {
        let (settings, shown) = answer.goal_columns(instruments);
        let [row] = answer.table() else {
            if answer.status == Status::Ok {
                self.out += &format!("The goal is met in {} places.\n", answer.rows().len());
            }
            return self.solutions(answer, &informative(answer));
        };
        if instruments > MOST_IN_SENTENCE || answer.status != Status::Ok {
            self.out += if answer.status == Status::Ok { "The goal is met with these values.\n" } else { "" };
            return self.assignment(answer, row, &informative(answer));
        }
        let name = |column: usize| printable(&answer.columns()[column]);
        let met = settings.iter().map(|&column| format!("{} = {}", answer.titled(&name(column)), row[column]));
        let mut sentence = format!("The goal is met at {}", phrase::list(met));
        for column in settings {
            let [value, lo, hi] = answer.with_ends(column).map(|column| &row[column]);
            let is_far = |end: &Value| *end != Value::Null && end != value;
            if is_far(lo) || is_far(hi) {
                let end = |end: &Value| {
                    if *end == Value::Null { "an end that was not found".into() } else { end.to_string() }
                };
                let reach = match instruments {
                    _ if answer.guarantee == Guarantee::Estimate => "with 95% confidence for",
                    1 => "and for every",
                    _ => "in a range of",
                };
                sentence += &format!(", {reach} {} from {} to {}", name(column), end(lo), end(hi));
            }
        }
        self.out += &wrapped(&(sentence + "."), self.width);
        self.assignment(answer, row, &shown);
    }
}
