//! Linear programmes in the files of other solvers: MPS, and CPLEX's LP format.

mod lp;
mod mps;
mod tokens;
mod write;

use std::fmt::Display;

use rustc_hash::FxHashMap;
pub use write::{write_lp, write_mps};

use crate::base::error::{Error, Result};
use crate::base::source::File;
use crate::model::linear::{Column, Linear, OBJECTIVE};

/// By convention, a bound this large is none.
const ENDLESS: f64 = 1e20;

/// What is wrong with a file.
struct Fault {
    line: usize,
    message: String,
    hint: &'static str,
}

type Reading<T> = std::result::Result<T, Fault>;

fn fault<T>(line: usize, message: impl Display, hint: &'static str) -> Reading<T> {
    Err(Fault { line, message: message.to_string(), hint })
}

const CUT_SHORT: &str = "the file may have been cut short; fetch it or export it again";
const NOT_LINEAR: &str = "only linear and mixed-integer programmes can be imported; write the rest as relations";

/// A word of a file, for a message.
fn quoted(word: &str) -> String {
    format!("`{}`", word.chars().take(40).collect::<String>())
}

fn bound(x: f64) -> f64 {
    if x.abs() >= ENDLESS { x * f64::INFINITY } else { x }
}

/// A programme that is being read.
#[derive(Default)]
struct Draft<'a> {
    linear: Linear,
    places: FxHashMap<&'a str, usize>,
}

impl<'a> Draft<'a> {
    /// The place of a column, which is added if it is new.
    fn column(&mut self, name: &'a str) -> usize {
        *self.places.entry(name).or_insert_with(|| {
            self.linear.columns.push(Column::new(name.into()));
            self.linear.columns.len() - 1
        })
    }

    fn finish(mut self) -> Linear {
        if let Some(&at) = self.places.get(OBJECTIVE) {
            let mut name = format!("{OBJECTIVE}_");
            while self.places.contains_key(&*name) {
                name.push('_');
            }
            self.linear.notes.push(format!("The file's column `{OBJECTIVE}` is called `{name}` here."));
            self.linear.columns[at].name = name.into();
        }
        self.linear
    }
}

/// Reads a file, if its name says that it is a linear programme.
pub fn read_linear(file: &File) -> Result<Option<Linear>> {
    let read = match file.extension().as_str() {
        "mps" => mps::read,
        "lp" => lp::read,
        _ => return Ok(None),
    };
    let text = file.text()?;
    let text = if text.contains('\n') { text } else { text.replace('\r', "\n").into() };
    read(&text).map(Some).map_err(|Fault { line, message, hint }| {
        Error::new(format!("\"{}\", line {line}: {message}", file.name)).with_hint(hint)
    })
}
