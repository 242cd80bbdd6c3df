//! Turns one statement's syntax into nodes, checking names and kinds on the way.
//!
//! Functions are inlined and aggregates are spread out. Nothing is folded, since the interval solver
//! must see every rounding. Whatever decides the shape is read with [`Lowerer::fixed`], which leaves
//! a guard for `repeat`.

mod call;
mod cells;
mod compound;
mod cumulative;
mod dates;
mod defined;
mod delay;
mod each_law;
mod effects;
mod everyday;
mod index;
mod keys;
mod labels;
mod law;
mod library;
mod loops;
mod names;
mod operators;
mod pair;
mod quantile;
mod reading;
mod sets;
mod support;
mod totals;
mod value;
mod view;

pub use call::built_in;
pub use index::whole;
pub use labels::Along;
pub use law::Drawn;
pub use library::spread_arguments;
pub use loops::Members;
use rustc_hash::{FxHashMap, FxHashSet};
use smallvec::SmallVec;
pub use value::{Val, miscounted};

use super::Program;
use super::system::Scope;
use crate::base::budget::Budget;
use crate::base::error::{Cause, Error, Result};
use crate::base::source::{Name, Span};
use crate::expr::{Binary, Builder, Id, Node, Number, Unary};
use crate::model::{Cell, Kind, Model, Role, too_many};
use crate::syntax::ast::{Expr, ExprKind};

/// What a statement is lowered under.
#[derive(Clone, Copy)]
pub struct Context<'a> {
    pub program: &'a Program,
    pub budget: &'a Budget,
    pub scope: &'a Scope,
    pub phase: Phase,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Phase {
    Declaring,
    /// Kinds may be pending, and faults wait for a later phase.
    Inferring,
    Asking,
}

/// What a node's value depends on.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub enum Level {
    Constant,
    Loop,
    Input,
    Unknown,
}

#[derive(Clone, Copy)]
pub struct Fact {
    /// On this turn, with the inputs as they are.
    pub value: f64,
    pub level: Level,
}

impl Fact {
    pub fn is_looping(self) -> bool {
        self.level == Level::Loop
    }
}

/// What one of the lowerer's slots stands for. The loop variables come first.
pub enum Binding {
    Loop,
    Cell(Cell),
    /// An element whose index depends on a loop variable.
    Element {
        cell: Cell,
        family: usize,
        index: SmallVec<[Id; 2]>,
    },
}

impl Binding {
    pub fn cell(&self) -> Cell {
        match *self {
            Binding::Loop => Cell::MAX,
            Binding::Cell(cell) | Binding::Element { cell, .. } => cell,
        }
    }
}

pub struct Lowerer<'a> {
    pub model: &'a mut Model,
    pub context: Context<'a>,
    pub nodes: Builder,
    /// By node.
    pub facts: Vec<Fact>,
    pub bindings: Vec<Binding>,
    /// Other ways of writing a binding's cell, which hold on this turn and must be checked on the next.
    pub aliases: Vec<(usize, Binding)>,
    pub guards: Vec<Id>,
    /// Whether the result may serve for other turns.
    pub reusable: bool,
    /// Cells that stand for their unchanged values, as x does in `with x = x + 1`.
    pub unchanged: FxHashSet<Cell>,
    /// Whether a cell was read whose domain is not inferred yet.
    pub met_pending: bool,
    /// The law of each draw, by the node of its mass.
    pub laws: FxHashMap<Id, crate::model::Law>,
    binding_of: FxHashMap<Cell, usize>,
    /// Loop variables and parameters, of which those from `frame` on are in sight.
    locals: Vec<(Name, Val)>,
    frame: usize,
    calls: Vec<std::sync::Arc<crate::syntax::ast::Function>>,
    in_base: bool,
    /// Set while a law stands for a draw.
    fresh: Option<effects::Fresh>,
    /// Set while running totals may be shared.
    sharing: Option<totals::Sharing>,
    /// The `irr` of each list of flows.
    rates: FxHashMap<Vec<Id>, Id>,
    /// Whether this is under a condition that may vary, and whether the inputs as they stand rule it out.
    is_conditional: bool,
    is_idle: bool,
    /// Whether an element that is missing is 0.
    fills_gaps: bool,
    steps: usize,
}

