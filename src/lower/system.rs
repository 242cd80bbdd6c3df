//! Spreads loops and systems out into leaves: single declarations, each with its loops and its scope.

use std::rc::Rc;
use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};

use super::program::{Entry, Program};
use crate::base::budget::Budget;
use crate::base::error::{Cause, Error, Result};
use crate::base::phrase;
use crate::base::source::{Name, Place, Source};
use crate::model::Operation;
use crate::syntax::ast::{Binder, Declaration, DeclarationKind, Expr, Ident, System, SystemKind};

/// Systems that each use the one before twice would pass any size.
const MOST_LEAVES: usize = 10_000_000;

/// What the names in a system's body mean.
#[derive(Clone, Default)]
pub struct Scope {
    arguments: Vec<(Name, Rc<Argument>)>,
    /// The system's own constants, with their hidden names.
    constants: Vec<(Name, Name)>,
    /// Each enclosing `use .. as`, outermost first, with the names that it makes private.
    copies: Vec<Rc<(Name, FxHashSet<Name>)>>,
}

/// A system's argument, which is read where it was written.
pub struct Argument {
    pub value: Expr,
    pub scope: Scope,
    pub source: Arc<Source>,
}

pub enum Meaning<'a> {
    Global(Name),
    Argument(&'a Argument),
}

impl Scope {
    pub fn resolve(&self, name: &Name) -> Meaning<'_> {
        if let Some((_, hidden)) = self.constants.iter().rev().find(|constant| constant.0 == *name) {
            return Meaning::Global(hidden.clone());
        }
        if let Some((_, argument)) = self.arguments.iter().find(|argument| argument.0 == *name) {
            return Meaning::Argument(argument);
        }
        Meaning::Global(self.copies.iter().rev().fold(name.clone(), |name, copy| match copy.1.contains(&name) {
            true => format!("{}.{name}", copy.0).into(),
            false => name,
        }))
    }

    /// What the enclosing `use .. as` put before a name.
    pub fn prefix(&self) -> String {
        self.copies.iter().map(|copy| format!("{}.", copy.0)).collect()
    }

    /// The model's name for this one, unless it is a parameter that was given something else.
    pub fn global(&self, name: &Name) -> Option<Name> {
        match self.resolve(name) {
            Meaning::Global(name) => Some(name),
            Meaning::Argument(argument) => argument.scope.global(argument.value.as_name()?),
        }
    }
}

#[derive(Clone)]
pub struct Leaf<'p> {
    pub declaration: &'p Declaration,
    pub binders: Vec<&'p Binder>,
    pub scope: Rc<Scope>,
    /// A top-level `var` that only lends its domains to a system, or one inside an `extract`. Its
    /// variables exist only if something mentions them.
    pub ambient: bool,
    /// For a `var` that a private copy borrows: the names that it borrows.
    pub only: Option<Rc<(Name, FxHashSet<Name>)>>,
}

/// What adds instances to the model, in order.
pub enum Piece<'p> {
    Leaf(usize),
    Network(&'p Entry),
    Part { operation: Operation, variables: &'p [Expr], scope: Rc<Scope>, place: &'p Place, pieces: Vec<Piece<'p>> },
}

pub struct Expansion<'p> {
    pub leaves: Vec<Leaf<'p>>,
    systems: FxHashMap<Name, (&'p [Ident], &'p System)>,
    /// The `var` leaves of the top level.
    variables: Vec<Leaf<'p>>,
    /// The names that are not variables, which a private copy shares.
    shared: FxHashSet<Name>,
    open: Vec<Name>,
    extracting: usize,
    budget: &'p Budget,
}

