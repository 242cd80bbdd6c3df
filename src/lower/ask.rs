//! Applies a query to a copy of the model.

use std::sync::Arc;

use rustc_hash::FxHashSet;
use smallvec::smallvec;

use super::Program;
use super::build::{Reshaped, Root, build};
use super::change::Changes;
use super::clauses::{check_clauses, check_fit};
use super::expression::{Context, Lowerer, Phase, Val};
use super::repeat::{Sketch, each_turn};
use super::system::Scope;
use crate::base::Verb;
use crate::base::budget::Budget;
use crate::base::error::{Cause, Error, Result};
use crate::base::source::{Name, Place, one_line};
use crate::model::{
    Cell, Kind, Log, Model, Origin, Question, Reask, Remake, Role, Study, Sweep, TemplateKind, Variant, When,
};
use crate::syntax::ast::{Binder, Clause, Comparison, Expr, ExprKind, Item, Query};

/// Makes a query's question. `top` gives the top-level model, and `swept` the values of its sweeps,
/// which otherwise start at their first.
pub fn ask<'m>(
    program: &Program,
    top: impl FnOnce() -> Result<&'m Model>,
    query: &Arc<Query>,
    swept: &[f64],
    budget: &Budget,
) -> Result<Question> {
    check_clauses(query).map_err(|error| error.or_in(&query.place))?;
    let root = root(query);
    let focused = program.focused(query);
    let (program, is_own) = (focused.as_ref().unwrap_or(program), focused.is_some() || !matches!(root, Root::TopLevel));
    let own = is_own.then(|| build(program, root, &Reshaped::default(), budget)).transpose()?;
    let base = own.as_ref().map_or_else(|| top().map(|top| -> &Model { top }), Ok)?;
    let (mut question, changes) = apply(program, base, query, [swept, &[]], &Variant::default(), budget)?;
    let recipe =
        || Recipe { program: program.clone(), base: base.clone(), query: query.clone(), variant: Variant::default() };
    question.study = query.inquiry.map(|inquiry| Study { inquiry, changes, recipe: Arc::new(recipe()) });
    Ok(with_remake(question, recipe))
}

fn with_remake(mut question: Question, recipe: impl FnOnce() -> Recipe) -> Question {
    if question.instruments.iter().any(|cell| question.model.shaping.contains_key(cell)) {
        question.model.is_rebuilt = true;
        question.remake = Some(Arc::new(recipe()));
    }
    question
}

fn root(query: &Query) -> Root<'_> {
    let from = query
        .clauses
        .iter()
        .find_map(|(_, clause)| if let Clause::From(system) = clause { Some(system) } else { None });
    match from.map_or(&query.systems[..], std::slice::from_ref) {
        [] => Root::TopLevel,
        systems => Root::Systems(systems),
    }
}

/// `values` are those of the sweeps, and those of the instruments. It also gives what each item of `with` changes.
fn apply(
    program: &Program,
    base: &Model,
    query: &Query,
    values: [&[f64]; 2],
    variant: &Variant,
    budget: &Budget,
) -> Result<(Question, Changed)> {
    let scope = Scope::default();
    let context = Context { program, budget, scope: &scope, phase: Phase::Asking };
    let (mut model, mut reshaped) = (base.clone(), Reshaped::default());
    loop {
        model.is_rebuilt = !matches!(root(query), Root::TopLevel) || !reshaped.values.is_empty();
        let mut asker =
            Asker { question: Question::new(model, query.verb, &query.place), query, context, elements: Vec::new() };
        let changed = asker.intervene(values[0], variant).map_err(|error| error.or_in(&query.place))?;
        let Question { instruments, model: asked, .. } = &mut asker.question;
        instruments.iter().zip(values[1]).for_each(|(&cell, &x)| asked.values[cell as usize] = x);
        let before = reshaped.values.len();
        reshaped.values.extend(asked.moved_shapes());
        reshaped.labels = asked.labels.clone();
        if reshaped.values.len() == before {
            return asker.finish(base).map(|question| (question, changed)).map_err(|error| error.or_in(&query.place));
        }
        model = build(program, root(query), &reshaped, budget)?;
    }
}

/// What it takes to put a query again, to a model of another size.
#[derive(Clone, Debug)]
struct Recipe {
    program: Program,
    base: Model,
    query: Arc<Query>,
    variant: Variant,
}

type Changed = Vec<(String, Vec<Cell>)>;

