//! The Bayesian Interchange Format, as bnlearn, pgmpy, pyAgrum and JavaBayes write it.

use petgraph::graph::{DiGraph, NodeIndex};
use rustc_hash::FxHashMap;

use super::{Factor, Network, Scanner, Variables};
use crate::base::error::Result;
use crate::base::phrase;

/// How far a row's sum may be from 1. Rounded rows are used as they are written.
const SLACK: f64 = 0.05;

struct Variable<'a> {
    name: &'a str,
    states: FxHashMap<&'a str, usize>,
    /// Where it is declared, and then where its distribution is.
    start: usize,
    is_defined: bool,
}

struct Reader<'s, 'a> {
    scanner: &'s mut Scanner<'a>,
    variables: Vec<Variable<'a>>,
    numbers: FxHashMap<&'a str, usize>,
}

pub fn read(scanner: &mut Scanner) -> Result<Network> {
    let (mut reader, mut factors) =
        (Reader { scanner, variables: Vec::new(), numbers: FxHashMap::default() }, Vec::new());
    loop {
        let word = reader.scanner.token();
        match &*word.to_ascii_lowercase() {
            "" if !reader.variables.is_empty() => break,
            "" => return Err(reader.scanner.unexpected("`variable`", word)),
            ";" => {}
            keyword if !reader.opens_block(keyword) => reader.skip_text()?,
            "network" => reader.list("{").and_then(|_| reader.skip_to("}"))?,
            "variable" => reader.variable()?,
            "probability" => factors.push(reader.distribution()?),
            _ => return Err(reader.scanner.unexpected("`variable` or `probability`", word)),
        }
    }
    reader.check(&factors)?;
    let named = |variable: Variable| {
        let mut states: Vec<(&str, usize)> = variable.states.into_iter().collect();
        states.sort_unstable_by_key(|state| state.1);
        (variable.name.into(), states.into_iter().map(|state| state.0.into()).collect())
    };
    Ok(Network {
        variables: Variables::Named(reader.variables.into_iter().map(named).collect()),
        factors,
        evidence: Vec::new(),
    })
}

fn unquoted(text: &str) -> &str {
    text.strip_prefix('"').and_then(|inside| inside.strip_suffix('"')).unwrap_or(text)
}