impl<'p> Expansion<'p> {
    pub fn new(program: &'p Program, budget: &'p Budget) -> Result<Expansion<'p>> {
        let (systems, shared) = Default::default();
        let mut this = Expansion {
            leaves: Vec::new(),
            systems,
            variables: Vec::new(),
            shared,
            open: Vec::new(),
            extracting: 0,
            budget,
        };
        for declaration in program.declarations() {
            if let DeclarationKind::System(name, parameters, system) = &declaration.kind
                && this.systems.insert(name.name.clone(), (parameters, system)).is_some()
            {
                let error = Error::at(name.span, format!("the system `{}` is declared twice", name.name));
                return Err(error.with_hint("give this one another name").within(&declaration.place.source));
            }
        }
        let uses = |declaration: &Declaration| matches!(declaration.kind, DeclarationKind::Use(..));
        if !this.systems.is_empty() || program.declarations().any(uses) {
            for declaration in program.declarations().filter(|declaration| !uses(declaration)) {
                this.declaration(declaration, &[], &Rc::default(), &mut Vec::new())?;
            }
            for leaf in std::mem::take(&mut this.leaves) {
                match &leaf.declaration.kind {
                    DeclarationKind::Var(_) => this.variables.push(leaf),
                    DeclarationKind::Const(..) | DeclarationKind::Input(_) => this.shared.extend(leaf.declared()),
                    _ => {}
                }
            }
        }
        Ok(this)
    }

    pub fn declaration(
        &mut self,
        declaration: &'p Declaration,
        binders: &[&'p Binder],
        scope: &Rc<Scope>,
        pieces: &mut Vec<Piece<'p>>,
    ) -> Result<()> {
        stacker::maybe_grow(64 << 10, 1 << 20, || match &declaration.kind {
            DeclarationKind::For(own, body) => {
                let binders: Vec<&Binder> = binders.iter().copied().chain(own).collect();
                body.iter().try_for_each(|inner| self.declaration(inner, &binders, scope, pieces))
            }
            DeclarationKind::Use(system, None) => self.system(system, scope, pieces),
            DeclarationKind::Use(system, Some(name)) => self.private_copy(system, name, scope, pieces),
            DeclarationKind::System(..) | DeclarationKind::Function(_) | DeclarationKind::Unknown(_) => Ok(()),
            _ if self.leaves.len() > MOST_LEAVES => {
                Err(Error::new("the systems spread out past the limit of 10 million statements")
                    .with_hint("use a loop in place of systems that nest")
                    .or_in(&declaration.place))
            }
            _ => {
                pieces.push(Piece::Leaf(self.leaves.len()));
                let (binders, scope, ambient) = (binders.to_vec(), scope.clone(), self.extracting > 0);
                self.leaves.push(Leaf { declaration, binders, scope, ambient, only: None });
                Ok(())
            }
        })
    }

    pub fn system(&mut self, system: &'p System, scope: &Rc<Scope>, pieces: &mut Vec<Piece<'p>>) -> Result<()> {
        let (operation, variables, inner) = match &system.kind {
            SystemKind::Named(name, arguments) => {
                return self.named(name, arguments, system, scope, pieces).map_err(|error| error.or_in(&system.place));
            }
            SystemKind::Block(body) => {
                let mut scope = Scope::clone(scope);
                for inner in body {
                    if let DeclarationKind::Const(name, _) = &inner.kind {
                        scope
                            .constants
                            .push((name.name.clone(), format!("{} ({})", name.name, self.leaves.len()).into()));
                    }
                }
                let scope = Rc::new(scope);
                return body.iter().try_for_each(|inner| self.declaration(inner, &[], &scope, pieces));
            }
            SystemKind::Compose(all) => return all.iter().try_for_each(|system| self.system(system, scope, pieces)),
            SystemKind::Extract(variables, inner) => (Operation::Extract, &variables[..], inner),
            SystemKind::Given(variables, inner) => (Operation::Given, &variables[..], inner),
            SystemKind::Flat(inner) => (Operation::Flat, &[][..], inner),
        };
        let (hides, mut own) = (usize::from(operation == Operation::Extract), Vec::new());
        self.extracting += hides;
        stacker::maybe_grow(64 << 10, 1 << 20, || self.system(inner, scope, &mut own))?;
        self.extracting -= hides;
        pieces.push(Piece::Part { operation, variables, scope: scope.clone(), place: &system.place, pieces: own });
        Ok(())
    }

    fn named(
        &mut self,
        name: &Ident,
        arguments: &[Expr],
        call: &System,
        scope: &Scope,
        pieces: &mut Vec<Piece<'p>>,
    ) -> Result<()> {
        self.budget.check()?;
        self.budget.afford(200.0 * self.leaves.len() as f64)?;
        let word = &name.name;
        let Some(&(parameters, body)) = self.systems.get(word) else {
            let hint = phrase::did_you_mean(word, self.systems.keys().map(|name| &**name));
            return Err(Error::at(name.span, format!("there is no system `{word}`"))
                .caused_by(if hint.is_some() { Cause::Misspelt } else { Cause::Absent })
                .with_hint(hint.unwrap_or_else(|| format!("declare it, as in `system {word} {{ .. }}`")))
                .for_want_of(word));
        };
        if self.open.contains(word) {
            return Err(Error::at(name.span, format!("the system `{word}` uses itself, and recursion is not allowed"))
                .with_hint("repeat declarations with a loop"));
        }
        if parameters.len() != arguments.len() {
            let (wanted, given) = (phrase::count(parameters.len(), "argument"), arguments.len());
            let names: Vec<&str> = parameters.iter().map(|parameter| &*parameter.name).collect();
            return Err(Error::new(format!("`{word}` takes {wanted}, and this gives {given}"))
                .with_hint(format!("write `{word}({})`", names.join(", "))));
        }
        let bind = |(parameter, value): (&Ident, &Expr)| {
            let argument = Argument { value: value.clone(), scope: scope.clone(), source: call.place.source.clone() };
            (parameter.name.clone(), Rc::new(argument))
        };
        let arguments = parameters.iter().zip(arguments).map(bind).collect();
        let inner = Rc::new(Scope { arguments, constants: Vec::new(), copies: scope.copies.clone() });
        self.open.push(word.clone());
        stacker::maybe_grow(64 << 10, 1 << 20, || self.system(body, &inner, pieces))?;
        self.open.pop();
        Ok(())
    }

    fn private_copy(
        &mut self,
        system: &'p System,
        name: &Ident,
        scope: &Scope,
        pieces: &mut Vec<Piece<'p>>,
    ) -> Result<()> {
        // A first expansion finds the system's variables.
        let (start, plain) = (self.leaves.len(), Rc::new(Scope { copies: Vec::new(), ..scope.clone() }));
        self.system(system, &plain, &mut Vec::new())?;
        let lent: FxHashSet<Name> = self.variables.iter().flat_map(Leaf::declared).collect();
        let mut private = FxHashSet::default();
        for leaf in self.leaves.drain(start..) {
            if !matches!(leaf.declaration.kind, DeclarationKind::Const(..)) {
                private.extend(leaf.declared().into_iter().filter(|name| !self.shared.contains(name)));
            }
            leaf.declaration.walk(|expr| {
                if let Some(Meaning::Global(name)) = expr.as_name().map(|name| leaf.scope.resolve(name)) {
                    private.extend(lent.get(&name).cloned());
                }
            });
        }
        let (copy, mut inner) = (Rc::new((name.name.clone(), private)), scope.clone());
        inner.copies.push(copy.clone());
        let borrowed = Rc::new(Scope { copies: inner.copies.clone(), ..Scope::default() });
        for leaf in &self.variables {
            self.leaves.push(Leaf { scope: borrowed.clone(), ambient: true, only: Some(copy.clone()), ..leaf.clone() });
        }
        self.system(system, &Rc::new(inner), pieces)
    }
}

