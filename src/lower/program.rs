//! The declarations that a session has read so far, with the files that they name already loaded.

use std::path::PathBuf;
use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::workbook::Workbook;
use crate::base::budget::Budget;
use crate::base::error::{Error, Result};
use crate::base::source::{self, Name, Place, Source};
use crate::formats::{self, By, Files, Network, Sheet};
use crate::model::linear::Linear;
use crate::model::{Constant, Grid, Kind};
use crate::syntax::ast::{Change, Declaration, DeclarationKind, Function, Ident, KeyColumn, Query, Statement};

/// The deepest that imports may nest.
const MOST_IMPORTS: usize = 100;

/// The files that may be read, and the limits on reading them.
type Reader<'a> = (&'a Files, &'a Budget);

#[derive(Clone, Debug)]
pub enum Entry {
    Declared(Arc<Declaration>),
    /// With the name that `as` gave it.
    Data(Arc<Sheet>, Option<Name>, Place),
    Network(Arc<Network>, Place),
    Workbook(Arc<Workbook>, Place),
    Linear(Arc<Linear>, Place),
}

/// A matrix, and the note on what its file had besides.
type Matrix = (Constant, Option<String>);

#[derive(Clone, Debug, Default)]
pub struct Program {
    pub(super) entries: Vec<Entry>,
    /// Each `matrix(..)`, by its path and where that is written.
    pub(super) matrices: Arc<FxHashMap<(Name, u32), Matrix>>,
    /// The last function of each name. `build` refuses a name that comes twice.
    pub functions: FxHashMap<Name, Arc<Function>>,
    /// A `set` for each `--set`.
    pub(super) overrides: Vec<Arc<Declaration>>,
    /// The query that a workbook is brought in for.
    pub(super) focus: Option<Arc<Query>>,
    /// Every file that was read.
    files: Vec<PathBuf>,
}

/// A state of a program, to go back to.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Mark(usize, usize);

impl Program {
    pub fn mark(&self) -> Mark {
        Mark(self.entries.len(), self.files.len())
    }

    pub fn rewind(&mut self, Mark(entries, files): Mark) {
        self.entries.truncate(entries);
        self.files.truncate(files);
        self.functions = self.declarations().filter_map(function_in).collect();
    }

    pub fn files(&self) -> &[PathBuf] {
        &self.files
    }

    pub fn workbook(&self) -> Option<(&Workbook, &Place)> {
        self.entries
            .iter()
            .find_map(|entry| if let Entry::Workbook(own, place) = entry { Some((&**own, place)) } else { None })
    }

    /// The program for one query, if it has a workbook.
    pub(super) fn focused(&self, query: &Arc<Query>) -> Option<Program> {
        self.workbook().map(|_| {
            let mut own = self.clone();
            own.focus = Some(query.clone());
            own
        })
    }

    pub(super) fn declarations(&self) -> impl Iterator<Item = &Declaration> {
        self.entries.iter().filter_map(|entry| if let Entry::Declared(inner) = entry { Some(&**inner) } else { None })
    }

    /// Adds a `set` of one input to a number, in place of the last such `set` of it. A host may set
    /// values without end, and the program must not grow with that.
    pub fn add_value(&mut self, declaration: Arc<Declaration>) {
        fn target(declaration: &Declaration) -> Option<&str> {
            let DeclarationKind::Set(changes) = &declaration.kind else { return None };
            (declaration.place.source.name == "set").then(|| declaration.place.source.slice(changes[0].target.span))
        }
        let recent = self
            .entries
            .iter()
            .rev()
            .map_while(|entry| if let Entry::Declared(old) = entry { target(old) } else { None });
        if let Some(back) = recent.take(1000).position(|old| Some(old) == target(&declaration)) {
            self.entries.remove(self.entries.len() - 1 - back);
        }
        self.entries.push(Entry::Declared(declaration));
    }

    /// Adds a table whose columns take the place of earlier ones of their names. A key is shared between tables.
    pub fn replace_data(&mut self, sheet: Sheet, place: Place) {
        let is_new = |name: &Name| sheet.columns.iter().any(|column| column.name == *name && column.key.is_none());
        self.entries.retain_mut(|entry| match entry {
            Entry::Data(old, None, _) if old.columns.iter().any(|column| is_new(&column.name)) => {
                Arc::make_mut(old).columns.retain(|column| !is_new(&column.name));
                old.columns.iter().any(|column| column.key.is_none())
            }
            Entry::Declared(old) => match &old.kind {
                DeclarationKind::Set(changes) if old.place.source.name == "set" => {
                    !changes[0].target.as_element().is_some_and(|(name, _)| is_new(name))
                }
                _ => true,
            },
            _ => true,
        });
        self.entries.push(Entry::Data(Arc::new(sheet), None, place));
    }

