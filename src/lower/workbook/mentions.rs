//! Finds the cells that a program and a query read, and those that they change.

use rustc_hash::{FxHashMap, FxHashSet};

use crate::base::Verb;
use crate::base::error::{Error, Result};
use crate::base::phrase;
use crate::base::source::{Name, Place};
use crate::formats::workbook::{Address, Area, Book, Trace, Value};
use crate::lower::Program;
use crate::syntax::ast::{Change, Clause, Comparison, DeclarationKind, Expr, ExprKind, How, Item, Operator, Query};

/// A larger range stands for its filled cells alone.
const MOST_BLANKS: usize = 10_000;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Target {
    At(Address),
    /// A defined name that is no plain reference, with the sheet that it is seen from.
    Named(Name, u32),
}

/// How a cell is changed. Of two ways, the later one counts.
#[derive(Clone, Copy, PartialEq, PartialOrd, Default)]
pub enum Use {
    #[default]
    Read,
    /// By `set`, to a value that is known beforehand.
    Set,
    /// By the query, to such a value.
    Given,
    Swept,
    Varied,
}

pub struct Mention {
    pub target: Target,
    /// The name of its column.
    pub name: Name,
    pub how: Use,
    /// Whether there is no answer anyway where it is an error value.
    pub is_needed: bool,
    /// The constant that it was last given.
    pub literal: Option<Value>,
    /// The texts that it may be given.
    pub texts: Vec<Name>,
}

#[derive(Default)]
pub struct Mentions {
    pub cells: Vec<Mention>,
    /// Each spelling, with its places in `cells` and whether it is a range.
    pub names: FxHashMap<Name, Result<(Vec<usize>, bool)>>,
    /// Whatever may be a label.
    pub texts: Vec<Name>,
    /// The cells of a query with no list.
    pub listed: Vec<usize>,
}

impl Mentions {
    /// Each cell, with its marks if it is changed.
    pub fn key(&self) -> Vec<(Target, u8)> {
        let marks = |how| match how {
            Use::Read => 0,
            Use::Set => Trace::ROOT,
            _ => Trace::ROOT | Trace::CHANGED,
        };
        self.cells.iter().map(|own| (own.target.clone(), marks(own.how))).collect()
    }

    /// Lets these cells take other values from one run to the next, along with those that are only given one.
    pub fn add_inputs(&mut self, book: &Book, inputs: Vec<Address>) {
        let mut inputs: FxHashSet<Address> = inputs.into_iter().collect();
        for own in &mut self.cells {
            let is_input = matches!(own.target, Target::At(at) if inputs.remove(&at));
            if is_input || matches!((own.how, &own.literal), (Use::Set | Use::Given, Some(Value::Number(_)))) {
                own.how = Use::Swept;
            }
        }
        let mut inputs: Vec<Address> = inputs.into_iter().collect();
        inputs.sort();
        self.cells
            .extend(inputs.into_iter().map(|at| Mention::new(Target::At(at), book.address(at).into(), Use::Swept)));
    }
}

impl Mention {
    fn new(target: Target, name: Name, how: Use) -> Mention {
        Mention { target, name, how, is_needed: false, literal: None, texts: Vec::new() }
    }
}

/// Whether the query asks what each input cell does, so that all of them must be inputs of the model.
pub fn takes_every_input(query: &Query) -> bool {
    query.inquiry == Some(crate::base::Inquiry::Sensitivity) && query.verb != Verb::Summary
}

struct Scanner<'a> {
    book: &'a Book,
    is_declared: &'a dyn Fn(&str) -> bool,
    defined: FxHashMap<&'a str, Vec<Option<u32>>>,
    places: FxHashMap<Target, usize>,
    found: Mentions,
}

pub fn scan(book: &Book, program: &Program, is_declared: &dyn Fn(&str) -> bool) -> Result<Mentions> {
    let mut scanner = Scanner {
        book,
        is_declared,
        defined: FxHashMap::default(),
        places: FxHashMap::default(),
        found: Mentions::default(),
    };
    book.defined_names().for_each(|(sheet, name)| scanner.defined.entry(name).or_default().push(sheet));
    if let Some(query) = &program.focus
        && query.items.is_empty()
        && matches!(query.verb, Verb::Solve | Verb::Sample | Verb::Summary)
    {
        let cells = book.calculated().into_iter().map(|index| Target::At(book.cells[index as usize].at));
        scanner.found.listed = cells.map(|target| scanner.place(target, None)).collect();
    }
    program.overrides().for_each(|(change, _)| scanner.change(change, Use::Set));
    let mut waiting: Vec<_> = program.declarations().collect();
    waiting.iter().for_each(|declaration| declaration.walk(|expr| scanner.note(expr)));
    waiting.reverse();
    while let Some(declaration) = waiting.pop() {
        match &declaration.kind {
            DeclarationKind::Set(changes) => changes.iter().for_each(|change| scanner.change(change, Use::Set)),
            DeclarationKind::For(_, body) => waiting.extend(body.iter().rev().map(|inner| &**inner)),
            DeclarationKind::Equation(left, _) | DeclarationKind::Draw(left, _) => {
                scanner.refuse(left, &declaration.place)?
            }
            DeclarationKind::Input(groups) | DeclarationKind::Var(groups) => {
                groups
                    .iter()
                    .flat_map(|group| &group.targets)
                    .try_for_each(|own| scanner.refuse(own, &declaration.place))?;
            }
            _ => {}
        }
    }
    program.focus.iter().for_each(|query| scanner.query(query));
    Ok(scanner.found)
}

