//! Finds the last value of a count whose size is worked out from finite draws, as in `binomial(n, p)` with `n = a + 1`.

use rustc_hash::FxHashMap;

use super::Offer;
use super::prune::{may_cut, names};
use crate::base::error::Result;
use crate::interval::Interval;
use crate::model::{Cell, Distribution, Domain, Instance, Law, Model, Question};

/// Definitions are followed no deeper than this.
const DEEPEST: usize = 200;

pub fn offer(question: &Question) -> Result<Option<Offer>> {
    let model = &question.model;
    let is_count = |law: &Law| matches!(law, Law::Named(Distribution::Binomial | Distribution::Whole, _));
    if !may_cut(question)
        || !question.verb.is_random()
        || !model.templates.iter().filter_map(|own| own.law.as_ref()).any(is_count)
    {
        return Ok(None);
    }
    let is_endless = |cell: Cell| model.is_unknown(cell) && model.domain(cell).size().is_none();
    let is_open =
        |&draw: &Instance| model.template(draw).law.as_ref().is_some_and(is_count) && is_endless(model.cells(draw)[0]);
    let counts: Vec<Cell> = model.instances.iter().copied().filter(is_open).map(|draw| model.cells(draw)[0]).collect();
    if counts.is_empty() {
        return Ok(None);
    }
    let mut ranges = Ranges { model, givers: model.givers(), known: FxHashMap::default() };
    let bounded = counts.into_iter().map(|cell| (cell, ranges.of(cell, 0).whole()));
    let bounded: Vec<(Cell, Interval)> = bounded.filter(|(_, range)| range.is_bounded() && !range.is_empty()).collect();
    let mut own = model.clone();
    bounded.iter().for_each(|&(cell, Interval { lo, hi })| own.set_domain(cell, Domain::Integers { lo, hi }));
    let text = format!("bound the values of {}", names(model, bounded.iter().map(|pair| pair.0)));
    Ok((!bounded.is_empty()).then(|| Offer::Rewritten(text, question.with_model(own))))
}

/// What each cell can be, whatever the inputs are.
struct Ranges<'a> {
    model: &'a Model,
    givers: Vec<Option<u32>>,
    known: FxHashMap<Cell, Interval>,
}

impl Ranges<'_> {
    fn of(&mut self, cell: Cell, depth: usize) -> Interval {
        let (model, (lo, hi)) = (self.model, self.model.domain(cell).hull());
        if model.role(cell) == crate::model::Role::Constant {
            return Interval::around(model.value(cell));
        }
        let giver = self.givers[cell as usize].filter(|_| depth < DEEPEST && !self.known.contains_key(&cell));
        let declared = *self.known.entry(cell).or_insert(Interval::new(lo, hi));
        let Some(giver) = giver.map(|at| model.instances[at as usize]) else { return declared };
        let (template, mut tape) = (model.template(giver), Vec::new());
        let slots: Vec<Interval> = model.cells(giver).iter().map(|&read| self.of(read, depth + 1)).collect();
        template.expr.run(&mut tape, |slot| slots[slot]);
        let at = |node: u32| tape[node as usize];
        let range = declared.meet(match &template.law {
            None if template.expr.roots.len() == 2 => at(template.expr.roots[1]),
            // A size that falls just short of a whole number counts as that number.
            Some(Law::Named(Distribution::Binomial, nodes)) => Interval::new(0.0, at(nodes[0]).hi + 0.5),
            Some(Law::Named(Distribution::Whole, nodes)) => Interval::new(at(nodes[0]).lo - 0.5, at(nodes[1]).hi + 0.5),
            _ => declared,
        });
        self.known.insert(cell, range);
        range
    }
}
