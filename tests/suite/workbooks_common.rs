//! Workbooks that the tests write for themselves.

use rust_xlsxwriter::{Formula, Workbook};
use suppose::{Answer, Session};

use crate::common;

/// The row and the column of a cell such as `B4`.
pub fn place(cell: &str) -> (u32, u16) {
    (cell[1..].parse::<u32>().unwrap() - 1, u16::from(cell.as_bytes()[0] - b'A'))
}

/// Each line is a cell such as `Plan!B4` and its content, or a name and what it refers to. A cell with no sheet is on
/// `S`. A formula may end in ` -> ` and its stored value. One in braces fills a range, and one after `#` spills.
pub fn book(lines: &str) -> Vec<u8> {
    let mut book = Workbook::new();
    for (target, content) in lines.lines().filter_map(|line| line.trim().split_once(' ')) {
        if let Some(name) = target.strip_suffix(':') {
            book.define_name(name, content).unwrap();
            continue;
        }
        let (name, cell) = target.split_once('!').map_or(("S".into(), target), |own| (own.0.replace('_', " "), own.1));
        if book.worksheet_from_name(&name).is_err() {
            book.add_worksheet().set_name(&name).unwrap();
        }
        let sheet = book.worksheet_from_name(&name).unwrap();
        let (first, last) = cell.split_once(':').unwrap_or((cell, cell));
        let ((row, column), (bottom, right)) = (place(first), place(last));
        let (text, stored) = content.split_once(" -> ").unwrap_or((content, ""));
        match text.chars().next().unwrap() {
            '=' => sheet.write_formula(row, column, Formula::new(text).set_result(stored)),
            '{' => sheet.write_array_formula(row, column, bottom, right, text),
            '#' => sheet.write_dynamic_formula(row, column, &text[1..]),
            _ if let Ok(x) = text.parse::<f64>() => sheet.write_number(row, column, x),
            _ if let Ok(truth) = text.parse() => sheet.write_boolean(row, column, truth),
            _ => sheet.write_string(row, column, text),
        }
        .unwrap();
    }
    book.save_to_buffer().unwrap()
}

pub struct Opened {
    pub session: Session,
    pub folder: tempfile::TempDir,
}

impl Opened {
    pub fn of(bytes: &[u8]) -> Opened {
        let folder = common::folder(&[("book.xlsx", bytes)]);
        let mut session = common::session_in(folder.path());
        session.run("import \"book.xlsx\"").unwrap();
        Opened { session, folder }
    }

    pub fn new(lines: &str) -> Opened {
        Opened::of(&book(lines))
    }

    pub fn ask(&mut self, script: &str) -> Answer {
        self.session.run(script).unwrap_or_else(|error| panic!("{}", error.report())).pop().unwrap()
    }

    /// The first row as people see it.
    pub fn cells(&mut self, script: &str) -> String {
        common::cells(&self.ask(script))
    }

    pub fn error(&mut self, script: &str) -> String {
        self.session.run(script).unwrap_err().message().to_owned()
    }
}
