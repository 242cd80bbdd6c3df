//! MPS files, with fields that spaces part or that stand in fixed columns.

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::{CUT_SHORT, Draft, NOT_LINEAR, Reading, bound, fault, quoted};
use crate::base::phrase;
use crate::model::linear::{Linear, Row};

type Fields<'a> = SmallVec<[&'a str; 6]>;

#[derive(Clone, Copy, PartialEq)]
enum Section {
    Name,
    Sense,
    ObjectiveName,
    Rows,
    Columns,
    Sides,
    Ranges,
    Bounds,
    End,
    /// One that a linear programme does not have.
    Other,
}

const SECTIONS: &str = "the sections are NAME, OBJSENSE, ROWS, COLUMNS, RHS, RANGES, BOUNDS and ENDATA";

fn section(word: &str) -> Option<Section> {
    Some(match word.to_ascii_uppercase().as_str() {
        "NAME" => Section::Name,
        "OBJSENSE" | "OBJSENS" => Section::Sense,
        "OBJNAME" => Section::ObjectiveName,
        "ROWS" | "LAZYCONS" => Section::Rows,
        "COLUMNS" => Section::Columns,
        "RHS" => Section::Sides,
        "RANGES" => Section::Ranges,
        "BOUNDS" => Section::Bounds,
        "ENDATA" => Section::End,
        "SOS" | "SETS" | "QUADOBJ" | "QMATRIX" | "QSECTION" | "QCMATRIX" | "CSECTION" | "INDICATORS" | "GENCONS"
        | "PWLOBJ" | "USERCUTS" => Section::Other,
        _ => return None,
    })
}

pub fn is_keyword(word: &str) -> bool {
    section(word).is_some()
}

/// A name with a space in it spoils the free reading, and then the columns must be fixed.
pub fn read(text: &str) -> Reading<Linear> {
    Reader::default().read(text, free).or_else(|first| {
        Reader::default().read(text, fixed).map_err(|second| if second.line > first.line { second } else { first })
    })
}

fn free(line: &str) -> Option<Fields<'_>> {
    Some(line.split_ascii_whitespace().collect())
}

/// The fields that are not blank, unless something stands between two of them.
fn fixed(line: &str) -> Option<Fields<'_>> {
    let part = |from: usize, to: usize| line.get(from.min(line.len())..to.min(line.len())).map(str::trim);
    let (mut fields, mut last) = (Fields::new(), 0);
    for (from, to) in [(1, 3), (4, 12), (14, 22), (24, 36), (39, 47), (49, 61), (72, 72)] {
        part(last, from).filter(|gap| gap.is_empty())?;
        fields.extend(Some(part(from, to)?).filter(|field| !field.is_empty()));
        last = to;
    }
    Some(fields)
}

struct Line<'a> {
    name: &'a str,
    kind: u8,
    terms: Vec<(usize, f64)>,
    side: Option<f64>,
    range: Option<f64>,
}

/// Which of a column's bounds the file has given.
#[derive(Clone, Copy, Default)]
struct Given {
    lo: bool,
    any: bool,
}

#[derive(Default)]
struct Reader<'a> {
    draft: Draft<'a>,
    line: usize,
    rows: Vec<Line<'a>>,
    places: FxHashMap<&'a str, usize>,
    objective: Option<&'a str>,
    is_whole: bool,
    given: Vec<Given>,
    /// The first set of right sides, of ranges and of bounds. A file may hold others, which are alternatives.
    sets: [Option<&'a str>; 3],
}

