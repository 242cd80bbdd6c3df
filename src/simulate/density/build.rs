//! Writes a model's log density out as a graph, with its inputs as numbers.

use rustc_hash::FxHashMap;

use super::coordinate::{Coordinate, Map, Spread, inequality, support};
use super::finite::{self, Assignment, Tabled};
use super::sources::{Source, Sources};
use super::{Call, Density};
use crate::base::budget::Budget;
use crate::base::error::{Error, Result};
use crate::expr::columns::{Columns, Graph, Op};
use crate::expr::{Binary, Id};
use crate::model::{Cell, Distribution, Domain, Instance, Law, Model, TemplateKind};
use crate::simulate::law::may_be_mass;

struct Builder<'a> {
    model: &'a Model,
    budget: &'a Budget,
    graph: Graph,
    /// By cell, for the unknowns that have been reached.
    values: Vec<Option<Tabled>>,
    assignment: Assignment,
    /// Log weights.
    factors: Vec<Tabled>,
    coordinates: Vec<Coordinate>,
    calls: Vec<Call>,
    /// The relations that each unknown is in.
    relations: FxHashMap<Cell, Vec<Instance>>,
    draws: FxHashMap<Cell, Instance>,
}

pub fn build<'a>(
    model: &'a Model,
    sources: &Sources,
    is_centred: &dyn Fn(Cell) -> bool,
    budget: &'a Budget,
) -> Result<Density<'a>> {
    let (graph, assignment, factors, coordinates, calls, relations) = Default::default();
    let (values, draws) = (vec![None; model.roles.len()], sources.draws().collect());
    let mut own = Builder { model, budget, graph, values, assignment, factors, coordinates, calls, relations, draws };
    for &relation in sources.factors.iter().filter(|&&factor| model.template(factor).kind == TemplateKind::Relation) {
        let unknowns = model.cells(relation).iter().filter(|&&cell| model.is_unknown(cell));
        unknowns.for_each(|&cell| own.relations.entry(cell).or_default().push(relation));
    }
    for &(cell, source) in &sources.order {
        match source {
            Source::Draw(draw) => own.draw(cell, draw, is_centred(cell))?,
            Source::Finite => own.finite(cell),
            Source::Formula(equation, side) => own.formula(cell, equation, side)?,
            Source::Routine(number) if own.values[cell as usize].is_none() => own.routine(number)?,
            Source::Routine(_) => {}
        }
    }
    sources.factors.iter().try_for_each(|&factor| own.factor(factor))?;
    let Builder { mut graph, values, mut assignment, factors, coordinates, calls, .. } = own;
    let (terms, eliminations) = finite::eliminate(factors, &mut assignment, &mut graph, budget)?;
    let terms = graph.terms(&terms);
    let program = Columns::new(&graph, &terms);
    Ok(Density { model, budget, graph, program, coordinates, values, assignment, eliminations, calls })
}

impl<'a> Builder<'a> {
    /// A cell's node, unless it depends on a finite variable or has not been reached.
    fn plain(&mut self, cell: Cell) -> Option<Id> {
        match self.model.is_unknown(cell) {
            true => self.values[cell as usize].as_ref()?.as_plain(),
            false => Some(self.graph.num(self.model.value(cell))),
        }
    }

    /// Makes a node from the nodes of some cells, for each assignment of the finite variables behind them.
    fn tabulate(&mut self, cells: &[Cell], mut entry: impl FnMut(&mut Graph, &[Id]) -> Id) -> Result<Tabled> {
        let (model, values, mut slots) = (self.model, &self.values, Vec::new());
        let scope = finite::union(cells.iter().filter_map(|&cell| values[cell as usize].as_ref()));
        self.assignment.tabulate(scope, &mut self.graph, self.budget, |graph, assignment| {
            slots.clear();
            slots.extend(cells.iter().map(|&cell| match &values[cell as usize] {
                Some(table) => assignment.node(table),
                None => graph.num(model.value(cell)),
            }));
            entry(graph, &slots)
        })
    }

