//! `correlate`, by a Gaussian copula. Each draw that it names becomes its law's quantile at a normal score, and the
//! scores are sums of independent normal draws. So no engine needs to know of it.

use petgraph::unionfind::UnionFind;
use rustc_hash::FxHashMap;
use smallvec::smallvec;

use super::expression::{Context, Lowerer};
use super::repeat::{Sketch, each_turn};
use super::system::Leaf;
use crate::base::budget::Budget;
use crate::base::error::{Error, Result};
use crate::base::phrase;
use crate::base::source::Place;
use crate::expr::{Binary, Builder, Id, LawFunction, same};
use crate::model::{Cell, Composer, Instance, Kind, Model, Origin, Role, TemplateKind, domain};
use crate::syntax::ast::{DeclarationKind, Expr};

/// A pivot this near to 0 is 0, as where a correlation is 1.
const SINGULAR: f64 = 1e-10;

#[derive(Default)]
struct Pairs {
    /// Each cell that is named, with where it first is.
    cells: Vec<(Cell, Place)>,
    numbers: FxHashMap<Cell, usize>,
    /// By the numbers of two cells, the greater first.
    ranks: FxHashMap<(usize, usize), f64>,
}

impl Pairs {
    fn add(&mut self, mut lowerer: Lowerer, targets: &[Expr], value: &Expr, place: &Place) -> Result<()> {
        let cells = targets.iter().map(|target| lowerer.targets(target, "a variable that is drawn"));
        let cells = cells.collect::<Result<Vec<_>>>()?.concat();
        let rank = lowerer.number(value).and_then(|id| lowerer.fixed(id, "a correlation"));
        let rank = rank.map_err(|error| error.or_at(value.span))?;
        if !(-1.0..=1.0).contains(&rank) {
            return Err(Error::at(value.span, "a correlation must be from -1 to 1").with_hint("write 0.7 or 70%"));
        } else if cells.len() < 2 {
            return Err(Error::new("a correlation is between two draws or more")
                .with_hint("write `correlate a, b = 0.7`, or name a family for all of its pairs"));
        }
        lowerer.context.budget.afford(40.0 * (cells.len() as f64).powi(2))?;
        let mut number = |&cell: &Cell| {
            *self.numbers.entry(cell).or_insert_with(|| {
                self.cells.push((cell, place.clone()));
                self.cells.len() - 1
            })
        };
        let numbers: Vec<usize> = cells.iter().map(&mut number).collect();
        for (at, &a) in numbers.iter().enumerate() {
            for &b in &numbers[..at] {
                let known = if a == b { 1.0 } else { *self.ranks.entry((a.max(b), a.min(b))).or_insert(rank) };
                if !same(known, rank) {
                    let [a, b] = [b, a].map(|own| lowerer.model.name(self.cells[own].0));
                    let known = phrase::number(known);
                    return Err(Error::new(format!("the correlation of `{a}` and `{b}` is already {known}"))
                        .with_hint("give each pair one value; to try others, make it an `input`"));
                }
            }
        }
        Ok(())
    }

    /// The rows of the Cholesky factor of a group's correlations, or the first row that they rule out.
    fn factor(&self, group: &[usize], budget: &Budget) -> Result<Result<Vec<Vec<f64>>, usize>> {
        budget.afford(60.0 * (group.len() as f64).powi(2))?;
        let mut rows: Vec<Vec<f64>> = Vec::new();
        for (at, &own) in group.iter().enumerate() {
            budget.check()?;
            let mut row = Vec::with_capacity(at + 1);
            for (&other, above) in group.iter().zip(&rows) {
                // The scores' correlation that gives this correlation of ranks.
                let rank = self.ranks.get(&(own, other)).copied().unwrap_or(0.0);
                let wanted = 2.0 * (rank * std::f64::consts::FRAC_PI_6).sin();
                let rest = wanted - row.iter().zip(above).map(|(a, b)| a * b).sum::<f64>();
                match above[row.len()] {
                    0.0 if rest.abs() > SINGULAR.sqrt() => return Ok(Err(at)),
                    0.0 => row.push(0.0),
                    pivot => row.push(rest / pivot),
                }
            }
            match 1.0 - row.iter().map(|x| x * x).sum::<f64>() {
                rest if rest < -SINGULAR => return Ok(Err(at)),
                rest => row.push(if rest > SINGULAR { rest.sqrt() } else { 0.0 }),
            }
            rows.push(row);
        }
        Ok(Ok(rows))
    }
}