impl<'a> Reader<'a> {
    fn read(mut self, text: &'a str, split: fn(&'a str) -> Option<Fields<'a>>) -> Reading<Linear> {
        let mut current = None;
        for (number, line) in (1..).zip(text.lines()) {
            if line.starts_with('*') || line.trim_ascii().is_empty() {
                continue;
            }
            self.line = number;
            let words = if line.starts_with([' ', '\t']) { Fields::new() } else { free(line).unwrap_or_default() };
            // In a free file a line of data need not be indented, and may start with a set that is called RHS.
            let heading = words.first().and_then(|word| section(word));
            let is_data = |own| words.len() > 2 && current.is_some() && !matches!(own, Section::Name | Section::Other);
            match (heading.filter(|&own| !is_data(own)), current) {
                (Some(Section::End), _) => return self.finish(),
                (Some(Section::Other), _) => {
                    return fault(number, format!("the section {} cannot be read", quoted(words[0])), NOT_LINEAR);
                }
                (Some(own), _) => {
                    current = Some(own);
                    if words.len() > 1 && own != Section::Name {
                        self.data(own, &words[1..])?;
                    }
                }
                (None, Some(own @ (Section::Sense | Section::ObjectiveName))) => self.data(own, &[line.trim()])?,
                (None, Some(own)) if own != Section::Name && words.len() != 1 => match split(line) {
                    Some(fields) => self.data(own, &fields)?,
                    None => return fault(number, "a field is outside its columns", "part the fields by spaces"),
                },
                (None, _) => return fault(number, format!("{} starts no section", quoted(line.trim())), SECTIONS),
            }
        }
        fault(self.line.max(1), "the file ends without ENDATA", CUT_SHORT)
    }

    fn data(&mut self, section: Section, fields: &[&'a str]) -> Reading<()> {
        match (section, fields) {
            (Section::Sense, [word]) => {
                self.draft.linear.is_maximum = match word.to_ascii_uppercase().as_str() {
                    "MAX" | "MAXIMIZE" | "MAXIMISE" => true,
                    "MIN" | "MINIMIZE" | "MINIMISE" => false,
                    _ => return fault(self.line, format!("{} is no sense", quoted(word)), "write MAX or MIN"),
                }
            }
            (Section::ObjectiveName, [name]) => self.objective = Some(name),
            (Section::Rows, [kind, name]) => self.row(kind, name)?,
            (Section::Columns, [_, marker, kind]) if marker.eq_ignore_ascii_case("'MARKER'") => {
                self.is_whole = match kind.to_ascii_uppercase().as_str() {
                    "'INTORG'" => true,
                    "'INTEND'" => false,
                    _ => {
                        return fault(
                            self.line,
                            format!("{} is no marker", quoted(kind)),
                            "write 'INTORG' or 'INTEND'",
                        );
                    }
                }
            }
            (Section::Columns, [name, pairs @ ..]) if matches!(pairs.len(), 2 | 4) => self.entries(name, pairs)?,
            (Section::Sides | Section::Ranges, _) if (2..=5).contains(&fields.len()) => self.sides(section, fields)?,
            (Section::Bounds, [kind, rest @ ..]) if (1..=3).contains(&rest.len()) => self.bound(kind, rest)?,
            _ => {
                let hint = match section {
                    Section::Rows => "a line of ROWS has a type and a name",
                    Section::Columns => "a line of COLUMNS has a column, and one or two pairs of a row and a number",
                    Section::Sides | Section::Ranges => "it has a set, and one or two pairs of a row and a number",
                    Section::Bounds => "a line of BOUNDS has a type, a set, a column and a number",
                    _ => "it takes one word",
                };
                return fault(self.line, format!("this line has {}", phrase::count(fields.len(), "field")), hint);
            }
        }
        Ok(())
    }

    fn row(&mut self, kind: &str, name: &'a str) -> Reading<()> {
        let &[kind @ (b'N' | b'L' | b'G' | b'E')] = kind.to_ascii_uppercase().as_bytes() else {
            return fault(self.line, format!("{} is no type of row", quoted(kind)), "the types are N, L, G and E");
        };
        if self.places.insert(name, self.rows.len()).is_some() {
            return fault(self.line, format!("the row {} comes twice", quoted(name)), "give each its own name");
        }
        self.objective = self.objective.or((kind == b'N').then_some(name));
        self.rows.push(Line { name, kind, terms: Vec::new(), side: None, range: None });
        Ok(())
    }

    fn number(&self, word: &str) -> Reading<f64> {
        // Fortran writes an exponent with a D.
        match word.parse::<f64>().or_else(|_| word.replace(['D', 'd'], "e").parse()) {
            Ok(x) if !x.is_nan() => Ok(x),
            _ => fault(self.line, format!("{} is no number", quoted(word)), "write one such as -1.5 or 2e6"),
        }
    }

    fn place(&self, name: &str) -> Reading<usize> {
        let missing = || fault(self.line, format!("there is no row {}", quoted(name)), "declare it under ROWS");
        self.places.get(name).map_or_else(missing, |&at| Ok(at))
    }

    fn entries(&mut self, name: &'a str, pairs: &[&str]) -> Reading<()> {
        let column = self.draft.column(name);
        let is_latest = column + 1 == self.draft.linear.columns.len();
        self.draft.linear.columns[column].is_whole |= self.is_whole;
        for pair in pairs.chunks(2) {
            let (row, by) = (self.place(pair[0])?, self.number(pair[1])?);
            let terms = &mut self.rows[row].terms;
            let at = if is_latest { terms.len().saturating_sub(1) } else { 0 };
            let at = at + terms[at..].partition_point(|term| term.0 < column);
            if terms.get(at).is_some_and(|term| term.0 == column) {
                let message = format!("{} has two entries in the row {}", quoted(name), quoted(pair[0]));
                return fault(self.line, message, "keep one, or add them up");
            } else if !by.is_finite() {
                return fault(self.line, "a coefficient is infinite", "only bounds and right sides may be");
            }
            terms.insert(at, (column, by));
        }
        Ok(())
    }

    /// Whether a line is of the first set of its kind.
    fn is_first(&mut self, kind: usize, set: Option<&'a str>) -> bool {
        let Some(set) = set else { return true };
        let first = *self.sets[kind].get_or_insert(set);
        let (notes, what) = (&mut self.draft.linear.notes, ["right sides", "ranges", "bounds"][kind]);
        if first != set {
            let note = format!("The file has several sets of {what}, and only {} was read.", quoted(first));
            notes.extend(Some(note).filter(|note| !notes.contains(note)));
        }
        first == set
    }

    fn sides(&mut self, section: Section, fields: &[&'a str]) -> Reading<()> {
        let (set, pairs) = fields.split_at(fields.len() % 2);
        let is_range = section == Section::Ranges;
        let is_first = self.is_first(usize::from(is_range), set.first().copied());
        for pair in pairs.chunks(2) {
            let (row, x) = (self.place(pair[0])?, self.number(pair[1])?);
            let own = &mut self.rows[row];
            if own.kind == b'N' && !x.is_finite() {
                return fault(self.line, "the objective's constant is infinite", "leave it out");
            } else if is_first && if is_range { &mut own.range } else { &mut own.side }.replace(x).is_some() {
                return fault(self.line, format!("the row {} has two values here", quoted(pair[0])), "keep one");
            }
        }
        Ok(())
    }

    fn bound(&mut self, word: &str, fields: &[&'a str]) -> Reading<()> {
        let kind = word.to_ascii_uppercase();
        let needs_value = match kind.as_str() {
            "UP" | "LO" | "FX" | "LI" | "UI" => true,
            "FR" | "MI" | "PL" | "BV" | "SC" | "SI" => false,
            _ => {
                let hint = "the types are UP, LO, FX, FR, MI, PL, BV, LI, UI, SC and SI";
                return fault(self.line, format!("{} is no type of bound", quoted(word)), hint);
            }
        };
        let is_column = |name: &str| self.draft.places.contains_key(name);
        let (set, name, value) = match *fields {
            [set, name, value] => (Some(set), name, Some(value)),
            [name, value] if is_column(name) && (needs_value || !is_column(value)) => (None, name, Some(value)),
            [set, name] => (Some(set), name, None),
            _ => (None, fields[0], None),
        };
        let Some(&at) = self.draft.places.get(name) else {
            return fault(self.line, format!("there is no column {}", quoted(name)), "give it an entry under COLUMNS");
        };
        let x = match value {
            Some(value) => bound(self.number(value)?),
            None if needs_value => return fault(self.line, "this bound has no value", "add it after the column"),
            None => f64::INFINITY,
        };
        if !self.is_first(2, set) {
            return Ok(());
        }
        let Linear { columns, notes, .. } = &mut self.draft.linear;
        self.given.resize(columns.len(), Given::default());
        let (column, given) = (&mut columns[at], &mut self.given[at]);
        (column.lo, column.hi) = match kind.as_str() {
            "UP" | "UI" if x < 0.0 && !given.lo => {
                let note = "A column with a negative upper bound, and no lower one, was given none.".to_owned();
                notes.extend(Some(note).filter(|note| !notes.contains(note)));
                (f64::NEG_INFINITY, x)
            }
            "UP" | "UI" | "SC" | "SI" => (column.lo, x),
            "LO" | "LI" => (x, column.hi),
            "FX" => (x, x),
            "FR" => (f64::NEG_INFINITY, f64::INFINITY),
            "MI" => (f64::NEG_INFINITY, column.hi),
            "PL" => (column.lo, f64::INFINITY),
            _ => (0.0, 1.0),
        };
        column.is_whole |= matches!(kind.as_str(), "BV" | "LI" | "UI" | "SI");
        column.may_be_zero |= kind.starts_with('S');
        *given = Given { lo: given.lo || !matches!(kind.as_str(), "UP" | "UI" | "PL" | "SC" | "SI"), any: true };
        Ok(())
    }

    fn finish(mut self) -> Reading<Linear> {
        let objective = self.objective.map(|name| self.place(name)).transpose()?;
        let linear = &mut self.draft.linear;
        self.given.resize(linear.columns.len(), Given::default());
        // Between markers, a column with no bounds is binary.
        let bare = linear.columns.iter_mut().zip(&self.given).filter(|(column, given)| column.is_whole && !given.any);
        bare.for_each(|(column, _)| column.hi = 1.0);
        for (at, Line { name, kind, terms, side, range }) in self.rows.into_iter().enumerate() {
            let side = side.unwrap_or(0.0);
            if Some(at) == objective {
                terms.iter().for_each(|&(column, cost)| linear.columns[column].cost = cost);
                linear.constant = 0.0 - side;
                continue;
            }
            let (side, width) = (bound(side), range.map_or(f64::INFINITY, |range| bound(range).abs()));
            let (lo, hi) = match (kind, range) {
                (b'N', _) => continue,
                (b'E', None) => (side, side),
                (b'E', Some(..0.0)) | (b'L', _) => (decimal_sum(side, -width), side),
                _ => (side, decimal_sum(side, width)),
            };
            linear.rows.push(Row { name: name.into(), terms, lo, hi });
        }
        Ok(self.draft.finish())
    }
}

/// The far end of a range, without the rounding that floats would add to two decimals.
fn decimal_sum(side: f64, width: f64) -> f64 {
    let size = side.abs().max(width.abs());
    if !size.is_normal() {
        return if width.is_finite() { side } else { width };
    }
    let places = (14.0 - size.log10().floor()).max(0.0) as usize;
    format!("{:.places$}", side + width).parse().unwrap_or(side + width)
}
