//! Networks of finite variables, as other tools store them.

mod bif;
mod scanner;
mod uai;

use std::sync::Arc;

use scanner::Scanner;

use crate::base::error::{Error, Result};
use crate::base::source::{File, Name};

#[derive(Debug)]
pub enum Variables {
    /// Each name, with the labels of its states.
    Named(Vec<(Name, Vec<Name>)>),
    /// How many values each of `x[0]`, `x[1]`, .. has.
    Numbered(Vec<usize>),
    /// A file of evidence about numbered variables.
    None,
}

#[derive(Debug)]
pub struct Factor {
    /// Distinct variables, by their numbers.
    pub scope: Vec<usize>,
    /// The last variable changes fastest.
    pub weights: Arc<[f64]>,
    /// Whether this is the distribution of the last variable given the others.
    pub defines: bool,
}

#[derive(Debug)]
pub struct Network {
    pub variables: Variables,
    pub factors: Vec<Factor>,
    /// Variables and their values.
    pub evidence: Vec<(usize, usize)>,
}

/// Reads a file, unless its name says that it is a script.
pub fn read_network(file: &File) -> Result<Option<Network>> {
    let read =
        |reader: fn(&mut Scanner) -> Result<Network>| reader(&mut Scanner::new(&file.name, &file.text()?)).map(Some);
    match file.extension().as_str() {
        "bif" => read(bif::read),
        "uai" => read(uai::read),
        "evid" => read(uai::read_evidence),
        "csv" | "tsv" => Err(Error::new(format!("\"{}\" is a table", file.name)).with_hint("read it with `data`")),
        _ => Ok(None),
    }
}