impl Model {
    pub(super) fn add_correlations(&mut self, leaves: &[Leaf], context: Context) -> Result<()> {
        let mut pairs = Pairs::default();
        for leaf in leaves {
            let DeclarationKind::Correlate(targets, value) = &leaf.declaration.kind else { continue };
            let (context, place) = (Context { scope: &leaf.scope, ..context }, &leaf.declaration.place);
            each_turn(self, context, &leaf.binders, |model, bound| {
                pairs.add(Lowerer::new(model, context, bound), targets, value, place)
            })
            .map_err(|error| error.or_in(place))?;
        }
        if pairs.cells.is_empty() {
            return Ok(());
        }
        let mut sets = UnionFind::new(pairs.cells.len());
        pairs.ranks.iter().filter(|pair| *pair.1 != 0.0).for_each(|(&(a, b), _)| _ = sets.union(a, b));
        let mut numbers: Vec<usize> = (0..pairs.cells.len()).collect();
        let mut firsts = FxHashMap::default();
        let firsts: Vec<usize> = numbers.iter().map(|&own| *firsts.entry(sets.find(own)).or_insert(own)).collect();
        numbers.sort_by_key(|&own| firsts[own]);
        let givers = self.givers();
        for group in numbers.chunk_by(|&a, &b| firsts[a] == firsts[b]) {
            let rows = pairs.factor(group, context.budget)?.map_err(|row| self.impossible(&pairs, &group[..=row]))?;
            let mut sources = Vec::new();
            for (&own, row) in group.iter().zip(rows) {
                let (cell, place) = &pairs.cells[own];
                let at = givers[*cell as usize].map(|at| at as usize).filter(|&at| self.is_draw(self.instances[at]));
                let at = at.ok_or_else(|| not_drawn(&self.name(*cell)).or_in(place))?;
                if group.len() > 1 {
                    self.add_score(*cell, &row, &mut sources, place, context)?;
                    self.instances[at] = self.at_score(self.instances[at]).map_err(|error| error.or_in(place))?;
                }
            }
        }
        Ok(())
    }

    /// Gives a cell its score, from the independent draws so far and one more.
    fn add_score(
        &mut self,
        cell: Cell,
        row: &[f64],
        sources: &mut Vec<Cell>,
        place: &Place,
        context: Context,
    ) -> Result<()> {
        let [source, score] = [(); 2].map(|()| self.add_cell(Role::Unknown, f64::NAN, domain::REAL));
        // The first of a group stands for all that it shares with the others.
        let part = if sources.is_empty() { "" } else { " (its own part)" };
        self.titles.insert(source, format!("{}{part}", self.name(cell)).into());
        self.titles.insert(score, format!("the normal score of {}", self.name(cell)).into());
        self.scores.insert(cell, score);
        sources.push(source);
        let site = self.add_site(place.clone(), Origin::Model, false);
        let mut lowerer = Lowerer::new(self, context, &[]);
        let (x, mut terms) = (lowerer.node_of(source), Vec::new());
        let law = lowerer.standard_normal(x, place.span)?;
        for (&weight, &source) in row.iter().zip(&*sources).filter(|term| *term.0 != 0.0) {
            let (weight, source) = (lowerer.num(weight), lowerer.node_of(source));
            terms.push(lowerer.binary(Binary::Mul, weight, source));
        }
        let sum = terms.into_iter().reduce(|a, b| lowerer.binary(Binary::Add, a, b)).unwrap_or(x);
        let definition = (TemplateKind::Equation { defines: true }, smallvec![lowerer.node_of(score), sum]);
        let templates = vec![lowerer.draw_template(x, law), definition];
        let instances = lowerer.instances(Sketch::of(templates), site);
        self.instances.extend(instances);
        Ok(())
    }

    /// The definition that stands for a draw, if its cell has a score. Any other instance stays.
    pub(super) fn at_score(&mut self, draw: Instance) -> Result<Instance> {
        let (template, cell) = (self.template(draw), self.cells(draw)[0]);
        let (Some(law), Some(&score)) = (&template.law, self.scores.get(&cell)) else { return Ok(draw) };
        let (mut composer, mut law, mut named) = (Composer::default(), law.clone(), Vec::new());
        let [x, score] = [cell, score].map(|cell| composer.cell(cell));
        law.each_node(&mut |id| named.push(std::mem::replace(id, named.len() as Id)));
        let nodes = composer.parts(self, draw, &named);
        let builder: &mut Builder = &mut composer.builder;
        match law.function(LawFunction::AtScore, builder, score, &nodes) {
            Some(value) if !matches!(self.kind(cell), Kind::Label(_)) => {
                Ok(composer.finish_as(self, TemplateKind::Equation { defines: true }, &[x, value], draw))
            }
            _ => Err(Error::new(format!("the values of `{}` have no order to correlate", self.name(cell)))
                .with_hint("draw a number, as in `{1: 0.2, 2: 0.8}`, and work the rest out from that")),
        }
    }

    fn impossible(&self, pairs: &Pairs, group: &[usize]) -> Error {
        let names = phrase::list(group.iter().map(|&own| format!("`{}`", self.name(pairs.cells[own].0))));
        Error::new(format!("the correlations of {names} cannot all hold"))
            .with_hint("two draws that follow a third must follow each other, and a pair that is not named has none")
            .or_in(&pairs.cells[group[group.len() - 1]].1)
    }
}

fn not_drawn(name: &str) -> Error {
    Error::new(format!("`{name}` cannot take a correlation, because it is not drawn"))
        .with_hint("name variables that have a `~` of their own, and no observed value")
}
