//! Interventions: `with`, `set` and `via` set aside a cell's value, defining equation or draw.

use rustc_hash::FxHashMap;
use smallvec::smallvec;

use super::expression::{Binding, Context, Drawn, Level, Lowerer};
use super::repeat::{Sketch, each_turn};
use crate::base::error::{Error, Result};
use crate::base::source::{Place, Span};
use crate::model::{Cell, Domain, DomainId, Entity, Instance, Kind, Model, Origin, Role, TemplateKind, domain};
use crate::syntax::ast::{Binder, Change, Expr, How};

/// A batch of interventions. The old definitions go in one pass, when it is finished.
#[derive(Default)]
pub struct Changes {
    /// Whether this is a `set`, which reads other inputs as they are now and does not follow them.
    lasting: bool,
    /// Whether to pass over a target that is not an input, as a system does with the top level's `set`.
    inputs_only: bool,
    /// Whether a variable has no one unchanged value, because it is random or moves with time.
    pub varying: bool,
    /// Each cell whose definition goes, with where that was asked.
    undefined: FxHashMap<Cell, Span>,
    definitions: Vec<(Cell, Instance)>,
    /// The cells of `via`, for which `with` only gives a start.
    pub instruments: rustc_hash::FxHashSet<Cell>,
    /// The cells that were changed, in order.
    pub targets: Vec<Cell>,
}

impl Changes {
    pub fn lasting(inputs_only: bool) -> Changes {
        Changes { lasting: true, inputs_only, ..Changes::default() }
    }

    pub fn all(
        mut self,
        model: &mut Model,
        context: Context,
        outer: &[&Binder],
        changes: &[Change],
        place: &Place,
    ) -> Result<()> {
        changes.iter().try_for_each(|change| self.apply(model, context, outer, change, place))?;
        self.finish(model).map_err(|error| error.or_in(place))
    }

    pub fn apply(
        &mut self,
        model: &mut Model,
        context: Context,
        outer: &[&Binder],
        change: &Change,
        place: &Place,
    ) -> Result<()> {
        let binders: Vec<&Binder> = outer.iter().copied().chain(&change.binders).collect();
        let origin = if self.lasting { Origin::Model } else { Origin::With };
        let own = Place::new(&place.source, change.target.span.to(change.value.span));
        let site = model.add_site(own.clone(), origin, !binders.is_empty());
        let applied = each_turn(model, context, &binders, |model, bound| {
            let mut lowerer = Lowerer::new(model, context, bound);
            let cells = match lowerer.targets(&change.target, "an input or a variable") {
                Ok(cells) if !self.inputs_only || cells.iter().all(|&cell| !lowerer.model.is_unknown(cell)) => cells,
                Err(error) if !self.inputs_only => return Err(error),
                _ => return Ok(()),
            };
            self.targets.extend(&cells);
            if change.how == How::Equal && cells.iter().all(|&cell| lowerer.model.dynamics.is_state(cell)) {
                let mut initials = Vec::new();
                for (initial, cell) in
                    lowerer.formulas_for(&change.target, &cells, &change.value, site)?.into_iter().zip(&cells)
                {
                    initials.push((*cell, lowerer.model.with_old_starts(initial, &cells)));
                }
                for (cell, initial) in initials {
                    lowerer.model.dynamics.state_mut(cell).into_iter().for_each(|state| state.initial = initial);
                }
                return Ok(());
            }
            lowerer.unchanged = cells.iter().copied().collect();
            match change.how {
                How::Equal => self.equate(lowerer, &cells, change, site),
                How::Drawn => self.draw(lowerer, &cells, change, site),
                How::Within => {
                    let like = cells.first().map(|&cell| lowerer.model.kind(cell));
                    let domain = lowerer.domain(&change.value, like)?;
                    cells.iter().try_for_each(|&cell| self.free(model, cell, Some(domain), change.target.span))
                }
            }
        });
        applied.map_err(|error| error.or_in(&own))
    }

