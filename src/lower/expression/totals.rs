//! Running totals in linear time.
//!
//! Written out, `sum(x[1..t])` for each t has a term for each pair of turns. When an aggregate comes again with one
//! end of its range moved, its partial totals become auxiliary unknowns, each defined from the one before.

use smallvec::smallvec;

use super::{Level, Lowerer, Phase, Val};
use crate::base::error::{Error, Result};
use crate::base::source::Name;
use crate::expr::{Binary, Bits, Id, Node, Unary};
use crate::lower::repeat::Sketch;
use crate::model::auxiliary::{Partial, Partials, TotalKey, Totalling};
use crate::model::{Cell, Instance, Kind, Role, Statistic, TemplateKind, domain};
use crate::syntax::ast::{Argument, Binder, Comparison, Expr, ExprKind, Ident};

/// A total of up to this many terms is written out.
const MOST_WRITTEN: usize = 32;

/// The same for totals that need guards, whose pieces hinder proofs.
const MOST_UNGUARDED: usize = 256;

/// The state of a lowerer that may share totals.
#[derive(Default)]
pub struct Sharing {
    is_used: bool,
    /// Totals that may be undefined. Their equations would fail even where an `if` passes them over.
    doubtful: Vec<Id>,
}

/// An aggregate's argument, with a variable in place of each range.
struct Term {
    argument: [Argument; 1],
    ranges: Vec<Range>,
    reads: Reads,
}

/// The loop variables and parameters that an expression reads.
#[derive(Default)]
pub struct Reads {
    scalars: Vec<(Name, f64, Kind)>,
    families: Vec<(Name, Val)>,
}

struct Range {
    ends: [Id; 2],
    kind: Kind,
}

/// No script can spell it.
fn variable(range: usize) -> Name {
    format!("`{range}").into()
}

/// The slices' ranges in an expression that works element by element.
fn slices<'e>(expr: &'e mut Expr, found: &mut Vec<&'e mut Expr>) {
    match &mut expr.kind {
        ExprKind::Index(_, indices) => found.extend(indices.iter_mut().find(|index| is_range(index))),
        ExprKind::Negate(operand) | ExprKind::Not(operand) => slices(operand, found),
        ExprKind::Chain(first, rest) => {
            slices(first, found);
            rest.iter_mut().for_each(|(_, operand)| slices(operand, found));
        }
        ExprKind::Compare(first, rest) if rest.iter().all(|(comparison, _)| *comparison != Comparison::In) => {
            slices(first, found);
            rest.iter_mut().for_each(|(_, operand)| slices(operand, found));
        }
        ExprKind::Call(name, arguments) if Unary::NAMED.iter().any(|named| *named.0 == *name.name) => {
            arguments.iter_mut().for_each(|argument| slices(&mut argument.value, found));
        }
        _ => {}
    }
}

fn is_range(expr: &Expr) -> bool {
    matches!(expr.kind, ExprKind::Range(..))
}

/// Whether a loop has a range, or a filter that may end it.
fn may_move(binder: &Binder) -> bool {
    let is_cheap = match &binder.over.kind {
        ExprKind::Call(name, _) => &*name.name == "keys",
        kind => matches!(kind, ExprKind::Name(_)),
    };
    binder.others.is_empty() && (is_range(&binder.over) || (is_cheap && binder.filter.is_some()))
}

fn any_part<'e>(expr: &'e Expr, mut test: impl FnMut(&'e Expr) -> bool) -> bool {
    let mut waiting = vec![expr];
    while let Some(part) = waiting.pop() {
        if test(part) {
            return true;
        }
        part.kind.parts(|inner| waiting.push(inner));
    }
    false
}