impl Recipe {
    fn apply(&self, old: &Question, setting: &[f64], variant: &Variant, budget: &Budget) -> Result<Question> {
        let swept: Vec<f64> = old.sweeps.iter().map(|sweep| old.model.value(sweep.cell)).collect();
        let mut question = apply(&self.program, &self.base, &self.query, [&swept, setting], variant, budget)?.0;
        question.timing.log = old.timing.log.clone();
        super::log::parse(&mut question, budget)?;
        Ok(question)
    }
}

impl Reask for Recipe {
    fn reasked(&self, old: &Question, variant: Variant, budget: &Budget) -> Result<Question> {
        Ok(with_remake(self.apply(old, &[], &variant, budget)?, || Recipe { variant, ..self.clone() }))
    }
}

impl Remake for Recipe {
    fn remade(&self, old: &Question, setting: &[f64], budget: &Budget) -> Result<Question> {
        let question = self.apply(old, setting, &self.variant, budget)?;
        if question.instruments.len() != setting.len() || question.baselines.iter().any(|baseline| !baseline.optional) {
            return Err(Error::new(
                "an instrument that decides a size cannot go with `base`, or size another instrument",
            )
            .with_hint("try its values in turn with `sweep`"));
        }
        Ok(question)
    }
}

fn check_amount(x: f64, what: &str, least: f64) -> Result<f64> {
    if x >= least && x.is_finite() {
        return Ok(x);
    }
    let wanted = if least > 0.0 { "above 0" } else { "from 0" };
    Err(Error::new(format!("{what} must be a finite number {wanted}"))
        .with_hint("time starts at 0; the long run is `at steady`"))
}

pub struct Asker<'a> {
    pub question: Question,
    pub query: &'a Query,
    context: Context<'a>,
    /// For `by`: the items that are elements, by their names.
    pub elements: Vec<(String, crate::model::pivot::Element)>,
}

pub type Bound<'a> = &'a [(Name, f64, Kind)];

impl<'a> Asker<'a> {
    fn clauses(&self) -> impl Iterator<Item = &'a Clause> + use<'a> {
        self.query.clauses.iter().map(|clause| &clause.1)
    }

    pub fn each(&mut self, item: &Item, mut visit: impl FnMut(Lowerer, Bound) -> Result<()>) -> Result<()> {
        let (binders, context): (Vec<&Binder>, _) = (item.binders.iter().collect(), self.context);
        each_turn(&mut self.question.model, context, &binders, |model, bound| {
            visit(Lowerer::new(model, context, bound), bound)
        })
    }

    /// Whether the list is the word `trace`, and the model has no such name.
    fn is_trace(&self) -> bool {
        let model = &self.question.model;
        let is_word =
            matches!(&self.query.items[..], [only] if only.expr.as_name().is_some_and(|name| &**name == "trace"));
        is_word && model.dynamics.clock.is_some() && !model.names.contains_key("trace")
    }