impl<'p> Leaf<'p> {
    /// The names and elements that the leaf declares.
    pub fn targets(&self) -> Vec<&'p Expr> {
        let all = match &self.declaration.kind {
            DeclarationKind::Input(groups) | DeclarationKind::Var(groups) | DeclarationKind::State(groups) => {
                groups.iter().flat_map(|g| &g.targets).collect()
            }
            DeclarationKind::Equation(left, _) | DeclarationKind::Draw(left, _) => vec![left],
            _ => Vec::new(),
        };
        let is_looped =
            |name: &Name| self.binders.iter().flat_map(|binder| binder.variables()).any(|own| own.name == *name);
        let wanted = |name: &Name| !is_looped(name) && self.only.as_ref().is_none_or(|only| only.1.contains(name));
        all.into_iter().filter(|target| target.as_element().is_some_and(|(name, _)| wanted(name))).collect()
    }

    /// The model's name for one of the targets.
    pub fn name_of(&self, target: &Expr) -> Option<Name> {
        self.scope.global(target.as_element()?.0)
    }

    fn declared(&self) -> Vec<Name> {
        match &self.declaration.kind {
            DeclarationKind::Const(name, _) => self.scope.global(&name.name).into_iter().collect(),
            _ => self.targets().into_iter().filter_map(|target| self.name_of(target)).collect(),
        }
    }
}