impl<'a> Reader<'_, 'a> {
    /// Whether the last token, which is this in lower case, starts a block and not a line of prose.
    fn opens_block(&self, keyword: &str) -> bool {
        let rest = self.scanner.rest();
        let (line, below) = rest.split_at(rest.find(['\n', '\r']).unwrap_or(rest.len()));
        match keyword {
            "probability" => rest.trim_start().starts_with(['(', '/']),
            "network" | "variable" => {
                line.contains('{') || line.split_whitespace().count() <= 1 || below.trim_start().starts_with('{')
            }
            _ => false,
        }
    }

    /// The format ignores text between blocks. A line with a brace is rather a block that is damaged.
    fn skip_text(&mut self) -> Result<()> {
        let start = self.scanner.start;
        self.scanner.skip_line();
        if self.scanner.since(start).contains(['{', '}']) && !self.scanner.since(start).starts_with(['#', '%']) {
            self.scanner.back();
            let word = self.scanner.token();
            return Err(self.scanner.unexpected("`variable` or `probability`", word));
        }
        Ok(())
    }

    fn skip_to(&mut self, end: &str) -> Result<()> {
        loop {
            match self.scanner.token() {
                "" => return Err(self.scanner.unexpected(&format!("`{end}`"), "")),
                token if token == end => return Ok(()),
                _ => {}
            }
        }
    }

    /// Names up to a closing mark, in two readings: between blanks, and between commas. A name may hold
    /// blanks or brackets only in the second.
    fn list(&mut self, end: &str) -> Result<[Vec<&'a str>; 2]> {
        let (mut words, mut phrases, mut start, mut depth) = (Vec::new(), Vec::<&str>::new(), None, 0u32);
        loop {
            match self.scanner.token() {
                token if token == end && (depth == 0 || end != ")") => return Ok([words, phrases]),
                token @ ("" | "{" | "}" | ";") => return Err(self.scanner.unexpected(&format!("`{end}`"), token)),
                "," | "|" if depth == 0 => start = None,
                token => {
                    depth = match token {
                        "(" | "[" => depth + 1,
                        ")" | "]" => depth.saturating_sub(1),
                        _ => depth,
                    };
                    if start.is_some() {
                        phrases.pop();
                    }
                    phrases.push(unquoted(self.scanner.since(*start.get_or_insert(self.scanner.start))));
                    words.push(unquoted(token));
                }
            }
        }
    }

    fn counted(&mut self, end: &str, count: usize, noun: &str) -> Result<Vec<&'a str>> {
        match self.list(end)? {
            [_, list] | [list, _] if list.len() == count => Ok(list),
            [words, phrases] => {
                let found = if phrases.len() > 1 { phrases.len() } else { words.len() };
                Err(self.scanner.fault(format!("expected {}, and found {found}", phrase::count(count, noun))))
            }
        }
    }

    fn variable(&mut self) -> Result<()> {
        let start = self.scanner.start;
        let (name, mut states) = (self.counted("{", 1, "name")?[0], FxHashMap::default());
        if self.numbers.insert(name, self.variables.len()).is_some() {
            return Err(self.scanner.fault(format!("`{name}` is declared twice")));
        }
        loop {
            match self.scanner.token() {
                "property" => self.skip_to(";")?,
                "type" if states.is_empty() => {
                    self.scanner.expect("discrete").and_then(|_| self.scanner.expect("["))?;
                    let count = self.scanner.whole("the number of states")?;
                    self.scanner.expect("]").and_then(|_| self.scanner.expect("{"))?;
                    for state in self.counted("}", count, "state")? {
                        if states.insert(state, states.len()).is_some() {
                            return Err(self.scanner.fault(format!("`{name}` has the state `{state}` twice")));
                        }
                    }
                }
                ";" => {}
                "}" if !states.is_empty() => break,
                other => return Err(self.scanner.unexpected(&format!("the states of `{name}`, once"), other)),
            }
        }
        self.variables.push(Variable { name, states, start, is_defined: false });
        Ok(())
    }

    /// The parents, then the child.
    fn scope(&mut self) -> Result<Vec<usize>> {
        self.scanner.expect("(")?;
        let [words, phrases] = self.list(")")?;
        let names = if phrases.iter().all(|name| self.numbers.contains_key(name)) { phrases } else { words };
        let mut scope: Vec<usize> = Vec::new();
        for name in names {
            match self.numbers.get(name) {
                Some(variable) if !scope.contains(variable) && scope.len() < 1000 => scope.push(*variable),
                Some(_) => return Err(self.scanner.fault(format!("`{name}` is one variable too many here"))),
                None => return Err(self.scanner.fault(format!("no variable `{name}` has been declared"))),
            }
        }
        let Some(child) = scope.first().map(|&child| &mut self.variables[child]) else {
            return Err(self.scanner.unexpected("a variable", ")"));
        };
        if std::mem::replace(&mut child.is_defined, true) {
            return Err(self.scanner.fault(format!("`{}` has two distributions", child.name)));
        }
        child.start = self.scanner.start;
        scope.rotate_left(1);
        Ok(scope)
    }

    fn distribution(&mut self) -> Result<Factor> {
        let scope = self.scope()?;
        let (parents, child) = (&scope[..scope.len() - 1], scope[scope.len() - 1]);
        let (name, width) = (self.variables[child].name, self.variables[child].states.len());
        let length = self.scanner.length(scope.iter().map(|&variable| self.variables[variable].states.len()))?;
        let (mut weights, mut default, mut numbers) = (vec![f64::NAN; length], None, Vec::new());
        self.scanner.expect("{")?;
        loop {
            let rows = match self.scanner.token() {
                "}" => break,
                "property" => self.skip_to(";").map(|_| 0..0)?,
                "(" => {
                    let row = self.row(parents)?;
                    self.numbers_to_end(&mut numbers, width)?;
                    row..row + 1
                }
                "table" => self.numbers_to_end(&mut numbers, length).map(|_| 0..length / width)?,
                "default" => {
                    self.numbers_to_end(default.insert(Vec::new()), width)?;
                    self.check_sum(default.iter().flatten().sum(), name).map(|_| 0..0)?
                }
                other => return Err(self.scanner.unexpected("a row of probabilities", other)),
            };
            // In a `table`, the child varies slowest.
            for (at, row) in weights[rows.start * width..rows.end * width].chunks_mut(width).enumerate() {
                if !row[0].is_nan() {
                    return Err(self.scanner.fault(format!("this row of `{name}` is given twice")));
                }
                row.iter_mut()
                    .zip(numbers[at..].iter().step_by(rows.len()))
                    .for_each(|(weight, number)| *weight = *number);
                self.check_sum(row.iter().sum(), name)?;
            }
        }
        for row in weights.chunks_mut(width).filter(|row| row[0].is_nan()) {
            let missing = || self.scanner.fault(format!("`{name}` lacks a row for some states of its parents"));
            row.copy_from_slice(default.as_ref().ok_or_else(missing)?);
        }
        Ok(Factor { scope, weights: self.scanner.table(weights), defines: true })
    }

    fn row(&mut self, parents: &[usize]) -> Result<usize> {
        parents.iter().zip(self.counted(")", parents.len(), "state")?).try_fold(0, |row, (&parent, state)| {
            let Variable { name, states, .. } = &self.variables[parent];
            let at = states.get(state).ok_or_else(|| self.scanner.fault(format!("`{name}` has no state `{state}`")))?;
            Ok(row * states.len() + at)
        })
    }

    fn numbers_to_end(&mut self, numbers: &mut Vec<f64>, count: usize) -> Result<()> {
        numbers.clear();
        loop {
            match self.scanner.token() {
                "," => {}
                ";" if numbers.len() == count => return Ok(()),
                ";" => {
                    return Err(self.scanner.fault(format!(
                        "expected {}, and found {}",
                        phrase::count(count, "number"),
                        numbers.len()
                    )));
                }
                token => numbers.push(self.scanner.weight(token)?),
            }
        }
    }

    /// A row of zeros stands for parents' states that cannot occur.
    fn check_sum(&self, sum: f64, name: &str) -> Result<()> {
        match sum == 0.0 || (sum - 1.0).abs() <= SLACK {
            true => Ok(()),
            false => Err(self.scanner.fault(format!("a row of `{name}` sums to {}", phrase::number(sum)))),
        }
    }

    fn check(&mut self, factors: &[Factor]) -> Result<()> {
        let mut graph = DiGraph::<(), ()>::new();
        self.variables.iter().for_each(|_| _ = graph.add_node(()));
        for (child, parents) in factors.iter().filter_map(|factor| factor.scope.split_last()) {
            parents.iter().for_each(|&parent| _ = graph.add_edge(NodeIndex::new(parent), NodeIndex::new(*child), ()));
        }
        let cycle = || petgraph::algo::kosaraju_scc(&graph).into_iter().find(|component| component.len() > 1);
        let undefined = self
            .variables
            .iter()
            .find(|variable| !variable.is_defined)
            .map(|variable| (variable, "has no distribution"));
        match undefined.or_else(|| cycle().map(|cycle| (&self.variables[cycle[0].index()], "is its own ancestor"))) {
            Some((variable, fault)) => {
                self.scanner.start = variable.start;
                Err(self.scanner.fault(format!("`{}` {fault}", variable.name)))
            }
            None => Ok(()),
        }
    }
}