    /// Makes a cell an unknown with no definition.
    pub fn free(&mut self, model: &mut Model, cell: Cell, domain: Option<DomainId>, span: Span) -> Result<()> {
        model.check_not_state(cell).map_err(|error| error.or_at(span))?;
        if model.shaping.contains_key(&cell) {
            let name = model.name(cell);
            return Err(Error::at(
                span,
                format!("`{name}` decides a size, an index or a domain, so it cannot be unknown"),
            )
            .with_hint(format!("give it whole numbers with `via {name} in 1..20`, or write a bound as a `relation`")));
        }
        if let Some(domain) = domain {
            model.change_domain(cell, domain).map_err(|error| error.or_at(span))?;
        }
        if model.catalogue.indexing.contains_key(&cell) && model.has_firm_domain(cell) {
            let labels = model.domain(cell).clone();
            labels
                .values()
                .try_for_each(|label| model.check_indexing(cell, label, true))
                .map_err(|error| error.or_at(span))?;
        }
        model.roles[cell as usize] = Role::Unknown;
        self.undefine(model, cell, span);
        Ok(())
    }

    /// Makes a cell an input with this value.
    pub fn fix(&mut self, model: &mut Model, cell: Cell, value: f64, span: Span) -> Result<()> {
        model.check_not_state(cell).map_err(|error| error.or_at(span))?;
        if !model.domain(cell).contains(value) && !model.has_firm_domain(cell) {
            let wider = match model.kind(cell) {
                Kind::Label(_) => Domain::Labels(model.domain(cell).values().chain([value]).collect()),
                _ => Domain::EVERY_REAL,
            };
            model.domain_ids[cell as usize] = model.add_domain(wider);
        }
        model.check_in_domain(cell, value)?;
        model.check_indexing(cell, value, false)?;
        model.values[cell as usize] = value;
        model.set_formula_aside(cell);
        if self.instruments.contains(&cell) {
            model.touched.insert(cell);
        } else if model.is_unknown(cell) || !self.lasting {
            model.roles[cell as usize] = Role::Input;
            self.undefine(model, cell, span);
        }
        Ok(())
    }

    fn undefine(&mut self, model: &mut Model, cell: Cell, span: Span) {
        model.touched.insert(cell);
        if self.undefined.insert(cell, span).is_some() {
            self.definitions.retain(|definition| definition.0 != cell);
        }
    }

    fn equate(&mut self, mut lowerer: Lowerer, cells: &[Cell], change: &Change, site: u32) -> Result<()> {
        let like = cells.first().map(|&cell| lowerer.model.kind(cell));
        let open = |cell: &Cell| !lowerer.model.has_firm_domain(*cell);
        let is_text = matches!(change.value.kind, crate::syntax::ast::ExprKind::Text(_));
        let value = lowerer.lower(&change.value, like.filter(|_| !(is_text && cells.iter().all(open))))?;
        let values = lowerer.one_each(&change.target, cells, value).map_err(|error| error.or_at(change.value.span))?;
        let refers_to_itself =
            lowerer.bindings.iter().any(|binding| lowerer.model.stand_ins.contains_key(&binding.cell()));
        if refers_to_itself && self.lasting {
            return Err(Error::at(change.value.span, "a `set` cannot use the old value of an unknown")
                .with_hint("write the new equation out, or use `with`, where a name means its unchanged value"));
        }
        lowerer.unchanged.clear();
        let (mut templates, mut defined) = (Vec::new(), Vec::new());
        for (&cell, value) in cells.iter().zip(&values) {
            let (id, kind) = lowerer.as_scalar(value, None)?;
            let both = [lowerer.model.kind(cell), kind];
            let fits =
                if let [Kind::Label(_), Kind::Label(_)] = both { Ok(kind) } else { lowerer.common_kind(both[0], kind) };
            fits.map_err(|_| {
                let (name, domain) =
                    (lowerer.model.name(cell), lowerer.model.domain_text(lowerer.model.domain_id(cell)));
                Error::at(change.value.span, format!("`{name}` cannot be {}", value.noun()))
                    .with_hint(format!("its domain is {domain}"))
            })?;
            let once = self.lasting || lowerer.model.shaping.contains_key(&cell) || self.instruments.contains(&cell);
            if lowerer.level(id) < Level::Input || (once && lowerer.level(id) == Level::Input) {
                let x = lowerer.current(id, "this value").map_err(|error| error.or_at(change.value.span))?;
                lowerer.model.touched.extend(lowerer.bindings.iter().map(Binding::cell));
                self.fix(lowerer.model, cell, x, change.target.span)?;
            } else {
                let widened = (!lowerer.model.has_firm_domain(cell)).then(|| match kind {
                    Kind::Label(own) => lowerer.model.join_domains(lowerer.model.domain_id(cell), own).unwrap_or(own),
                    Kind::Bool if lowerer.model.kind(cell) == Kind::Bool => domain::BOOL,
                    _ => domain::REAL,
                });
                self.free(lowerer.model, cell, widened, change.target.span)?;
                let x = lowerer.node_of(cell);
                templates.push((TemplateKind::Equation { defines: true }, smallvec![x, id]));
                defined.push(cell);
            }
        }
        self.definitions.extend(defined.into_iter().zip(lowerer.instances(Sketch::of(templates), site)));
        Ok(())
    }