fn each_part<'a>(expr: &'a Expr, mut goes_on: impl FnMut(&'a Expr) -> bool) {
    let mut waiting = vec![expr];
    while let Some(expr) = waiting.pop() {
        if goes_on(expr) {
            expr.kind.parts(|part| waiting.push(part));
        }
    }
}

impl Scanner<'_> {
    fn query(&mut self, query: &Query) {
        query.each_expression(|expr| each_part(expr, |part| (self.note(part), true).1));
        // A random `base` needs a twin of the very same model.
        let has_twin = query.place.text().contains("base(") && query.verb != Verb::Solve;
        let seeks = matches!(query.verb, Verb::Goal | Verb::Minimize | Verb::Maximize);
        if seeks || (query.verb == Verb::Bounds && query.items.len() == 1) {
            query.items.iter().for_each(|item| self.need(&item.expr));
        }
        query.items.iter().filter(|_| query.verb == Verb::Fit).for_each(|item| self.free(item));
        query.sweeps.iter().for_each(|(target, set)| self.mark(target, Use::Swept, Some(set)));
        for (_, clause) in &query.clauses {
            match clause {
                Clause::With(all) => {
                    all.iter().for_each(|own| self.change(own, if has_twin { Use::Varied } else { Use::Given }))
                }
                Clause::Via(items) => items.iter().for_each(|item| self.free(item)),
                Clause::Given(items) if seeks => items.iter().for_each(|item| self.need(&item.expr)),
                _ => {}
            }
        }
    }

    fn free(&mut self, item: &Item) {
        match &item.expr.kind {
            ExprKind::Compare(target, rest) if let [(Comparison::In, domain)] = &rest[..] => {
                self.mark(target, Use::Varied, Some(domain))
            }
            _ => self.mark(&item.expr, Use::Varied, None),
        }
    }

    fn change(&mut self, change: &Change, if_known: Use) {
        let mut is_known = change.how == How::Equal && change.target.as_name().is_some();
        each_part(&change.value, |part| {
            self.note(part);
            is_known &= part.as_name().is_none_or(|name| change.target.as_name() == Some(name));
            true
        });
        self.mark(&change.target, if is_known { if_known } else { Use::Varied }, Some(&change.value));
    }

    fn mark(&mut self, target: &Expr, how: Use, value: Option<&Expr>) {
        let Some((name, _)) = target.as_element() else { return };
        let literal = value.and_then(|value| match &value.kind {
            ExprKind::Number(x) => Some(Value::Number(*x)),
            ExprKind::Bool(truth) => Some(Value::Bool(*truth)),
            ExprKind::Text(text) => Some(Value::Text(text.clone())),
            _ => None,
        });
        let texts = value.map(texts_in).unwrap_or_default();
        for place in self.places_of(name) {
            let own = &mut self.found.cells[place];
            (own.how, own.literal) = (if how > own.how { how } else { own.how }, literal.clone());
            own.texts.extend(texts.iter().cloned());
        }
    }

    /// Marks the cells without whose values an expression has none.
    fn need(&mut self, expr: &Expr) {
        each_part(expr, |part| match &part.kind {
            ExprKind::Name(name) => {
                self.places_of(name).into_iter().for_each(|place| self.found.cells[place].is_needed = true);
                false
            }
            ExprKind::Chain(_, rest) => !matches!(rest[0].0, Operator::And | Operator::Or),
            ExprKind::Call(name, _) => matches!(&*name.name, "sum" | "abs" | "min" | "max"),
            kind => matches!(kind, ExprKind::Negate(_) | ExprKind::Compare(..)),
        });
    }

    fn refuse(&self, target: &Expr, place: &Place) -> Result<()> {
        match target.as_element() {
            Some((name, _)) if self.book.locate(name).is_some() || self.defined.contains_key(&**name) => {
                Err(Error::at(target.span, format!("`{name}` is already in \"{}\"", self.book.path))
                    .with_hint(format!("change it from here on with `set {name} = ..` or `set {name} ~ ..`, or for one query with `with`"))
                    .or_in(place))
            }
            _ => Ok(()),
        }
    }

    fn note(&mut self, expr: &Expr) {
        match &expr.kind {
            ExprKind::Name(name) => drop(self.places_of(name)),
            ExprKind::Text(_) | ExprKind::Set(_) | ExprKind::Table(_) => self.found.texts.extend(texts_in(expr)),
            _ => {}
        }
    }

    fn places_of(&mut self, name: &Name) -> Vec<usize> {
        if !self.found.names.contains_key(name) {
            let Some(found) = (!(self.is_declared)(name)).then(|| self.resolve(name)).flatten() else {
                return Vec::new();
            };
            self.found.names.insert(name.clone(), found);
        }
        self.found.names[name].as_ref().map_or(Vec::new(), |found| found.0.clone())
    }

    /// There is nothing for a name that is not the workbook's.
    fn resolve(&mut self, name: &Name) -> Option<Result<(Vec<usize>, bool)>> {
        let (book, sheets) = (self.book, self.book.own_sheets().count());
        let (sheet, area) = match (book.locate(name), self.defined.get(&**name).map(Vec::as_slice)) {
            (Some(located), _) => located,
            (_, Some(scopes)) if scopes.contains(&None) => (u32::MAX, Err(&**name)),
            (_, Some(&[Some(sheet)])) => (sheet, Err(&**name)),
            (_, Some(&[Some(sheet), ..])) => return Some(Err(which_sheet(book, name, sheet))),
            _ if name.contains('!') => {
                let known: Vec<String> = book.own_sheets().map(|own| book.quoted(own.0)).collect();
                let sheet = name.rsplit_once('!').map_or("", |parts| parts.0);
                let hint = phrase::did_you_mean(sheet, known.iter().map(String::as_str));
                let error = Error::new(format!("\"{}\" has no sheet {sheet}", book.path));
                return Some(Err(error.with_hint(hint.unwrap_or(format!("it has {}", phrase::list(&known))))));
            }
            _ if name.contains(char::is_lowercase) => return None,
            _ if sheets == 1 => (0, Ok(Area::parse(0, name)?)),
            _ => return Area::parse(0, name).map(|_| Err(which_sheet(book, name, 0))),
        };
        let (area, title) = match area {
            Ok(area) => (area, None),
            Err(word) => match book.named_area(word, Some(sheet)) {
                Some(area) => (area, Some(name)),
                None if book.is_defined(word, sheet) => {
                    return Some(Ok((
                        vec![
                            self.place(
                                Target::Named(word.into(), if sheet == u32::MAX { 0 } else { sheet }),
                                Some(name),
                            ),
                        ],
                        false,
                    )));
                }
                None => {
                    let hint = phrase::did_you_mean(word, self.defined.keys().copied());
                    let error = Error::new(format!("`{word}` is no cell, and no name that the workbook defines"));
                    return Some(Err(error
                        .with_hint(hint.unwrap_or("write a cell as `Plan!B4`, and a range as `Plan!B2:B9`".into()))));
                }
            },
        };
        let addresses: Vec<Address> = match area.size() > MOST_BLANKS {
            true => book.filled(area).into_iter().map(|index| book.cells[index as usize].at).collect(),
            false => area.addresses().collect(),
        };
        let title = title.filter(|_| area.size() == 1);
        Some(Ok((addresses.into_iter().map(|at| self.place(Target::At(at), title)).collect(), area.size() > 1)))
    }

    /// A cell's column has the name by which it was first mentioned.
    fn place(&mut self, target: Target, name: Option<&Name>) -> usize {
        *self.places.entry(target).or_insert_with_key(|target| {
            let name = name.cloned().unwrap_or_else(|| match target {
                Target::At(at) => self.book.address(*at).into(),
                Target::Named(name, _) => name.clone(),
            });
            self.found.cells.push(Mention::new(target.clone(), name, Use::Read));
            self.found.cells.len() - 1
        })
    }
}

fn which_sheet(book: &Book, name: &str, sheet: u32) -> Error {
    Error::new(format!("`{name}` may be on any of several sheets"))
        .with_hint(format!("name one, as in `{}!{name}`", book.quoted(sheet)))
}

/// The texts in an expression, and the names that stand where labels may.
fn texts_in(expr: &Expr) -> Vec<Name> {
    let (mut texts, mut seen) = (Vec::new(), FxHashSet::default());
    each_part(expr, |part| {
        match &part.kind {
            ExprKind::Text(text) => texts.push(text.clone()),
            ExprKind::Set(members) => texts.extend(members.iter().filter_map(Expr::as_name).cloned()),
            ExprKind::Table(entries) => texts.extend(entries.iter().filter_map(|entry| entry.0.as_name()).cloned()),
            _ => {}
        }
        true
    });
    texts.retain(|text| seen.insert(text.clone()));
    texts
}