    /// Starts on the nodes of an instance, or on those of the map of its draw.
    fn enter(&mut self, instance: Instance, is_map: bool) {
        self.graph.origin = [2 * instance.site_number() + u32::from(is_map), 0, 0];
    }

    fn finite(&mut self, cell: Cell) {
        let nodes = self.model.domain(cell).values().map(|x| self.graph.num(x)).collect();
        let table = Tabled { scope: [self.assignment.sizes.len() as u32].into_iter().collect(), nodes };
        self.assignment.sizes.push(table.nodes.len());
        self.assignment.chosen.push(0);
        self.values[cell as usize] = Some(table);
    }

    fn formula(&mut self, cell: Cell, equation: Instance, side: usize) -> Result<()> {
        let (model, expr) = (self.model, &self.model.template(equation).expr);
        self.enter(equation, false);
        let table = self.tabulate(model.cells(equation), |graph, slots| graph.inline(expr, expr.roots[side], slots))?;
        self.values[cell as usize] = Some(table);
        let domain = model.domain(cell);
        if *domain == Domain::EVERY_REAL {
            return Ok(());
        }
        let factor = self.tabulate(&[cell], |graph, slots| {
            let holds = match graph.number(slots[0]) {
                Some(x) => graph.num(f64::from(domain.contains(x))),
                None if model.has_inferred_domain(cell) => graph.num(1.0),
                None => contains(graph, domain, slots[0]),
            };
            graph.log_weight(holds)
        })?;
        self.factors.push(factor);
        Ok(())
    }

    fn exact(&self, equation: Instance) -> Error {
        Error::new(format!("{} is exact, and cannot be solved for a draw", self.model.describe(equation)))
            .with_hint("observe it with some noise, as in `seen ~ normal(x, 0.1)`")
    }

    fn routine(&mut self, number: usize) -> Result<()> {
        let (model, routine) = (self.model, &self.model.routines[number]);
        let (cells, gives, mut arguments) = (routine.reads(model), routine.gives(), Vec::new());
        let mut call = Call { routine: number, reads: Vec::new(), varying: Vec::new() };
        for (at, &cell) in cells.iter().enumerate() {
            let Some(node) = self.plain(cell) else {
                return Err(Error::new(format!("a flow depends on `{}`, which is a finite draw", model.name(cell))));
            };
            call.reads.push(self.graph.number(node).unwrap_or(f64::NAN));
            if self.graph.number(node).is_none() {
                call.varying.push((at, cell));
                arguments.push(node);
            }
        }
        self.graph.origin = [u32::MAX - 2, number as u32, 0];
        for (&cell, node) in gives.iter().zip(self.graph.call(arguments, gives.len())) {
            self.values[cell as usize] = Some(Tabled::plain(node));
        }
        self.calls.push(call);
        Ok(())
    }