    fn draw(&mut self, mut lowerer: Lowerer, cells: &[Cell], change: &Change, site: u32) -> Result<()> {
        let mut templates = Vec::new();
        for &cell in cells {
            let is_firm = lowerer.model.has_firm_domain(cell) && !lowerer.model.domain(cell).is_real();
            let declared =
                (is_firm || matches!(lowerer.model.kind(cell), Kind::Label(_))).then(|| lowerer.model.domain_id(cell));
            let x = lowerer.node_of(cell);
            let infer = declared.is_none() || !lowerer.model.family_of(cell).is_some_and(|family| family.has_domain);
            let law = lowerer.law(&change.value, Drawn { x, declared, infer })?;
            let support = Some(law.support).filter(|&support| infer && support != domain::PENDING);
            self.free(lowerer.model, cell, support, change.target.span)?;
            templates.push(lowerer.draw_template(x, law));
        }
        for (&cell, draw) in cells.iter().zip(lowerer.instances(Sketch::of(templates), site)) {
            self.definitions.push((cell, lowerer.model.at_score(draw)?));
        }
        Ok(())
    }

    /// Removes the old definitions, and adds the new ones.
    pub fn finish(self, model: &mut Model) -> Result<()> {
        model.check_states()?;
        if self.undefined.is_empty() {
            return Ok(());
        }
        let (mut instances, mut parts) = (std::mem::take(&mut model.instances), std::mem::take(&mut model.parts));
        let (mut lists, mut waiting): (Vec<&mut Vec<Instance>>, Vec<_>) =
            (vec![&mut instances], parts.iter_mut().collect());
        while let Some(crate::model::Part { instances, parts, .. }) = waiting.pop() {
            lists.push(instances);
            waiting.extend(parts);
        }
        let mut removed: FxHashMap<Cell, Instance> = FxHashMap::default();
        for list in lists {
            let mut kept = Vec::with_capacity(list.len());
            for &instance in list.iter() {
                let Some((&cell, &span)) =
                    model.defined_by(instance).and_then(|cell| self.undefined.get_key_value(&cell))
                else {
                    kept.push(instance);
                    continue;
                };
                let is_equation = matches!(model.template(instance).kind, TemplateKind::Equation { .. });
                if let Some(other) = removed.insert(cell, instance).filter(|_| is_equation) {
                    let (name, first, second) = (model.name(cell), model.describe(other), model.describe(instance));
                    return Err(Error::at(
                        span,
                        format!("two equations have `{name}` on the left: {first} and {second}"),
                    )
                    .with_hint(format!("only one can be set aside; write the other as `relation {name} == ..`")));
                }
                // The old definition goes on to give an unchanged value that varies.
                if let Some(copy) = self.varying.then(|| model.copies.remove(&cell)).flatten() {
                    model.roles[copy as usize] = Role::Unknown;
                    let cells: Vec<Cell> =
                        model.cells(instance).iter().map(|&c| if c == cell { copy } else { c }).collect();
                    kept.push(model.refilled(instance, &cells));
                }
            }
            *list = kept;
        }
        instances.extend(self.definitions.into_iter().map(|definition| definition.1));
        (model.instances, model.parts) = (instances, parts);
        Ok(())
    }
}