impl<'a> Lowerer<'a> {
    pub fn new(model: &'a mut Model, context: Context<'a>, bound: &[(Name, f64, Kind)]) -> Lowerer<'a> {
        let mut lowerer = Lowerer {
            model,
            context,
            nodes: Builder::default(),
            facts: Vec::new(),
            bindings: Vec::new(),
            aliases: Vec::new(),
            guards: Vec::new(),
            reusable: true,
            unchanged: FxHashSet::default(),
            met_pending: false,
            laws: FxHashMap::default(),
            binding_of: FxHashMap::default(),
            locals: Vec::new(),
            frame: 0,
            calls: Vec::new(),
            in_base: false,
            fresh: None,
            sharing: None,
            rates: FxHashMap::default(),
            is_conditional: false,
            is_idle: false,
            fills_gaps: false,
            steps: 0,
        };
        for (name, value, kind) in bound {
            let id = lowerer.new_slot(Binding::Loop, Fact { value: *value, level: Level::Loop });
            lowerer.locals.push((name.clone(), Val::Scalar(id, *kind)));
        }
        lowerer
    }

    /// Lowers an expression. `like` is the kind that a label in it is read against.
    pub fn lower(&mut self, expr: &Expr, like: Option<Kind>) -> Result<Val> {
        self.step().map_err(|error| error.or_at(expr.span))?;
        let lowered = stacker::maybe_grow(64 << 10, 2 << 20, || match &expr.kind {
            ExprKind::Number(x) => Ok(self.literal(*x, Kind::Number, like)),
            ExprKind::Bool(truth) => Ok(self.literal(f64::from(*truth), Kind::Bool, like)),
            ExprKind::Text(text) => self.text(text, like),
            ExprKind::Name(name) => self.name(name, like),
            ExprKind::Negate(operand) => self.map_operand(Unary::Neg, operand),
            ExprKind::Not(operand) => self.map_operand(Unary::Not, operand),
            ExprKind::Chain(first, rest) => self.chain(first, rest, like),
            ExprKind::Compare(first, rest) => self.compare(first, rest),
            ExprKind::If(arms, last) => self.pieces(arms, last, like),
            ExprKind::Range(lo, hi) => self.range(lo, hi, like),
            ExprKind::At(value, time) => self.reading(value, time, like),
            ExprKind::Call(name, arguments) => self.call(name, arguments, like),
            ExprKind::Index(base, indices) => self.index(base, indices),
            ExprKind::Array(items) => self.lower_all(items, like).map(|items| Val::List(items.into())),
            ExprKind::Each(body, binders) => self.comprehension(body, binders, like),
            ExprKind::Set(items) => self.set_members(&items.iter().collect::<Vec<_>>(), like).map(Val::Set),
            ExprKind::Table(entries) => self.table(entries, like),
            ExprKind::Tuple(items) => self.lower_all(items, None).map(Val::Tuple),
        });
        lowered.map_err(|error| error.or_at(expr.span))
    }

    fn lower_all(&mut self, items: &[Expr], like: Option<Kind>) -> Result<Vec<Val>> {
        items.iter().map(|item| self.lower(item, like)).collect()
    }

    /// Counts work, so that a function that doubles at each level of calls is stopped.
    fn step(&mut self) -> Result<()> {
        self.steps += 1;
        self.context.budget.tick(self.steps)?;
        if self.steps.is_multiple_of(1 << 16) {
            self.context.budget.afford(self.facts.len() as f64 * 100.0)?;
        }
        if self.steps as f64 > crate::model::MOST_ELEMENTS { Err(too_many("this expression")) } else { Ok(()) }
    }

    pub fn number(&mut self, expr: &Expr) -> Result<Id> {
        let value = self.lower(expr, None)?;
        self.as_number(&value).map(|number| number.0).map_err(|error| error.or_at(expr.span))
    }

    pub fn condition(&mut self, expr: &Expr) -> Result<Id> {
        let value = self.lower(expr, None)?;
        self.as_condition(&value).map_err(|error| error.or_at(expr.span))
    }

    pub fn add(&mut self, node: Node) -> Id {
        let id = self.nodes.add(node);
        if id as usize == self.facts.len() {
            let at = |id: Id| self.facts[id as usize].value;
            let value = match node {
                Node::Num(x) => x.get(),
                Node::Slot(_) => f64::NAN,
                Node::Unary(op, a) => f64::unary(op, at(a)),
                Node::Binary(op, a, b) => crate::expr::decimal::binary(op, at(a), at(b)),
                Node::If(c, a, b) => f64::choose(at(c), at(a), at(b)),
                Node::Special(op, ids) => op.value(ids.map(at)),
                Node::Lookup(table, index) => f64::lookup(&self.nodes.tables()[table as usize].0, at(index)),
            };
            let levels = node.operands().map(|operand| self.level(operand));
            let level = levels.fold(Level::Constant, |a, b| if b > a { b } else { a });
            self.facts.push(Fact { value, level });
        }
        id
    }

    pub fn num(&mut self, x: f64) -> Id {
        self.add(Node::Num(crate::expr::Bits::new(x)))
    }

    pub fn unary(&mut self, op: Unary, a: Id) -> Id {
        self.add(Node::Unary(op, a))
    }

    pub fn binary(&mut self, op: Binary, a: Id, b: Id) -> Id {
        self.add(Node::Binary(op, a, b))
    }

    fn new_slot(&mut self, binding: Binding, fact: Fact) -> Id {
        self.bindings.push(binding);
        self.facts.push(fact);
        self.nodes.slot(self.bindings.len() - 1)
    }

    /// The node for a binding's cell. Each cell has one.
    pub fn slot(&mut self, mut binding: Binding) -> Val {
        let mut cell = binding.cell();
        let kind = self.model.kind(cell);
        self.met_pending |= kind == Kind::Pending;
        let is_input = self.model.role(cell) == Role::Input;
        let mut fact =
            Fact { value: self.model.value(cell), level: if is_input { Level::Input } else { Level::Unknown } };
        if self.unchanged.contains(&cell) && is_input {
            // The old value is written into the structure, so it must not change under it.
            self.model.touched.insert(cell);
            return Val::Scalar(self.num(fact.value), kind);
        }
        if self.in_base || self.unchanged.contains(&cell) {
            cell = self.model.copy_of(cell);
            (binding, fact.level) = (Binding::Cell(cell), Level::Unknown);
        }
        let Some(&known) = self.binding_of.get(&cell) else {
            self.binding_of.insert(cell, self.bindings.len());
            return Val::Scalar(self.new_slot(binding, fact), kind);
        };
        match (&self.bindings[known], &binding) {
            (Binding::Cell(_), Binding::Cell(_)) => {}
            (Binding::Element { index: old, .. }, Binding::Element { index: new, .. }) if old == new => {}
            (_, Binding::Element { .. }) => self.aliases.push((known, binding)),
            _ => self.reusable = false,
        }
        Val::Scalar(self.nodes.slot(known), kind)
    }

    /// The node for a cell itself, even where its name would mean its unchanged value.
    pub fn node_of(&mut self, cell: Cell) -> Id {
        let outer = (std::mem::take(&mut self.unchanged), std::mem::take(&mut self.in_base));
        let value = self.slot(Binding::Cell(cell));
        (self.unchanged, self.in_base) = outer;
        let Val::Scalar(id, _) = value else { unreachable!("a cell is a scalar") };
        id
    }

    pub fn bind(&mut self, name: &Name, value: Val) {
        self.locals.push((name.clone(), value));
    }

    pub fn is_local(&self, name: &str) -> bool {
        self.local(name).is_some()
    }

    pub fn level(&self, id: Id) -> Level {
        self.facts[id as usize].level
    }

    /// A node's value as things stand, without binding the model's structure to it.
    pub fn current(&mut self, id: Id, what: &str) -> Result<f64> {
        match self.level(id) {
            Level::Constant => {}
            Level::Loop => self.guards.push(id),
            Level::Input => self.reusable = false,
            Level::Unknown => {
                return Err(Error::new(format!("{what} must be known, but this depends on an unknown"))
                    .caused_by(Cause::NotKnown)
                    .with_hint("use constants and inputs here"));
            }
        }
        defined(self.facts[id as usize].value, what)
    }

    /// A node's value, which is to decide the model's structure. Inputs in it become shaping ones.
    pub fn fixed(&mut self, id: Id, what: &str) -> Result<f64> {
        if self.level(id) != Level::Input {
            return self.current(id, what);
        }
        self.reusable = false;
        let value = self.nodes.finish(&[id]).eval(&mut Vec::new(), |slot| {
            let cell = self.bindings[slot].cell();
            if cell == Cell::MAX { self.facts[slot].value } else { self.model.shape_by(cell) }
        });
        defined(value, what)
    }

    /// Checks that a node depends on constants and loop variables only.
    pub fn sizing(&self, id: Id, what: &str, span: Span) -> Result<Id> {
        let culprit = match self.level(id) {
            Level::Constant | Level::Loop => return Ok(id),
            Level::Input => "an input",
            Level::Unknown => "an unknown",
        };
        Err(Error::at(span, format!("{what} must be constant, but this depends on {culprit}"))
            .with_hint("declare sizes with `const`, as in `const N = 100`; `--set N=200` changes one for a run"))
    }

    /// Lowers something that counts only where `failed` is false and `held` is true.
    fn under<T>(&mut self, failed: Option<Id>, held: Option<Id>, lower: impl FnOnce(&mut Self) -> T) -> T {
        let outer = (self.is_conditional, self.is_idle);
        self.is_conditional |= held.is_some() || failed.is_some();
        self.is_idle |=
            held.is_some_and(|test| self.now(test) == 0.0) || failed.is_some_and(|test| self.now(test) == 1.0);
        let lowered = lower(self);
        (self.is_conditional, self.is_idle) = outer;
        lowered
    }

    /// Whether a loop's `if` lets this turn through.
    pub fn holds_now(&mut self, filter: &Expr) -> Result<bool> {
        let condition = self.condition(filter)?;
        Ok(self.fixed(condition, "a loop's condition").map_err(|error| error.or_at(filter.span))? != 0.0)
    }
}

fn defined(value: f64, what: &str) -> Result<f64> {
    if value.is_nan() {
        return Err(Error::new(format!("{what} is undefined"))
            .with_hint("look for a division by zero, or the log or root of a negative number"));
    }
    Ok(value)
}
