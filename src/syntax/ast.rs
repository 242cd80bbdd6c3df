//! Syntax trees. Long sums, conjunctions and `else if` chains are flat, so depth follows nesting only.

use std::sync::Arc;

use crate::base::Verb;
use crate::base::source::{Name, Place, Span};

#[derive(Clone, Debug)]
pub struct Ident {
    pub name: Name,
    pub span: Span,
}

#[derive(Clone, Debug)]
pub struct Expr {
    pub kind: ExprKind,
    pub span: Span,
    /// The height of the tree, which the parser limits.
    pub depth: u32,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Operator {
    Add,
    Sub,
    Mul,
    Div,
    Pow,
    And,
    Or,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Comparison {
    Eq,
    Ne,
    Lt,
    Le,
    Gt,
    Ge,
    In,
}

#[derive(Clone, Debug)]
pub enum ExprKind {
    Number(f64),
    Bool(bool),
    Text(Name),
    Name(Name),
    Negate(Box<Expr>),
    Not(Box<Expr>),
    /// Operators of one precedence, applied from the left.
    Chain(Box<Expr>, Vec<(Operator, Expr)>),
    Compare(Box<Expr>, Vec<(Comparison, Expr)>),
    /// Pairs of condition and value, then the last `else`.
    If(Vec<(Expr, Expr)>, Box<Expr>),
    Range(Box<Expr>, Box<Expr>),
    /// `x at t`
    At(Box<Expr>, Box<Expr>),
    Call(Ident, Vec<Argument>),
    Index(Box<Expr>, Vec<Expr>),
    Array(Vec<Expr>),
    /// `expr for i in a..b`
    Each(Box<Expr>, Vec<Binder>),
    Set(Vec<Expr>),
    /// `{a: 0.2, b: 0.8}`
    Table(Vec<(Expr, Expr)>),
    Tuple(Vec<Expr>),
}

impl ExprKind {
    /// Calls `visit` on each direct part.
    pub fn parts<'a>(&'a self, mut visit: impl FnMut(&'a Expr)) {
        use ExprKind::*;
        let mut visit_all = |parts: &mut dyn Iterator<Item = &'a Expr>| parts.for_each(&mut visit);
        let pair = |(a, b): &'a (Expr, Expr)| [a, b];
        match self {
            Number(_) | Bool(_) | Text(_) | Name(_) => {}
            Negate(a) | Not(a) => visit_all(&mut [&**a].into_iter()),
            Range(a, b) | At(a, b) => visit_all(&mut [&**a, &**b].into_iter()),
            Chain(first, rest) => visit_all(&mut [&**first].into_iter().chain(rest.iter().map(|r| &r.1))),
            Compare(first, rest) => visit_all(&mut [&**first].into_iter().chain(rest.iter().map(|r| &r.1))),
            If(arms, last) => visit_all(&mut arms.iter().flat_map(pair).chain([&**last])),
            Call(_, arguments) => visit_all(&mut arguments.iter().map(|a| &a.value)),
            Index(base, indices) => visit_all(&mut [&**base].into_iter().chain(indices)),
            Array(items) | Set(items) | Tuple(items) => visit_all(&mut items.iter()),
            Each(body, binders) => {
                visit_all(&mut binders.iter().flat_map(|b| [&b.over].into_iter().chain(&b.filter)).chain([&**body]));
            }
            Table(entries) => visit_all(&mut entries.iter().flat_map(pair)),
        }
    }
}

/// A host's thread may have too small a stack for the deepest tree that is allowed.
impl Drop for Expr {
    fn drop(&mut self) {
        if self.depth > 100 {
            let kind = self.take();
            stacker::maybe_grow(128 << 10, 1 << 20, || drop(kind));
        }
    }
}

impl Expr {
    pub fn take(&mut self) -> ExprKind {
        std::mem::replace(&mut self.kind, ExprKind::Bool(false))
    }

    pub fn as_name(&self) -> Option<&Name> {
        if let ExprKind::Name(name) = &self.kind { Some(name) } else { None }
    }

    /// The name and indices, if this is a bare name or an element.
    pub fn as_element(&self) -> Option<(&Name, &[Expr])> {
        match &self.kind {
            ExprKind::Name(name) => Some((name, &[])),
            ExprKind::Index(base, indices) => Some((base.as_name()?, indices)),
            _ => None,
        }
    }
}

#[derive(Clone, Debug)]
pub struct Argument {
    pub name: Option<Ident>,
    pub value: Expr,
}

/// `for i in a..b [if cond]`, or `for p, m in keys(cost)`
#[derive(Clone, Debug)]
pub struct Binder {
    pub variable: Ident,
    /// The variables after the first.
    pub others: Vec<Ident>,
    pub over: Expr,
    pub filter: Option<Expr>,
}

impl Binder {
    pub fn variables(&self) -> impl Iterator<Item = &Ident> {
        [&self.variable].into_iter().chain(&self.others)
    }
}

#[derive(Debug)]
pub enum Statement {
    Declare(Arc<Declaration>),
    Ask(Box<Query>),
}

#[derive(Debug)]
pub struct Declaration {
    pub kind: DeclarationKind,
    pub place: Place,
}

#[derive(Debug)]
pub enum DeclarationKind {
    Const(Ident, Expr),
    Input(Vec<Variables>),
    Var(Vec<Variables>),
    Equation(Expr, Expr),
    Relation(Vec<Expr>),
    Draw(Expr, Expr),
    /// `correlate TARGETS = VALUE`
    Correlate(Vec<Expr>, Expr),
    /// With the variables of a trailing `given`.
    Potential(Expr, Option<Vec<Expr>>),
    Weight(Expr, Option<Vec<Expr>>),
    Function(Arc<Function>),
    For(Vec<Binder>, Vec<Arc<Declaration>>),
    Set(Vec<Change>),
    State(Vec<Variables>),
    /// `x' = rate`
    Flow(Expr, Expr),
    Event(Box<Event>),
    Unknown(Box<UnknownFunction>),
    System(Ident, Vec<Ident>, System),
    /// `use SYSTEM [as NAME]`
    Use(System, Option<Ident>),
    Import(Ident),
    /// `data "path" [by KEYS] [as NAME]`
    Data {
        path: Ident,
        by: Vec<KeyColumn>,
        name: Option<Ident>,
    },
}

#[derive(Debug)]
pub enum KeyColumn {
    Named(Ident),
    /// Counted from 1.
    At(usize),
}

impl Declaration {
    /// The path of each file that it names.
    pub fn paths(&self) -> Vec<Ident> {
        let mut paths = Vec::new();
        match &self.kind {
            DeclarationKind::Import(path) | DeclarationKind::Data { path, .. } => paths.push(path.clone()),
            _ if self.place.text().contains("matrix") => self.walk(|expr| {
                if let ExprKind::Call(name, arguments) = &expr.kind
                    && let ("matrix", [only]) = (&*name.name, &arguments[..])
                    && let ExprKind::Text(path) = &only.value.kind
                {
                    paths.push(Ident { name: path.clone(), span: only.value.span });
                }
            }),
            _ => {}
        }
        paths
    }

    /// Calls `visit` on each expression in the declaration, and on each of their parts.
    pub fn walk<'a>(&'a self, mut visit: impl FnMut(&'a Expr)) {
        use DeclarationKind::*;
        let (mut declarations, mut exprs): (Vec<&Declaration>, Vec<&Expr>) = (vec![self], Vec::new());
        let mut systems: Vec<&self::System> = Vec::new();
        let of_binder = |binder: &'a Binder| [&binder.over].into_iter().chain(&binder.filter);
        while !declarations.is_empty() || !systems.is_empty() {
            match systems.pop().map(|system| &system.kind) {
                Some(SystemKind::Named(_, arguments)) => exprs.extend(arguments),
                Some(SystemKind::Block(body)) => declarations.extend(body.iter().map(|inner| &**inner)),
                Some(SystemKind::Compose(all)) => systems.extend(all),
                Some(SystemKind::Extract(_, inner) | SystemKind::Given(_, inner) | SystemKind::Flat(inner)) => {
                    systems.push(inner);
                }
                None => {}
            }
            match declarations.pop().map(|declaration| &declaration.kind) {
                Some(Const(_, value)) => exprs.push(value),
                Some(Input(groups) | Var(groups) | State(groups)) => {
                    exprs.extend(groups.iter().flat_map(|g| g.targets.iter().chain(&g.domain).chain(&g.value)));
                }
                Some(Equation(left, right) | Draw(left, right) | Flow(left, right)) => exprs.extend([left, right]),
                Some(Event(event)) => {
                    for Assignment { target, value, binders } in &event.assignments {
                        exprs.extend(binders.iter().flat_map(of_binder).chain([target, value]));
                    }
                    exprs.extend(event.guard.iter().chain(&event.emit));
                    if let Timing::Rate(timing) | Timing::After(timing) = &event.timing {
                        exprs.push(timing);
                    }
                }
                Some(Unknown(function)) => {
                    exprs.extend([&function.over, &function.envelopes].into_iter().chain(&function.grid))
                }
                Some(Correlate(targets, value)) => exprs.extend(targets.iter().chain([value])),
                Some(Relation(conditions)) => exprs.extend(conditions),
                Some(Potential(value, given) | Weight(value, given)) => {
                    exprs.extend(given.iter().flatten().chain([value]))
                }
                Some(Function(function)) => exprs.push(&function.body),
                Some(For(binders, body)) => {
                    exprs.extend(binders.iter().flat_map(of_binder));
                    declarations.extend(body.iter().map(|inner| &**inner));
                }
                Some(Set(changes)) => exprs.extend(changes.iter().flat_map(|change| [&change.target, &change.value])),
                Some(System(_, _, system) | Use(system, _)) => systems.push(system),
                Some(Import(_) | Data { .. }) | None => {}
            }
        }
        while let Some(expr) = exprs.pop() {
            visit(expr);
            expr.kind.parts(|part| exprs.push(part));
        }
    }
}

#[derive(Debug)]
pub struct Event {
    pub name: Expr,
    pub guard: Option<Expr>,
    pub timing: Timing,
    pub assignments: Vec<Assignment>,
    pub emit: Option<Expr>,
}

/// `target := value for ..`
#[derive(Debug)]
pub struct Assignment {
    pub target: Expr,
    pub value: Expr,
    pub binders: Vec<Binder>,
}

#[derive(Debug)]
pub enum Timing {
    Rate(Expr),
    After(Expr),
    Now,
}

#[derive(Debug)]
pub struct UnknownFunction {
    pub name: Ident,
    pub parameter: Ident,
    pub over: Expr,
    pub envelopes: Expr,
    pub increasing: bool,
    pub grid: Option<Expr>,
}

#[derive(Debug)]
pub struct System {
    pub kind: SystemKind,
    pub place: Place,
}

#[derive(Debug)]
pub enum SystemKind {
    Named(Ident, Vec<Expr>),
    /// `nil` is an empty one.
    Block(Vec<Arc<Declaration>>),
    Compose(Vec<System>),
    Extract(Vec<Expr>, Box<System>),
    Given(Vec<Expr>, Box<System>),
    Flat(Box<System>),
}

/// `x, y[1..3] in DOMAIN = value`
#[derive(Debug)]
pub struct Variables {
    pub targets: Vec<Expr>,
    pub domain: Option<Expr>,
    pub value: Option<Expr>,
}

#[derive(Debug)]
pub struct Function {
    pub name: Ident,
    pub parameters: Vec<Ident>,
    pub body: Expr,
    pub place: Place,
}

/// One item of `with` or `set`.
#[derive(Debug)]
pub struct Change {
    pub target: Expr,
    pub how: How,
    pub value: Expr,
    pub binders: Vec<Binder>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum How {
    Equal,
    Within,
    Drawn,
}

/// One item of a query's list.
#[derive(Debug)]
pub struct Item {
    pub expr: Expr,
    pub binders: Vec<Binder>,
    pub alias: Option<Ident>,
    /// Whether it is `weight w`, in a `given`.
    pub is_weight: bool,
}

#[derive(Debug)]
pub struct Query {
    pub explain: bool,
    pub plot: bool,
    pub inquiry: Option<crate::base::Inquiry>,
    pub adopt: bool,
    /// Each `sweep x in SET:`, outermost first.
    pub sweeps: Vec<(Expr, Expr)>,
    pub verb: Verb,
    pub all: bool,
    /// The N of `sample N`.
    pub count: Option<Expr>,
    pub items: Vec<Item>,
    /// The two systems of `equivalent`.
    pub systems: Vec<System>,
    /// Each clause with its word.
    pub clauses: Vec<(Ident, Clause)>,
    pub place: Place,
}

impl Query {
    /// Calls `visit` on each of its outermost expressions.
    pub fn each_expression<'a>(&'a self, visit: impl FnMut(&'a Expr)) {
        use Clause::*;
        let (mut items, mut binders): (Vec<&Item>, Vec<&Binder>) = (self.items.iter().collect(), Vec::new());
        let mut exprs: Vec<&Expr> =
            self.sweeps.iter().flat_map(|(target, set)| [target, set]).chain(&self.count).collect();
        for (_, clause) in &self.clauses {
            match clause {
                With(changes) => {
                    exprs.extend(changes.iter().flat_map(|change| [&change.target, &change.value]));
                    binders.extend(changes.iter().flat_map(|change| &change.binders));
                }
                Given(own) | Via(own) | Show(own) => items.extend(own),
                Top(x) | Draws(x) | Seed(x) | Skip(x) | At(x) | First(x) | Until(x) | Step(x) | Prune(x) => {
                    exprs.push(x)
                }
                Steady(x) | Using(_, x) => exprs.extend(x),
                _ => {}
            }
        }
        let binders = binders.into_iter().chain(items.iter().flat_map(|item| &item.binders));
        let ranges = binders.flat_map(|binder| [&binder.over].into_iter().chain(&binder.filter));
        items.iter().map(|item| &item.expr).chain(exprs).chain(ranges).for_each(visit);
    }

    /// A query of one item, which is all of its source.
    #[cfg(feature = "cli")]
    pub fn of(verb: Verb, expr: Expr, source: &Arc<crate::base::source::Source>) -> Query {
        let place = Place::new(source, expr.span);
        let items = vec![Item { expr, binders: Vec::new(), alias: None, is_weight: false }];
        let (sweeps, systems, clauses) = Default::default();
        Query {
            explain: false,
            plot: false,
            inquiry: None,
            adopt: false,
            sweeps,
            verb,
            all: false,
            count: None,
            items,
            systems,
            clauses,
            place,
        }
    }
}

#[derive(Debug)]
pub enum Clause {
    With(Vec<Change>),
    Given(Vec<Item>),
    Via(Vec<Item>),
    Show(Vec<Item>),
    By(Vec<Ident>),
    Top(Expr),
    Draws(Expr),
    Seed(Expr),
    Skip(Expr),
    From(System),
    At(Expr),
    /// `at steady [within EPS]`
    Steady(Option<Expr>),
    /// `at first COND`
    First(Expr),
    Until(Expr),
    Step(Expr),
    Prune(Expr),
    Within(Expr),
    /// `given trace "path" [in UNIT] [since "origin"]`
    Trace {
        path: Ident,
        unit: Option<Ident>,
        origin: Option<Ident>,
    },
    Using(Ident, Option<Expr>),
    Into(Ident),
    /// `solver ["Sheet"]`, which the session writes out before anything else sees the query.
    Solver(Option<Ident>),
}