    /// Takes a `set` that holds wherever its constant or input is declared.
    #[cfg(feature = "cli")]
    pub fn override_with(&mut self, declaration: Arc<Declaration>) {
        self.overrides.push(declaration);
    }

    pub(super) fn overrides(&self) -> impl DoubleEndedIterator<Item = (&Change, &Place)> {
        self.overrides.iter().flat_map(|declaration| match &declaration.kind {
            DeclarationKind::Set(changes) => changes.iter().map(|change| (change, &declaration.place)).collect(),
            _ => Vec::new(),
        })
    }

    /// Each override as NAME = VALUE.
    #[cfg(feature = "cli")]
    pub fn override_texts(&self) -> impl Iterator<Item = &str> {
        self.overrides().map(|(change, place)| place.source.slice(change.target.span.to(change.value.span)))
    }

    /// Checks that each override names a constant or an input.
    #[cfg(feature = "cli")]
    pub fn check_overrides(&self) -> Result<()> {
        let mut columns: Vec<Name> = Vec::new();
        let mut known: Vec<&str> = Vec::new();
        let mut declarations: Vec<&Declaration> = self.declarations().collect();
        while let Some(declaration) = declarations.pop() {
            match &declaration.kind {
                DeclarationKind::Const(name, _) => known.push(&name.name),
                DeclarationKind::Input(groups) => {
                    known.extend(groups.iter().flat_map(|g| &g.targets).filter_map(|t| Some(&**t.as_element()?.0)));
                }
                DeclarationKind::For(_, body) => declarations.extend(body.iter().map(|inner| &**inner)),
                _ => {}
            }
        }
        for entry in &self.entries {
            if let Entry::Data(sheet, table, _) = entry {
                columns.extend(sheet.columns.iter().map(|column| super::table::family_name(table.as_ref(), column)));
                columns.extend(table.clone());
            }
        }
        known.extend(columns.iter().map(|name| &**name));
        let is_known = |name: &str| known.contains(&name) || self.workbook().is_some_and(|own| own.0.book.knows(name));
        for (change, place) in self.overrides() {
            if let Some((name, _)) = change.target.as_element().filter(|(name, _)| !is_known(name)) {
                let hint = crate::base::phrase::did_you_mean(name, known.iter().copied())
                    .unwrap_or("`--set` changes a `const` or an `input`".into());
                let error = Error::at(change.target.span, format!("the script has no constant or input `{name}`"));
                return Err(error.with_hint(hint).within(&place.source));
            }
        }
        Ok(())
    }

    /// Adds a declaration. `script` is the file that it stands in, if any. A failure changes nothing.
    pub fn add(&mut self, declaration: &Arc<Declaration>, script: Option<&PathBuf>, files: Reader) -> Result<()> {
        let mark = self.mark();
        self.add_within(declaration, &mut script.into_iter().cloned().collect(), files)
            .inspect_err(|_| self.rewind(mark))
    }

    fn add_within(&mut self, declaration: &Arc<Declaration>, open: &mut Vec<PathBuf>, files: Reader) -> Result<()> {
        let place = &declaration.place;
        let added = match &declaration.kind {
            DeclarationKind::Import(path) => {
                self.import(path, place, open, files).map_err(|error| error.or_at(path.span))
            }
            DeclarationKind::Data { path, by, name } => {
                self.data(path, (by, name.as_ref()), place, files).map_err(|error| error.or_at(path.span))
            }
            _ => {
                self.functions.extend(function_in(declaration));
                self.read_matrices(declaration, files).map(|()| self.entries.push(Entry::Declared(declaration.clone())))
            }
        };
        added.map_err(|error| error.or_in(place))
    }