impl Lowerer<'_> {
    /// The cells of a name, an element or a slice.
    pub fn targets(&mut self, target: &Expr, wanted: &str) -> Result<Vec<Cell>> {
        if let Some(cells) = self.target_cells(target)? {
            return Ok(cells);
        }
        self.lower(target, None)?;
        let name = target.as_element().map(|element| element.0);
        Err(match name.and_then(|name| Some((name, self.model.names.get(name)?))) {
            Some((name, Entity::Constant(_))) => {
                Error::at(target.span, format!("`{name}` is a constant, and {wanted} is needed here"))
                    .with_hint(format!("declare it with `input`, or change it for a whole run with `--set {name}=..`"))
            }
            _ => Error::at(target.span, format!("{wanted} is needed here"))
                .with_hint("write a name, an element such as `x[3]`, or a slice such as `x[1..5]`"),
        })
    }
}

impl Model {
    /// The formula with each of these states read as its initial value, where inputs give that.
    fn with_old_starts(&mut self, formula: Instance, states: &[Cell]) -> Instance {
        let mut cells = self.cells(formula).to_vec();
        for cell in cells.iter_mut().filter(|cell| states.contains(cell)) {
            let Some(initial) = self.dynamics.state_mut(*cell).map(|state| state.initial) else { continue };
            let read = self.cells(initial).to_vec();
            if !read.iter().any(|&cell| self.is_unknown(cell)) {
                self.touched.extend(read.into_iter().filter(|&cell| self.roles[cell as usize] == Role::Input));
                *cell = self.constant_cell(self.evaluate(initial, &self.values, &mut Vec::new()));
            }
        }
        self.refilled(formula, &cells)
    }

    fn check_not_state(&self, cell: Cell) -> Result<()> {
        if self.dynamics.clock != Some(cell) && !self.dynamics.is_state(cell) {
            return Ok(());
        }
        let hint = match self.dynamics.is_state(cell) {
            true => "make a state's initial value an input, as in `state x = x0`, and change that",
            false => "to ask when, declare `input T = 1`, and write `goal x = 5 via T in [0, 100] at T`",
        };
        Err(Error::new(format!("`{}` moves with time, so it cannot be set aside", self.name(cell))).with_hint(hint))
    }

    /// Whether a script gave the cell's domain, or other domains were inferred from it.
    fn has_firm_domain(&self, cell: Cell) -> bool {
        self.family_of(cell).is_some_and(|family| family.has_domain || self.bounding.contains(&family.cells().start))
    }

    fn change_domain(&mut self, cell: Cell, id: DomainId) -> Result<()> {
        let (old, new) = (self.domain(cell), self.domain_at(id));
        let is_tabled = |model: &Model| {
            let tabled = |instance: &&Instance| matches!(model.template(**instance).kind, TemplateKind::Table { .. });
            model.instances.iter().filter(tabled).any(|&instance| model.cells(instance).contains(&cell))
        };
        let is_bounding = self.family_of(cell).is_some_and(|family| self.bounding.contains(&family.cells().start));
        let is_narrower = new.size().is_some() && new.values().all(|x| old.contains(x));
        let reason = match old {
            _ if old == new => return Ok(()),
            _ if matches!(old, Domain::Labels(_)) != matches!(new, Domain::Labels(_)) => {
                "labels and numbers do not mix"
            }
            Domain::Bool if !is_narrower => "it is used as a condition",
            _ if is_bounding && !is_narrower => "the domains of other variables were inferred from it",
            _ if old.size().is_some() && is_tabled(self) => "an imported table is laid out over it",
            _ => {
                self.domain_ids[cell as usize] = id;
                return Ok(());
            }
        };
        let (name, domain) = (self.name(cell), self.domain_text(self.domain_id(cell)));
        Err(Error::new(format!("`{name}` must keep its domain {domain}, because {reason}"))
            .with_hint("narrow it with `given`, or declare it with the domain that you need"))
    }
}
