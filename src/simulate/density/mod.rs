//! The log density of a model, with its gradient, over coordinates that may take any real value.
//!
//! Each continuous draw that is not observed has a coordinate. Finite variables are summed out, and can be drawn again
//! given a point. The inputs are built in, so other values of them need another density.

mod build;
mod coordinate;
mod finite;
mod modes;
mod sources;

use coordinate::{Coordinate, Map};
use finite::{Assignment, Elimination, Tabled};
pub use sources::Sources;

use super::law;
use crate::base::budget::Budget;
use crate::base::error::Result;
use crate::expr::Id;
use crate::expr::columns::{Columns, Graph, Pass};
use crate::model::{Cell, Model, Sloped};
use crate::numeric::moments::Moments;
use crate::numeric::random::{self, Stream};

/// The relative error that a routine may make.
const TOLERANCE: f64 = 1e-6;

/// A routine of the model, as the graph calls it.
struct Call {
    routine: usize,
    /// The values of all that it reads.
    reads: Vec<f64>,
    /// The places and the cells of those that are arguments.
    varying: Vec<(usize, Cell)>,
}

/// A routine with its own scratch space, and the values that it reads.
type Function = (Option<Box<dyn Sloped>>, Vec<f64>);

pub struct Density<'a> {
    model: &'a Model,
    budget: &'a Budget,
    graph: Graph,
    program: Columns,
    coordinates: Vec<Coordinate>,
    /// By cell, for unknowns.
    values: Vec<Option<Tabled>>,
    assignment: Assignment,
    eliminations: Vec<Elimination>,
    calls: Vec<Call>,
}

/// One thread's means to run a program of a density.
pub struct Evaluator<'a> {
    density: &'a Density<'a>,
    pass: Pass<'a>,
    /// By call.
    functions: Vec<Function>,
    work: usize,
}