    /// What gives the node for a parameter of a draw's law, if that has one already.
    fn parameters(&mut self, draw: Instance) -> impl Fn(&mut Graph, Id) -> Option<Id> + use<'a> {
        let (expr, cells) = (&self.model.template(draw).expr, self.model.cells(draw));
        let plain: Vec<Option<Id>> = cells.iter().map(|&cell| self.plain(cell)).collect();
        let is_open = expr.depends(|slot| plain[slot].is_none());
        let slots: Vec<Id> = plain.iter().map(|node| node.unwrap_or(0)).collect();
        self.enter(draw, false);
        move |graph, id| (!is_open[id as usize]).then(|| graph.inline(expr, id, &slots))
    }

    fn draw(&mut self, cell: Cell, draw: Instance, is_centred: bool) -> Result<()> {
        use Distribution::{Lognormal, Normal, Student};
        let (Some(law), parameter) = (&self.model.template(draw).law, self.parameters(draw)) else { return Ok(()) };
        let natural = support(law, &mut self.graph, &parameter);
        let ends = self.narrowed(cell, natural);
        let spread = match *law {
            Law::Named(law @ (Normal | Lognormal | Student), ref nodes) if ends == natural => {
                self.enter(draw, false);
                let [centre, scale] = [2, 1].map(|back| parameter(&mut self.graph, nodes[nodes.len() - back]));
                centre.zip(scale).map(|(centre, scale)| Spread { centre, scale, law })
            }
            _ => None,
        };
        let spread = spread.filter(|spread| self.graph.number(spread.scale).is_none());
        let map = spread.filter(|_| !is_centred).map_or(Map::Within(ends), Map::Scored);
        self.enter(draw, true);
        let u = self.graph.slot();
        let [x, log_slope] = map.apply(&mut self.graph, u);
        let score = spread.map(|spread| if is_centred { spread.score(&mut self.graph, x) } else { u });
        self.coordinates.push(Coordinate { cell, draw, map, score });
        self.values[cell as usize] = Some(Tabled::plain(x));
        self.factors.push(Tabled::plain(log_slope));
        if map.includes_density() { Ok(()) } else { self.factor(draw) }
    }

    /// An end of the values of a draw that has not been reached, if that is a number.
    fn end(&mut self, cell: Cell, side: usize) -> Option<Id> {
        let (draw, declared) = (*self.draws.get(&cell)?, <[f64; 2]>::from(self.model.domain(cell).hull())[side]);
        let parameter = self.parameters(draw);
        let natural = support(self.model.template(draw).law.as_ref()?, &mut self.graph, &parameter)[side];
        let natural = natural.and_then(|end| self.graph.number(end)).unwrap_or(declared);
        let end = if side == 0 { natural.max(declared) } else { natural.min(declared) };
        end.is_finite().then(|| self.graph.num(end))
    }

    /// The side and the bound that an inequality sets on a cell. Later draws take the ends that leave it most room.
    fn bound(&mut self, cell: Cell, relation: Instance) -> Option<(usize, Id)> {
        let (expr, cells) = (&self.model.template(relation).expr, self.model.cells(relation));
        let plain: Vec<Option<Id>> = cells.iter().map(|&other| self.plain(other)).collect();
        let known: Vec<Option<f64>> = plain.iter().map(|&node| self.graph.number(node?)).collect();
        let (sides, slopes) = inequality(expr, &Vec::from_iter(plain.iter().map(Option::is_none)), &known)?;
        let own = cells.iter().position(|&other| other == cell)?;
        let slope = Some(slopes[own]).filter(|slope| slope.is_normal())?;
        let slot = |at: usize| match plain[at] {
            None if at == own => Some(self.graph.num(0.0)),
            None => self.end(cells[at], usize::from(slopes[at] < 0.0)),
            node => node,
        };
        let slots = (0..cells.len()).map(slot).collect::<Option<Vec<Id>>>()?;
        self.enter(relation, true);
        let [lesser, greater] = sides.map(|side| self.graph.inline(expr, side, &slots));
        let operands = [self.graph.add(Op::Sub, &[greater, lesser]), self.graph.num(slope)];
        Some((usize::from(slope > 0.0), self.graph.add(Op::Div, &operands)))
    }

    /// A law's ends, within the cell's domain and its linear inequalities.
    fn narrowed(&mut self, cell: Cell, mut ends: [Option<Id>; 2]) -> [Option<Id>; 2] {
        let hull = <[f64; 2]>::from(self.model.domain(cell).hull());
        let mut bounds = Vec::from_iter(hull.map(|end| self.graph.num(end)).into_iter().enumerate());
        for relation in self.relations.remove(&cell).unwrap_or_default() {
            bounds.extend(self.bound(cell, relation));
        }
        for (side, bound) in bounds {
            if self.graph.number(bound).is_none_or(f64::is_finite) {
                let tighter = Op::Binary([Binary::Max, Binary::Min][side]);
                ends[side] = Some(ends[side].map_or(bound, |end| self.graph.add(tighter, &[end, bound])));
            }
        }
        ends
    }

    fn factor(&mut self, instance: Instance) -> Result<()> {
        let (model, template, cells) = (self.model, self.model.template(instance), self.model.cells(instance));
        let (expr, mut is_exact) = (&template.expr, false);
        let masses = self.masses(instance)?;
        self.enter(instance, false);
        let table = self.tabulate(cells, |graph, slots| {
            let mut root = |root: usize| graph.inline(expr, expr.roots[root], slots);
            let weight = match &template.kind {
                _ if let Some(masses) = &masses => return graph.inline(masses, masses.roots[0], slots),
                TemplateKind::Draw { logarithm: true } => return root(1),
                TemplateKind::Draw { logarithm: false } => root(1),
                TemplateKind::Potential => {
                    let operands = [root(0), graph.num(-1.0)];
                    return graph.add(Op::Mul, &operands);
                }
                TemplateKind::Equation { .. } => {
                    let sides = [root(0), root(1)];
                    let is_whole = cells.iter().all(|&cell| !model.is_unknown(cell) || !model.domain(cell).is_real());
                    is_exact |= !is_whole && !sides.iter().all(|&side| graph.is_step(side));
                    graph.add(Op::Binary(Binary::Eq), &sides)
                }
                TemplateKind::Table { weights, .. } => {
                    let row = cells.iter().zip(slots).try_fold(0, |row, (&cell, &node)| {
                        Some(row * model.domain(cell).size()? + model.domain(cell).position(graph.number(node)?)?)
                    });
                    is_exact |= row.is_none();
                    graph.num(row.map_or(f64::NAN, |row| weights.0[row]))
                }
                _ => root(0),
            };
            graph.log_weight(weight)
        })?;
        self.factors.push(table);
        if is_exact { Err(self.exact(instance)) } else { Ok(()) }
    }

    /// Where an observed value could be a point mass of its law, only the point masses count.
    fn masses(&mut self, draw: Instance) -> Result<Option<crate::expr::Expr>> {
        let (model, template, cells) = (self.model, self.model.template(draw), self.model.cells(draw));
        let Some(law) = template.law.as_ref().filter(|law| law.is_mixed()) else { return Ok(None) };
        let numbers: Vec<Option<f64>> =
            cells.iter().map(|&cell| self.plain(cell).and_then(|id| self.graph.number(id))).collect();
        let x = numbers[0].ok_or_else(|| {
            Error::new(format!("`{}` has both a density and point masses, and is not observed", model.name(cells[0])))
        })?;
        let mut tape = Vec::new();
        template.expr.run(&mut tape, |slot| numbers[slot].unwrap_or(f64::NAN));
        let known = |id: Id| Some(tape[id as usize]).filter(|value| !value.is_nan());
        Ok((law.branch(&tape).is_none() && may_be_mass(law, x, known)).then(|| law.masses(&template.expr)))
    }
}

/// Whether a node lies in a domain.
fn contains(graph: &mut Graph, domain: &Domain, x: Id) -> Id {
    let [lo, hi] = <[f64; 2]>::from(domain.hull()).map(|end| graph.num(end));
    let listed: Vec<Id> = match domain {
        Domain::Numbers(values) | Domain::Labels(values) => values.iter().map(|&value| graph.num(value)).collect(),
        Domain::Real { .. } => Vec::new(),
        _ => vec![graph.add(Op::Unary(crate::expr::Unary::Round), &[x])],
    };
    let mut binary = |op: Binary, a: Id, b: Id| graph.add(Op::Binary(op), &[a, b]);
    let (above, below) = (binary(Binary::Le, lo, x), binary(Binary::Le, x, hi));
    let within = binary(Binary::And, above, below);
    let matches: Vec<Id> = listed.into_iter().map(|value| binary(Binary::Eq, x, value)).collect();
    let any = matches.into_iter().reduce(|any, own| binary(Binary::Or, any, own));
    any.map_or(within, |any| binary(Binary::And, within, any))
}