    pub(super) fn lowerer(&mut self) -> Lowerer<'_> {
        Lowerer::new(&mut self.question.model, self.context, &[])
    }

    /// Applies `via`, the sweeps and `with`.
    fn intervene(&mut self, swept: &[f64], variant: &Variant) -> Result<Changed> {
        let mut changes = Changes::default();
        let model = &self.question.model;
        changes.varying = self.query.verb.is_random() || model.is_random() || model.dynamics.clock.is_some();
        let mut instruments = Vec::new();
        let query = self.query;
        let freed = self.clauses().flat_map(|clause| if let Clause::Via(items) = clause { &items[..] } else { &[] });
        for item in freed.chain(query.items.iter().filter(|_| query.verb == Verb::Fit)) {
            let (target, domain) = match &item.expr.kind {
                ExprKind::Compare(target, rest) if matches!(rest[..], [(Comparison::In, _)]) => {
                    (&**target, Some(&rest[0].1))
                }
                _ => (&item.expr, None),
            };
            self.each(item, |mut lowerer, _| {
                let cells = lowerer.targets(target, "an input or a variable")?;
                let like = cells.first().map(|&cell| lowerer.model.kind(cell));
                let domain = domain.map(|domain| lowerer.domain(domain, like)).transpose()?;
                for cell in cells {
                    // A search can rebuild the model for each value, which for plain equations would lose their proofs.
                    let model = &mut *lowerer.model;
                    let is_whole = !domain.map_or(model.domain(cell), |domain| model.domain_at(domain)).is_real();
                    let may_shape = is_whole || changes.varying;
                    let shape = may_shape.then(|| model.shaping.remove(&cell)).flatten();
                    changes.free(model, cell, domain, target.span)?;
                    model.shaping.extend(shape.map(|value| (cell, value)));
                    // An instrument's current value may change between runs, as any input's may.
                    lowerer.model.touched.remove(&cell);
                    instruments.extend(changes.instruments.insert(cell).then_some(cell));
                }
                Ok(())
            })?;
        }
        self.question.instruments = instruments;
        for (at, (target, set)) in self.query.sweeps.iter().enumerate() {
            let mut lowerer = self.lowerer();
            let cell = match lowerer.targets(target, "an input or a variable")?[..] {
                [cell] if !changes.instruments.contains(&cell) => cell,
                _ => {
                    return Err(Error::at(target.span, "a sweep changes one value, which is not an instrument")
                        .with_hint("sweeps nest, as in `sweep a in 1..3: sweep b in 1..3: solve`"));
                }
            };
            let kind = lowerer.model.kind(cell);
            let members = lowerer
                .lower(set, Some(kind))
                .and_then(|set| lowerer.values(&set))
                .map_err(|error| error.or_at(set.span))?;
            lowerer.common_kind(kind, members.kind()).map_err(|error| error.or_at(set.span))?;
            let budget = self.context.budget;
            budget.afford(100.0 * members.len() as f64)?;
            let values = (0..members.len()).map(|at| budget.tick(at).map(|()| members.at(at)));
            let (model, values) = (&mut self.question.model, values.collect::<Result<Vec<f64>, _>>()?);
            let Some(&now) = swept.get(at).or(values.first()) else {
                return Err(
                    Error::at(set.span, "this sweep has no values").with_hint("the smaller end of a range comes first")
                );
            };
            for (turn, &value) in values.iter().chain([&now]).enumerate() {
                budget.tick(turn)?;
                changes.fix(model, cell, value, target.span).map_err(|error| error.or_at(set.span))?;
            }
            model.touched.remove(&cell);
            model.catalogue.swept.push(cell);
            self.question.sweeps.push(Sweep { name: model.name(cell), cell, kind: model.kind(cell), values });
        }
        let typed = self.clauses().flat_map(|clause| if let Clause::With(all) = clause { &all[..] } else { &[] });
        let (model, mut changed) = (&mut self.question.model, Vec::new());
        for (_, change) in typed.enumerate().filter(|own| !variant.left_out.contains(&own.0)) {
            changes.apply(model, self.context, &[], change, &query.place)?;
            changed
                .push((one_line(query.place.source.slice(change.target.span)), std::mem::take(&mut changes.targets)));
        }
        if let Some((name, x)) = &variant.input {
            let cell = model.named().find(|&cell| !model.is_unknown(cell) && model.name(cell) == *name);
            cell.into_iter().for_each(|cell| model.values[cell as usize] = *x);
        }
        changes.finish(model).map(|()| changed)
    }

    fn finish(mut self, base: &Model) -> Result<Question> {
        let query = self.query;
        if let Some(fault) = self.question.model.workbook.as_ref().and_then(|workbook| workbook.fault.clone()) {
            return Err(fault);
        }
        self.question.all = query.all;
        if query.verb == Verb::Goal {
            query.items.iter().try_for_each(|item| self.constrain(item, Origin::Target))?;
        } else if query.verb == Verb::Sample && self.is_trace() {
            self.question.timing.of_trace = true;
        } else if query.verb != Verb::Fit {
            self.question.outputs = self.outputs(&query.items)?;
        }
        let count = query.count.as_ref().map(|count| self.whole(count, "the number of draws", 1.0)).transpose();
        self.question.count = count.map_err(|error| match error.cause() {
            Some(Cause::NotKnown) if query.items.is_empty() => {
                error.with_hint("what to draw comes after `of`, as in `sample 10 of x`")
            }
            _ => error,
        })?;
        for clause in self.clauses() {
            match clause {
                Clause::Given(items) => items.iter().try_for_each(|item| self.constrain(item, Origin::Given))?,
                Clause::Show(items) => {
                    let shown = self.outputs(items)?;
                    self.question.shown.extend(shown);
                }
                Clause::Top(count) => self.question.top = Some(self.whole(count, "`top`", 1.0)?),
                Clause::Draws(count) => self.question.draws = Some(self.whole(count, "`draws`", 1.0)?),
                Clause::Seed(seed) => self.question.seed = Some(self.whole(seed, "a seed", 0.0)? as u64),
                Clause::Skip(count) => self.question.skip = self.whole(count, "`skip`", 0.0)? as u64,
                Clause::Using(word, argument) => {
                    self.question.using = Some((word.name.clone(), Place::new(&query.place.source, word.span)));
                    self.question.using_argument =
                        argument.as_ref().map(|x| self.amount(x, "a method's argument", 0.0)).transpose()?;
                }
                Clause::At(times) => {
                    // A time may be an instrument, which then shapes the question.
                    self.question.cast_instruments(Role::Input);
                    self.question.timing.when = Some(self.times(times)?);
                    self.question.cast_instruments(Role::Unknown);
                }
                Clause::Steady(within) => {
                    let within = within.as_ref().map(|x| self.amount(x, "`within`", f64::MIN_POSITIVE)).transpose()?;
                    self.question.timing.when = Some(When::Steady { within });
                }
                Clause::First(condition) => {
                    let place = Place::new(&query.place.source, condition.span);
                    let site = self.question.model.add_site(place, Origin::Model, false);
                    let mut lowerer = self.lowerer();
                    let formula = lowerer.condition(condition).map(|id| lowerer.formula_of(id, site))?;
                    self.question.timing.when = Some(When::First(formula));
                }
                Clause::Until(end) => {
                    self.question.timing.until = Some(self.amount(end, "`until`", f64::MIN_POSITIVE)?)
                }
                Clause::Step(step) => {
                    self.question.timing.step = Some(self.amount(step, "`step`", f64::MIN_POSITIVE)?)
                }
                Clause::Within(share) => self.question.within = self.share(share)?,
                Clause::Prune(share) => self.question.timing.prune = Some(self.amount(share, "`prune`", 0.0)?),
                Clause::Trace { path, unit, origin } => {
                    let [unit, origin] = [unit, origin].map(|word| word.as_ref().map(|word| word.name.clone()));
                    let place = Place::new(&query.place.source, path.span);
                    self.question.timing.log =
                        Some(Log { path: path.name.clone(), file: None, record: None, unit, origin, place });
                }
                Clause::Solver(_)
                | Clause::With(_)
                | Clause::Via(_)
                | Clause::From(_)
                | Clause::Into(_)
                | Clause::By(_) => {}
            }
        }
        check_fit(query, &self.question.model)?;
        if matches!(query.verb, Verb::Minimize | Verb::Maximize) && self.question.outputs.len() == 1 {
            self.finish_optimum(self.context.program);
        }
        let mut question = self.question;
        let model = &mut question.model;
        model.join_auxiliary();
        if query.items.is_empty()
            && matches!(query.verb, Verb::Solve | Verb::Sample | Verb::Argmax | Verb::Marginal | Verb::Summary)
        {
            question.listed = false;
            // What `with` has fixed is still shown, and `show` stands in for the list.
            let was_unknown = |cell: Cell| base.counterpart(model, cell).is_some_and(|old| base.is_unknown(old));
            // A real draw has no table of states, and no place in a finite ranking, so a gap in data is left out of those.
            let drawn = model.instances.iter().filter(|&&instance| model.template(instance).law.is_some());
            let is_finite = |cell: Cell| model.is_unknown(cell) && model.domain(cell).size().is_some();
            let has_gaps = query.verb == Verb::Marginal || (query.verb == Verb::Argmax && model.named().any(is_finite));
            let drawn = drawn.map(|&draw| model.cells(draw)[0]).filter(|_| has_gaps);
            let gaps: FxHashSet<Cell> = drawn
                .filter(|&cell| {
                    model.is_unknown(cell)
                        && model.domain(cell).size().is_none()
                        && model.family_of(cell).is_some_and(|family| !family.axes.is_empty())
                })
                .collect();
            let has_time = question.timing.first().is_some() && query.verb != Verb::Marginal;
            let cells = model
                .named()
                .filter(|cell| !gaps.contains(cell))
                .filter(|&cell| model.dynamics.clock != Some(cell) && !model.is_from_workbook(cell))
                .filter(|&cell| model.is_unknown(cell) || (model.touched.contains(&cell) && was_unknown(cell)));
            let formulas = model.workbook.iter().flat_map(|workbook| workbook.listed.iter().copied());
            let cells = formulas.filter(|&cell| query.verb == Verb::Solve || model.is_unknown(cell)).chain(cells);
            let cells: Vec<Cell> = model.dynamics.clock.filter(|_| has_time).into_iter().chain(cells).collect();
            if question.shown.is_empty() || query.verb != Verb::Argmax {
                question.outputs = model.outputs_of(&cells, &query.place);
            }
        }
        if matches!(query.verb, Verb::Minimize | Verb::Maximize) && question.outputs.len() != 1 {
            return Err(Error::new(format!("`{}` takes one number", query.verb.word()))
                .with_hint("combine them, as in `sum(x)`"));
        }
        if query.verb == Verb::Equivalent {
            let mut sides = model.parts.drain(..2).collect::<Vec<_>>().into_iter().map(|side| {
                let mut own = model.clone();
                own.instances.extend(side.instances);
                own.parts = side.parts;
                own
            });
            let (first, second) = (sides.next(), sides.next());
            (question.model, question.other) = (first.unwrap_or_default(), second.map(Box::new));
        }
        if let Some(names) = super::outputs::index_names(query) {
            question.pivot = Some(question.pivot_by(names, self.elements)?.into());
        }
        question.plan_baselines(base)?;
        Ok(question)
    }

    fn amount(&mut self, expr: &Expr, what: &str, least: f64) -> Result<f64> {
        let mut lowerer = self.lowerer();
        let x = lowerer.number(expr).and_then(|id| lowerer.fixed(id, what));
        x.and_then(|x| check_amount(x, what, least)).map_err(|error| error.or_at(expr.span))
    }

    fn times(&mut self, expr: &Expr) -> Result<When> {
        let mut lowerer = self.lowerer();
        let value = lowerer.lower(expr, None)?;
        if let Val::Scalar(..) = value {
            return self.amount(expr, "a time", 0.0).map(When::At);
        }
        let members = lowerer.values(&value).map_err(|error| error.or_at(expr.span))?;
        if let Kind::Label(_) = members.kind() {
            return Err(
                Error::at(expr.span, "a time is a number, and these are labels").with_hint("write one such as `at 10`")
            );
        }
        let times = (0..members.len().max(1))
            .map(|at| check_amount(if members.len() == 0 { f64::NAN } else { members.at(at) }, "a time", 0.0));
        times.collect::<Result<_>>().map(When::Each).map_err(|error| error.or_at(expr.span))
    }

    fn whole(&mut self, expr: &Expr, what: &str, least: f64) -> Result<usize> {
        let mut lowerer = self.lowerer();
        let x = lowerer.number(expr).and_then(|id| lowerer.fixed(id, what)).map_err(|error| error.or_at(expr.span))?;
        if x < least || x.fract() != 0.0 || x > 9e15 {
            return Err(Error::at(expr.span, format!("{what} must be a whole number from {least}"))
                .with_hint("write one such as 10"));
        }
        Ok(x as usize)
    }

    /// Adds a target of `goal`, or an item of `given`.
    fn constrain(&mut self, item: &Item, origin: Origin) -> Result<()> {
        let place = Place::new(&self.query.place.source, item.expr.span);
        let site = self.question.model.add_site(place, origin, !item.binders.is_empty());
        let mut instances = Vec::new();
        self.each(item, |mut lowerer, _| {
            let templates = match item.is_weight {
                true => vec![(TemplateKind::Weight, smallvec![lowerer.number(&item.expr)?])],
                false => lowerer.with_totals(|this| this.conjuncts(&item.expr), |_| Vec::new())?,
            };
            instances.extend(lowerer.instances(Sketch::of(templates), site));
            Ok(())
        })?;
        self.question.model.sites[site as usize].repeated |= instances.len() > 1;
        self.question.model.instances.extend(instances);
        Ok(())
    }
}

impl Model {
    /// The target's cell, if it is one input whose value can change under the model as it stands.
    pub fn free_input(&mut self, target: &Expr, program: &Program, budget: &Budget) -> Result<Option<Cell>> {
        let context = Context { program, budget, scope: &Scope::default(), phase: Phase::Asking };
        let cells = Lowerer::new(self, context, &[]).targets(target, "an input or a variable")?;
        let is_free = |cell: &Cell| {
            !self.is_unknown(*cell) && !self.is_shaped_by(*cell) && !matches!(self.kind(*cell), Kind::Label(_))
        };
        Ok(cells.first().copied().filter(|cell| cells.len() == 1 && is_free(cell)))
    }
}

impl Question {
    fn cast_instruments(&mut self, role: Role) {
        self.instruments.iter().for_each(|&cell| self.model.roles[cell as usize] = role);
    }
}