impl<'a> Density<'a> {
    /// `is_centred` says which draws of a hierarchy are their own coordinates. For the others, it is the standard score.
    pub fn new(
        model: &'a Model,
        sources: &Sources,
        is_centred: &dyn Fn(Cell) -> bool,
        budget: &'a Budget,
    ) -> Result<Density<'a>> {
        build::build(model, sources, is_centred, budget)
    }

    /// About how many operations a gradient takes.
    pub fn cost(&self) -> usize {
        self.program.cost() + 50 * self.size() + 1000 + 100_000 * self.calls.len()
    }

    /// How many coordinates there are.
    pub fn size(&self) -> usize {
        self.coordinates.len()
    }

    pub fn evaluator(&self) -> Evaluator<'_> {
        self.running(&self.program)
    }

    fn running<'b>(&'b self, program: &'b Columns) -> Evaluator<'b> {
        let function = |call: &Call| {
            let varying: Vec<Cell> = call.varying.iter().map(|own| own.1).collect();
            (self.model.routines[call.routine].sloped(&varying, TOLERANCE), call.reads.clone())
        };
        Evaluator { density: self, pass: program.pass(), functions: self.calls.iter().map(function).collect(), work: 0 }
    }

    fn program_for(&self, nodes: impl Iterator<Item = Id>) -> Columns {
        Columns::new(&self.graph, &nodes.map(|node| (node, 0.0)).collect::<Vec<_>>())
    }

    /// The draws whose scale other draws decide.
    pub fn hierarchy(&self) -> impl Iterator<Item = Cell> {
        self.coordinates.iter().filter(|own| own.score.is_some()).map(|own| own.cell)
    }

    /// For each draw of the hierarchy, the standard deviation of its standard score over some points.
    pub fn score_spreads<'p>(&self, points: impl Iterator<Item = &'p [f64]>) -> Result<Vec<f64>> {
        let program = self.program_for(self.coordinates.iter().filter_map(|own| own.score));
        let (mut evaluator, mut scores) = (self.running(&program), vec![Moments::default(); self.hierarchy().count()]);
        for point in points {
            evaluator.run(point)?;
            scores.iter_mut().enumerate().for_each(|(root, score)| score.add(evaluator.pass.root(root), 1.0));
        }
        Ok(scores.iter().map(|score| score.sd().value).collect())
    }

    /// The point at which the continuous draws have these values.
    pub fn locate(&self, values: &[f64]) -> Vec<f64> {
        // A value may have rounded to an end, and an end that a routine gives is not known here.
        self.graph.fill_slots(|slot, nodes| match self.coordinates[slot].map.invert(values[slot], nodes) {
            u if u.is_finite() => u,
            _ => 0.0,
        })
    }

    /// A point that is drawn from the laws alone. A coordinate for which that fails is drawn from -2 to 2.
    pub fn draw(&self, stream: &mut Stream) -> Vec<f64> {
        // A vague law of a positive number has draws such as 1e-300.
        const FURTHEST: f64 = 40.0;
        let (model, mut tape) = (self.model, Vec::new());
        self.graph.fill_slots(|slot, nodes| {
            let Coordinate { cell, draw, map, .. } = self.coordinates[slot];
            let (template, cells) = (model.template(draw), model.cells(draw));
            let read = |slot: usize| match &self.values[cells[slot] as usize] {
                Some(table) => nodes[table.nodes[0] as usize],
                None => model.value(cells[slot]),
            };
            let mut tries = template.law.iter().cycle().take(20).map(|law| {
                map.invert(law::draw(law, &template.expr, model.domain(cell), read, &mut tape, stream), nodes)
            });
            let is_plain = matches!(map, Map::Within([None, None]));
            let drawn = tries.find(|u| u.is_finite() && (is_plain || u.abs() < FURTHEST));
            drawn.unwrap_or_else(|| 4.0 * random::uniform(stream) - 2.0)
        })
    }

    /// The values of some unknowns at each point, one point after another. Finite variables are drawn given the point.
    pub fn read<'p>(
        &self,
        cells: &[Cell],
        points: impl Iterator<Item = &'p [f64]>,
        stream: &mut Stream,
    ) -> Result<Vec<f64>> {
        let undefined = Tabled { scope: Default::default(), nodes: Default::default() };
        let asked = cells.iter().map(|&cell| self.values[cell as usize].as_ref().unwrap_or(&undefined));
        let has_finite = asked.clone().any(|table| !table.scope.is_empty());
        let drawn = if has_finite { &self.eliminations[..] } else { &[] };
        let tables: Vec<&Tabled> = drawn.iter().rev().map(|own| &own.1).chain(asked).collect();
        let program = self.program_for(tables.iter().flat_map(|table| &table.nodes).copied());
        let (mut evaluator, mut assignment) = (self.running(&program), self.assignment.clone());
        let (mut values, mut weights) = (Vec::new(), Vec::new());
        for point in points {
            evaluator.run(point)?;
            let (pass, mut first) = (&evaluator.pass, 0);
            for (variable, table) in drawn.iter().rev() {
                let own = *variable as usize;
                weights.clear();
                for position in 0..assignment.sizes[own] {
                    assignment.chosen[own] = position;
                    weights.push(pass.root(first + assignment.position(table)));
                }
                let most = weights.iter().copied().fold(f64::NEG_INFINITY, f64::max);
                weights.iter_mut().for_each(|weight| *weight = (*weight - most).exp());
                let entries = weights.iter().enumerate().map(|(position, &weight)| (position as f64, weight));
                assignment.chosen[own] = random::pick(entries, weights.iter().sum(), stream) as usize;
                first += table.nodes.len();
            }
            for table in &tables[drawn.len()..] {
                values.push(if table.nodes.is_empty() {
                    f64::NAN
                } else {
                    pass.root(first + assignment.position(table))
                });
                first += table.nodes.len();
            }
        }
        Ok(values)
    }
}

impl Evaluator<'_> {
    fn run(&mut self, point: &[f64]) -> Result<f64> {
        self.work += self.density.cost();
        if self.work > 100_000 {
            self.work = 0;
            self.density.budget.check()?;
        }
        let mut outcome = Ok(());
        let value = self.pass.run(point, &mut |call, arguments, results, slopes| {
            let (function, reads) = &mut self.functions[call];
            self.density.calls[call].varying.iter().zip(arguments).for_each(|(own, &x)| reads[own.0] = x);
            match function.as_mut().map(|function| function.run(reads, results, slopes, self.density.budget)) {
                Some(Ok(true)) => {}
                Some(Err(error)) => outcome = Err(error),
                _ => results.fill(f64::NAN),
            }
        });
        outcome.map(|()| value)
    }

    /// The log density, which is -inf where it or its gradient is not finite.
    pub fn log_density(&mut self, point: &[f64], gradient: &mut [f64]) -> Result<f64> {
        let value = self.run(point)?;
        if value.is_finite() {
            self.pass.differentiate(gradient);
        }
        Ok(if value.is_finite() && gradient.iter().all(|slope| slope.is_finite()) { value } else { f64::NEG_INFINITY })
    }
}
