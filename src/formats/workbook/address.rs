//! Places in a workbook, and their A1 spelling. Rows and columns count from 0.

pub const ROWS: u32 = 1 << 20;
pub const COLUMNS: u32 = 1 << 14;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Address {
    pub sheet: u32,
    pub row: u32,
    pub column: u32,
}

/// A rectangle of cells, with both of its corners.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Area {
    pub sheet: u32,
    pub top: u32,
    pub left: u32,
    pub bottom: u32,
    pub right: u32,
}

impl Address {
    /// As in `B4`.
    pub fn a1(self) -> String {
        format!("{}{}", letters(self.column), self.row + 1)
    }

    pub fn area(self) -> Area {
        Area { sheet: self.sheet, top: self.row, left: self.column, bottom: self.row, right: self.column }
    }
}

impl Area {
    /// Reads `B4`, `$B$2:C9`, `B:C` or `2:9`.
    pub fn parse(sheet: u32, text: &str) -> Option<Area> {
        let (first, last) = text.split_once(':').unwrap_or((text, text));
        let area = |(top, left), (bottom, right)| {
            Address { sheet, row: top, column: left }.area().hull(Address { sheet, row: bottom, column: right }.area())
        };
        match (corner(first)?, corner(last)?) {
            ((Some(top), Some(left)), (Some(bottom), Some(right))) => Some(area((top, left), (bottom, right))),
            _ if !text.contains(':') => None,
            ((None, Some(left)), (None, Some(right))) => Some(area((0, left), (ROWS - 1, right))),
            ((Some(top), None), (Some(bottom), None)) => Some(area((top, 0), (bottom, COLUMNS - 1))),
            _ => None,
        }
    }

    pub fn a1(self) -> String {
        match self.single() {
            Some(only) => only.a1(),
            None => format!("{}:{}", self.at(0, 0).a1(), self.at(self.rows() - 1, self.columns() - 1).a1()),
        }
    }

    pub fn rows(self) -> usize {
        (self.bottom - self.top) as usize + 1
    }

    pub fn columns(self) -> usize {
        (self.right - self.left) as usize + 1
    }

    pub fn size(self) -> usize {
        self.rows().saturating_mul(self.columns())
    }

    /// Counted from the first corner.
    pub fn at(self, row: usize, column: usize) -> Address {
        Address { sheet: self.sheet, row: self.top + row as u32, column: self.left + column as u32 }
    }

    pub fn single(self) -> Option<Address> {
        (self.top == self.bottom && self.left == self.right).then(|| self.at(0, 0))
    }

    pub fn addresses(self) -> impl Iterator<Item = Address> {
        (0..self.rows()).flat_map(move |row| (0..self.columns()).map(move |column| self.at(row, column)))
    }

    pub fn contains(self, at: Address) -> bool {
        self.meet(at.area()).is_some()
    }

    pub fn hull(self, other: Area) -> Area {
        let (top, left) = (self.top.min(other.top), self.left.min(other.left));
        Area { top, left, bottom: self.bottom.max(other.bottom), right: self.right.max(other.right), ..self }
    }

    pub fn meet(self, other: Area) -> Option<Area> {
        let (top, left) = (self.top.max(other.top), self.left.max(other.left));
        let (bottom, right) = (self.bottom.min(other.bottom), self.right.min(other.right));
        (self.sheet == other.sheet && top <= bottom && left <= right).then_some(Area {
            top,
            left,
            bottom,
            right,
            ..self
        })
    }
}

pub fn letters(column: u32) -> String {
    let last = char::from(b'A' + (column % 26) as u8);
    if column < 26 { last.into() } else { format!("{}{last}", letters(column / 26 - 1)) }
}

/// The row and the column of `$B$4`, either of which may be missing.
pub fn corner(text: &str) -> Option<(Option<u32>, Option<u32>)> {
    let text = text.strip_prefix('$').unwrap_or(text);
    let (letters, digits) = text.split_at(text.bytes().take_while(u8::is_ascii_alphabetic).count());
    let digits = digits.strip_prefix('$').unwrap_or(digits);
    if letters.len() > 3 || digits.len() > 7 || !digits.bytes().all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    let column = letters.bytes().fold(0, |sum, letter| 26 * sum + u32::from(letter & 31));
    let row = digits.bytes().fold(0, |sum, digit| 10 * sum + u32::from(digit - b'0'));
    (column <= COLUMNS && row <= ROWS && (row > 0 || digits.is_empty()))
        .then_some((row.checked_sub(1), column.checked_sub(1)))
}

/// The sheet, without its quotes, and what follows the `!`.
pub fn split_sheet(text: &str) -> Option<(String, &str)> {
    let (sheet, rest) = text.rsplit_once('!')?;
    let quoted = sheet.strip_prefix('\'').and_then(|sheet| sheet.strip_suffix('\''));
    Some((quoted.map_or(sheet.to_owned(), |sheet| sheet.replace("''", "'")), rest))
}

/// A formula's text as it reads when it is filled some rows down and some columns across.
pub fn shifted(formula: &str, (rows, columns): (i32, i32)) -> String {
    let is_word = |c: char| c.is_alphanumeric() || matches!(c, '$' | '_' | '.');
    let (mut text, mut rest) = (String::new(), formula);
    while let Some(first) = rest.chars().next() {
        let length = match first {
            '"' | '\'' | '[' => rest[1..].find(if first == '[' { ']' } else { first }).map_or(rest.len(), |at| at + 2),
            _ => rest.find(|c| !is_word(c)).unwrap_or(rest.len()).max(first.len_utf8()),
        };
        let word = &rest[..length];
        rest = &rest[length..];
        let is_span = rest.starts_with(':') || text.ends_with(':');
        match corner(word).filter(|_| !rest.starts_with(['(', '!'])) {
            Some((row, column)) if is_span || (row.is_some() && column.is_some()) => {
                let is_row_fixed = word.trim_end_matches(|c: char| c.is_ascii_digit()).ends_with('$');
                text.extend(column.map(|column| match first {
                    '$' => format!("${}", letters(column)),
                    _ => letters(column.wrapping_add_signed(columns) % COLUMNS),
                }));
                text.extend(row.map(|row| match is_row_fixed {
                    true => format!("${}", row + 1),
                    false => (row.wrapping_add_signed(rows) % ROWS + 1).to_string(),
                }));
            }
            _ => text += word,
        }
    }
    text
}