    /// Reads a file and makes something of it, within the limits.
    fn read<T: Send + 'static>(
        &mut self,
        path: &Name,
        place: &Place,
        (files, budget): Reader,
        make: impl FnOnce(&source::File) -> Result<T> + Send + 'static,
    ) -> Result<(source::File, T)> {
        let (files, path, source) = (files.clone(), path.clone(), place.source.clone());
        // Another thread has a heap of its own, whose fresh pages cost as much as a small file does.
        let is_small = files.is_small(&source.folder, &path);
        let work = move |budget: &Budget| {
            let file = files.read(&source.folder, &path)?;
            budget.afford(file.bytes_to_read())?;
            make(&file).map(|made| (file, made))
        };
        let (file, made) = if is_small { work(budget) } else { budget.wait_for(work) }?;
        self.files.push(file.identity.clone());
        Ok((file, made))
    }

    fn data(
        &mut self,
        path: &Ident,
        (by, name): (&[KeyColumn], Option<&Ident>),
        place: &Place,
        files: Reader,
    ) -> Result<()> {
        let key = |key: &KeyColumn| match key {
            KeyColumn::Named(column) => By::Name(column.name.clone()),
            KeyColumn::At(place) => By::Place(*place),
        };
        let by: Vec<By> = by.iter().map(key).collect();
        let (_, sheet) = self.read(&path.name, place, files, move |file| formats::read_sheet(file, &by))?;
        self.entries.push(Entry::Data(Arc::new(sheet), name.map(|name| name.name.clone()), place.clone()));
        Ok(())
    }

    fn import_workbook(&mut self, path: &Ident, place: &Place, files: Reader) -> Result<()> {
        let budget = files.1.clone();
        let (file, book) =
            self.read(&path.name, place, files, move |file| formats::workbook::read_workbook(file, &budget))?;
        match self.workbook() {
            None => self.entries.push(Entry::Workbook(Workbook::new(book).into(), place.clone())),
            Some(_) if self.files[..self.files.len() - 1].contains(&file.identity) => {}
            Some((other, _)) => {
                return Err(Error::new(format!(
                    "a model has one workbook, and \"{}\" is imported already",
                    other.book.path
                ))
                .with_hint("read the values of this one with `data`"));
            }
        }
        Ok(())
    }

    fn import(&mut self, path: &Ident, place: &Place, open: &mut Vec<PathBuf>, files: Reader) -> Result<()> {
        if formats::workbook::is_workbook(&path.name) {
            return self.import_workbook(path, place, files);
        }
        let read = |file: &source::File| Ok((formats::read_network(file)?, formats::read_linear(file)?));
        let (file, (network, linear)) = self.read(&path.name, place, files, read)?;
        if open.contains(&file.identity) {
            return Err(Error::new(format!("importing \"{}\" makes a cycle of imports", path.name))
                .with_hint("move what the files share into one that imports neither"));
        }
        if self.files[..self.files.len() - 1].contains(&file.identity) {
            return Ok(());
        }
        if let Some(linear) = linear {
            self.entries.push(Entry::Linear(Arc::new(linear), place.clone()));
            return Ok(());
        }
        if let Some(network) = network {
            self.entries.push(Entry::Network(Arc::new(network), place.clone()));
            return Ok(());
        }
        if open.len() > MOST_IMPORTS {
            return Err(
                Error::new("imports are nested past the limit of 100 files").with_hint("import them side by side")
            );
        }
        let source = Source::new(&file.name, &file.text()?, file.folder());
        open.push(file.identity);
        for statement in crate::syntax::parse_within(&source, files.1)? {
            if let Statement::Declare(declaration) = statement {
                self.add_within(&declaration, open, files)?;
            }
        }
        open.pop();
        Ok(())
    }

    fn read_matrices(&mut self, declaration: &Declaration, files: Reader) -> Result<()> {
        for Ident { name: path, span } in declaration.paths() {
            let matrix = self.read(&path, &declaration.place, files, formats::read_matrix);
            let (_, (entries, width, note)) = matrix.map_err(|error| error.or_at(span))?;
            let shape = vec![entries.len() / width, width];
            let grid = Grid::new(entries.into(), shape, Kind::Number);
            Arc::make_mut(&mut self.matrices).insert((path, span.start), (Constant::Grid(grid), note));
        }
        Ok(())
    }
}

fn function_in(declaration: &Declaration) -> Option<(Name, Arc<Function>)> {
    let DeclarationKind::Function(function) = &declaration.kind else { return None };
    Some((function.name.name.clone(), function.clone()))
}