impl Lowerer<'_> {
    /// Lowers something with its running totals shared, if that keeps its meaning. `roots` are what must be defined.
    pub fn with_totals<T>(
        &mut self,
        lower: impl Fn(&mut Self) -> Result<T>,
        roots: impl Fn(&T) -> Vec<Id>,
    ) -> Result<T> {
        let (kept, locals) = (self.model.auxiliary.unknowns.len(), self.locals.len());
        loop {
            let way = self.model.auxiliary.totalling;
            self.sharing = (way != Totalling::Written).then(Sharing::default);
            let lowered = lower(self);
            let Some(Sharing { is_used: true, doubtful }) = self.sharing.take() else { return lowered };
            self.model.auxiliary.totalling = match &lowered {
                Ok(done) if doubtful.is_empty() || self.needs_all(roots(done), &doubtful) => return lowered,
                Ok(_) if way == Totalling::Shared => Totalling::Guarded,
                Err(error) if error.stop().is_some() => return lowered,
                // A total that is a size or an index must be known, which an auxiliary unknown is not.
                _ => Totalling::Written,
            };
            self.model.drop_auxiliary(kept);
            self.locals.truncate(locals);
            self.rates.clear();
        }
    }

    /// Whether a total of so many terms is shared.
    pub(super) fn shares(&self, terms: usize) -> bool {
        let is_guarded = self.model.auxiliary.totalling == Totalling::Guarded;
        self.sharing.is_some() && terms > if is_guarded { MOST_UNGUARDED } else { MOST_WRITTEN }
    }

    /// If so, an error makes `with_totals` try again with the totals written out.
    pub(super) fn has_shared_totals(&self) -> bool {
        self.sharing.as_ref().is_some_and(|sharing| sharing.is_used)
    }

    /// Whether the roots are undefined as soon as one of these nodes is.
    fn needs_all(&self, mut waiting: Vec<Id>, nodes: &[Id]) -> bool {
        let mut is_needed = vec![false; self.facts.len()];
        while let Some(id) = waiting.pop() {
            match self.nodes.nodes()[id as usize] {
                _ if std::mem::replace(&mut is_needed[id as usize], true) => {}
                Node::If(condition, ..) => waiting.push(condition),
                node => waiting.extend(node.operands()),
            }
        }
        nodes.iter().all(|&id| is_needed[id as usize])
    }

    /// The aggregate as a partial total, if it is a running one. An `average` is a sum over its count.
    pub(super) fn running(&mut self, name: &Ident, op: Binary, arguments: &[Argument]) -> Result<Option<Val>> {
        let ([Argument { name: None, value }], Some(_)) = (arguments, &self.sharing) else { return Ok(None) };
        // The argument is copied, and a copy of a deep one would take much stack.
        let may_run = value.depth < 50
            && match &value.kind {
                ExprKind::Each(_, binders) => binders.first().is_some_and(may_move),
                _ => any_part(value, is_range),
            };
        let Some(term) = may_run.then(|| self.term(value)).flatten() else { return Ok(None) };
        let now = |range: &Range| range.ends.map(|end| self.now(end));
        let ends: Vec<[f64; 2]> = term.ranges.iter().map(now).collect();
        let count = ends[0][1] - ends[0][0] + 1.0;
        let is_even = |ends: &[f64; 2]| ends[0].fract() == 0.0 && ends[1] - ends[0] + 1.0 == count;
        if !(self.shares(count as usize) && count <= crate::model::MOST_ELEMENTS && ends.iter().all(is_even)) {
            return Ok(None);
        }
        let mut key = term.reads.key(value, self.in_base);
        let Some(earlier) = self.model.auxiliary.ranges.insert(key.clone(), ends.clone()) else { return Ok(None) };
        let stays = |side: usize| earlier.iter().zip(&ends).all(|(old, new)| old[side] == new[side]);
        let Some(side) = (0..2).find(|&side| stays(side) && !stays(1 - side)) else { return Ok(None) };
        for end in term.ranges.iter().flat_map(|range| range.ends) {
            self.fixed(end, "the end of a range")?;
        }
        key.1.extend(ends.iter().map(|ends| ends[side]).chain([side as f64]).map(Bits::new));
        self.sharing.iter_mut().for_each(|sharing| sharing.is_used = true);
        let mut partials = self.model.auxiliary.partials.remove(&key).unwrap_or_default();
        while partials.totals.len() < count as usize {
            self.step()?;
            let moved = partials.totals.len() as f64 * if side == 0 { 1.0 } else { -1.0 };
            let indices: Vec<f64> = ends.iter().map(|ends| ends[side] + moved).collect();
            self.add_term(&mut partials, (name, op), &term, &indices)?;
        }
        let mut total = self.shared(partials.totals[count as usize - 1]);
        if let Some(&values) = partials.counts.get(count as usize - 1) {
            let values = self.num(values as f64);
            total = self.binary(Binary::Div, total, values);
        }
        self.model.auxiliary.partials.insert(key, partials);
        Ok(Some(Val::Scalar(total, if op.is_logical() { Kind::Bool } else { Kind::Number })))
    }

    /// Takes an aggregate's argument apart, if its ranges are known.
    fn term(&mut self, argument: &Expr) -> Option<Term> {
        let (mut value, mut places, mut filter) = (argument.clone(), Vec::new(), None);
        if !matches!(value.kind, ExprKind::Each(..)) {
            slices(&mut value, &mut places);
        } else if let ExprKind::Each(_, binders) = &mut value.kind {
            let first = binders.first_mut()?;
            places.push(&mut first.over);
            filter = Some((&first.variable.name, &mut first.filter));
        }
        let mut ranges = Vec::new();
        for (at, place) in places.into_iter().enumerate() {
            ranges.push(self.stretch(place)?);
            place.kind = ExprKind::Name(variable(at));
        }
        if let Some((variable, filter)) = filter {
            filter.take_if(|filter| self.narrow(&mut ranges[0], variable, filter).is_some());
        }
        let is_known = ranges.iter().flat_map(|range| range.ends).all(|end| self.level(end) < Level::Unknown);
        let reads = self.reads(&value).filter(|_| is_known && !ranges.is_empty())?;
        Some(Term { argument: [Argument { name: None, value }], ranges, reads })
    }

    /// A range, or keys that follow each other along their axis.
    fn stretch(&mut self, expr: &Expr) -> Option<Range> {
        let value = self.plainly(expr).ok()?;
        if let Val::Range(lo, hi, kind) = value {
            return Some(Range { ends: [lo, hi], kind });
        }
        let keys = self.as_keys(&value).filter(|keys| keys.kinds.len() == 1)?;
        let ends = [keys.start()?, keys.start()? + keys.len() as i64 - 1];
        Some(Range { ends: ends.map(|end| self.num(end as f64)), kind: keys.kinds[0] })
    }

    /// It is `None` if some of them are neither known numbers nor whole families.
    pub(super) fn reads(&self, expr: &Expr) -> Option<Reads> {
        let mut reads = Reads::default();
        let has_others = any_part(expr, |part| {
            match part.as_name().and_then(|name| Some((name.clone(), self.local(name)?))) {
                Some((name, &Val::Scalar(id, kind))) if self.is_static(id) => {
                    reads.scalars.push((name, self.now(id), kind))
                }
                Some((name, view @ Val::View { prefix, .. })) if prefix.is_empty() => {
                    reads.families.push((name, view.clone()))
                }
                other => return other.is_some(),
            }
            false
        });
        (!has_others).then_some(reads)
    }

    /// Totals are known by their addresses, so none may be shared in a copy.
    fn plainly(&mut self, copy: &Expr) -> Result<Val> {
        let sharing = self.sharing.take();
        let value = self.lower(copy, None);
        self.sharing = sharing;
        value
    }

    /// Makes a filter such as `i <= t` an end of the range.
    fn narrow(&mut self, range: &mut Range, variable: &Name, filter: &Expr) -> Option<()> {
        use Comparison::*;
        let ExprKind::Compare(left, rest) = &filter.kind else { return None };
        let [(comparison @ (Lt | Le | Gt | Ge), right)] = &rest[..] else { return None };
        let is_variable = |expr: &Expr| expr.as_name() == Some(variable);
        let (bound, is_upper) = match (is_variable(left), is_variable(right)) {
            (true, _) => (right, matches!(comparison, Lt | Le)),
            (_, true) => (&**left, matches!(comparison, Gt | Ge)),
            _ => return None,
        };
        let lowered = (!any_part(bound, is_variable)).then(|| self.plainly(bound))?;
        let Ok(Val::Scalar(mut bound, kind)) = lowered else { return None };
        (kind == range.kind && self.is_static(bound) && self.now(bound).fract() == 0.0).then_some(())?;
        if matches!(comparison, Lt | Gt) {
            let step = self.num(if is_upper { -1.0 } else { 1.0 });
            bound = self.binary(Binary::Add, bound, step);
        }
        let end = &mut range.ends[usize::from(is_upper)];
        *end = self.binary(if is_upper { Binary::Min } else { Binary::Max }, *end, bound);
        Some(())
    }

    /// Adds the total up to the term at these indices.
    fn add_term(
        &mut self,
        partials: &mut Partials,
        (name, op): (&Ident, Binary),
        term: &Term,
        indices: &[f64],
    ) -> Result<()> {
        // As loop variables, the indices give every term the same template.
        let own = term.ranges.iter().zip(indices).enumerate().map(|(at, (range, &x))| (variable(at), x, range.kind));
        let bound: Vec<(Name, f64, Kind)> = own.chain(term.reads.scalars.iter().cloned()).collect();
        let mut inner = Lowerer::new(self.model, self.context, &bound);
        (inner.calls, inner.in_base) = (self.calls.clone(), self.in_base);
        for (_, index) in &mut inner.locals[..indices.len()] {
            *index = Val::List([index.clone()].into());
        }
        inner.locals.extend(term.reads.families.iter().cloned());
        let Val::Scalar(value, Kind::Number | Kind::Bool) = inner.aggregate(name, op, &term.argument)? else {
            return Err(Error::new("only numbers and conditions have partial totals"));
        };
        if &*name.name == "average" {
            let values = inner.lower(&term.argument[0].value, None).and_then(|list| inner.flatten(list))?;
            partials.counts.push(partials.counts.last().unwrap_or(&0) + values.len());
        }
        partials.totals.push(inner.next_total(partials.totals.last().copied(), op, value));
        self.met_pending |= inner.met_pending;
        Ok(())
    }

    /// The total that has one more term than the one before.
    pub(super) fn next_total(&mut self, before: Option<Partial>, op: Binary, mut term: Id) -> Partial {
        let is_guarded = self.model.auxiliary.totalling == Totalling::Guarded;
        let test = is_guarded.then(|| self.is_defined(term)).flatten();
        let mut guard = before.and_then(|before| before.guard);
        if let Some(test) = test.filter(|&test| test != self.num(1.0)) {
            let (zero, earlier) = (self.num(0.0), guard.map(|cell| self.node_of(cell)));
            term = self.add(Node::If(test, term, zero));
            let all = earlier.map_or(test, |earlier| self.binary(Binary::And, earlier, test));
            guard = Some(self.define(all, true).0);
        }
        let earlier = before.map(|before| self.node_of(before.cell));
        let total = earlier.map_or(term, |earlier| self.binary(op, earlier, term));
        let (cell, instance) = self.define(total, op.is_logical());
        let may_fail = instance.is_some_and(|instance| {
            // A statistic belongs to its query, so no equation of the model may read one.
            let reads = |statistic: &Statistic| self.model.cells(instance).contains(&statistic.result);
            (test.is_none() && self.model.template(instance).expr.is_partial())
                || self.model.statistics.iter().any(reads)
        });
        Partial { cell, guard, may_fail: may_fail || before.is_some_and(|before| before.may_fail) }
    }

    /// A new unknown that equals a node, and its equation.
    fn define(&mut self, value: Id, is_condition: bool) -> (Cell, Option<Instance>) {
        let Some(site) = self.model.auxiliary_site().filter(|_| self.context.phase != Phase::Inferring) else {
            return (self.model.placeholder(is_condition), None);
        };
        let cell = self.model.add_cell(Role::Unknown, f64::NAN, if is_condition { domain::BOOL } else { domain::REAL });
        self.model.titles.insert(cell, "a running total".into());
        let equation = (TemplateKind::Equation { defines: true }, smallvec![self.node_of(cell), value]);
        let instance = self.instances(Sketch::of(vec![equation]), site)[0];
        self.model.auxiliary.unknowns.push((cell, instance));
        (cell, Some(instance))
    }

    /// The node of a partial total. The next turn of a loop has another.
    pub(super) fn shared(&mut self, total: Partial) -> Id {
        let id = self.node_of(total.cell);
        self.reusable = false;
        if let Some(sharing) = &mut self.sharing {
            sharing.is_used = true;
            sharing.doubtful.extend(total.may_fail.then_some(id));
        }
        let Some(guard) = total.guard else { return id };
        let (guard, undefined) = (self.node_of(guard), self.num(f64::NAN));
        self.add(Node::If(guard, id, undefined))
    }
}

impl Reads {
    /// Tells this expression, with these values of what it reads, from every other.
    pub fn key(&self, expr: &Expr, in_base: bool) -> TotalKey {
        let families = self.families.iter().map(|(_, view)| match view {
            Val::View { family, .. } => *family as f64,
            _ => f64::NAN,
        });
        let values = self.scalars.iter().map(|scalar| scalar.1).chain(families).chain([f64::from(in_base)]);
        (std::ptr::from_ref(expr) as usize, values.map(Bits::new).collect())
    }
}
