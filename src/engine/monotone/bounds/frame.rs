//! Runs a program's operations on intervals.

use super::super::calls::Call;
use super::band::{Band, enclose, range_of};
use super::program::{Goal, Op, Program};
use super::{SIGNS, TOLERANCE};
use crate::base::budget::{Budget, Stop};
use crate::interval::{Contractor, Enclosure, Interval};
use crate::model::{Cell, Domain};

/// How many times a box is cut to sharpen one end of a formula's range.
const MOST_CUTS: usize = 120;

pub struct Frame<'a> {
    pub program: &'a Program,
    pub budget: &'a Budget,
    /// By cell.
    pub values: Vec<Enclosure>,
    /// How many nodes have been evaluated.
    pub work: usize,
    /// The last call that was needed at a point outside its domain, with that point.
    pub stray: Option<(Call, f64)>,
    /// By function.
    knots: &'a [Vec<f64>],
    bands: Vec<Option<Band<'a>>>,
    /// If each function is taken to be one of its caps, a bit for each that says which.
    pub sides: Option<u64>,
    /// By operation.
    tapes: Vec<Vec<Enclosure>>,
    adjoints: Vec<Enclosure>,
    /// By cell. They are 0 between uses.
    slopes: Vec<Interval>,
    pub contractor: Contractor,
}

impl<'a> Frame<'a> {
    pub fn new(program: &'a Program, knots: &'a [Vec<f64>], budget: &'a Budget) -> Frame<'a> {
        let cells = program.model.roles.len();
        Frame {
            program,
            budget,
            values: (0..cells as Cell).map(|cell| enclose(&program.model, cell)).collect(),
            work: 0,
            stray: None,
            knots,
            bands: vec![None; knots.len()],
            sides: None,
            tapes: vec![Vec::new(); program.ops.len()],
            adjoints: Vec::new(),
            slopes: vec![Interval::ZERO; cells],
            contractor: Contractor::default(),
        }
    }

    #[inline]
    pub fn range(&self, cell: Cell) -> Interval {
        self.values[cell as usize].range
    }

    #[inline]
    pub fn set(&mut self, cell: Cell, range: Interval) {
        self.values[cell as usize] = Enclosure::varying(range);
    }

    pub fn set_states(&mut self, time: Interval, states: &[Interval]) {
        let program = self.program;
        program.states.iter().zip(states).for_each(|(&cell, &range)| self.set(cell, range));
        program.model.dynamics.clock.into_iter().for_each(|clock| self.set(clock, time));
    }

    /// The hull of the members of a cell's domain that lie in a range.
    pub fn members(&self, cell: Cell, range: Interval) -> Interval {
        let model = &self.program.model;
        match model.domain(cell) {
            Domain::Real { .. } => range.meet(range_of(model, cell)),
            Domain::Bool | Domain::Integers { .. } => range.meet(range_of(model, cell)).whole(),
            listed => listed
                .values()
                .filter(|&x| range.contains(x))
                .map(Interval::point)
                .fold(Interval::EMPTY, Interval::hull),
        }
    }

    /// Works out all that does not move, from a box of the parameters. False proves that it has no solution.
    pub fn settle(&mut self, ranges: &[Interval], sides: Option<u64>) -> Result<bool, Stop> {
        let program = self.program;
        program.parameters.iter().zip(ranges).for_each(|(&cell, &range)| self.set(cell, range));
        self.bands.fill(None);
        let fixed: Vec<usize> = (0..program.ops.len()).filter(|&at| !program.moves[at]).collect();
        // Conditions narrow what came before them, so the second round starts from more than the first did.
        for round in 0..2 {
            self.sides = sides.filter(|_| round == 1);
            if !self.run(&fixed)? {
                return Ok(false);
            }
            for &at in fixed.iter().filter(|_| round == 0) {
                let calls = match &program.ops[at] {
                    Op::Call(call, point) => &[(*call, *point)][..],
                    Op::Block(block) => &block.calls,
                    Op::Assign(..) => &[],
                };
                for &(call, point) in calls.iter().filter(|pair| pair.0.is_sure && pair.0.is_fixed(&program.model)) {
                    let (x, y) = (self.range(point), self.range(call.result));
                    let band = self.band(call.function);
                    band.observe(band.admit(x).mid(), y);
                }
            }
        }
        Ok(true)
    }

    pub fn band(&mut self, function: usize) -> &mut Band<'a> {
        let (model, values, knots) = (&self.program.model, &self.values, &self.knots[function]);
        self.bands[function].get_or_insert_with(|| {
            self.work += 10 * knots.len();
            Band::new(model, &model.monotones[function], knots, |cell| values[cell as usize])
        })
    }

    /// The values that a call may have.
    pub fn call(&mut self, call: Call, x: Interval) -> Interval {
        let side = self.sides.map(|sides| (sides >> (call.function % 64) & 1) as usize);
        self.work += 12;
        let band = self.band(call.function);
        band.range(band.admit(x), side)
    }

    #[inline]
    fn assign(&mut self, at: usize) -> Option<(Cell, Enclosure)> {
        let Op::Assign(cell, formula) = &self.program.ops[at] else { return None };
        self.work += formula.expr.nodes.len();
        Some((*cell, formula.expr.eval(&mut self.tapes[at], |slot| self.values[formula.cells[slot] as usize])))
    }

    /// False proves that no solution has the values that the operations start from.
    #[inline]
    pub fn run(&mut self, ops: &[usize]) -> Result<bool, Stop> {
        let program = self.program;
        for &at in ops {
            let stands = match (self.assign(at), &program.ops[at]) {
                (Some((cell, value)), _) => {
                    let domain = range_of(&program.model, cell);
                    self.values[cell as usize] =
                        if value.range.within(domain) { value } else { value.narrowed(domain) };
                    !self.range(cell).is_empty() || program.optional.contains(&cell)
                }
                (_, &Op::Call(call, point)) => {
                    let (x, y) = (self.range(point), self.call(call, self.range(point)));
                    self.set(call.result, y);
                    if call.is_sure && y.is_empty() && self.band(call.function).admit(x).is_empty() {
                        self.stray = Some((call, x.mid()));
                    }
                    !(call.is_sure && y.is_empty())
                }
                (_, Op::Block(block)) => self.solve(block)?,
                (None, Op::Assign(..)) => true,
            };
            if !stands {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// A goal's range, for the states and the time as they are set.
    #[inline]
    pub fn evaluate(&mut self, goal: &Goal) -> Result<Interval, Stop> {
        Ok(if self.run(&goal.ops)? { self.range(goal.cell) } else { Interval::EMPTY })
    }

    /// A goal as a function of the variables alone, whatever the domains and conditions.
    pub fn derive(&mut self, goal: &Goal) -> Enclosure {
        for &at in goal.lineage.iter().flatten() {
            if let Some((cell, value)) = self.assign(at) {
                self.values[cell as usize] = value;
            }
        }
        self.values[goal.cell as usize]
    }

    /// After `derive`, the goal's slope by each variable.
    pub fn gradient(&mut self, goal: &Goal, row: &mut [Interval]) {
        let (program, slopes) = (self.program, &mut self.slopes);
        slopes[goal.cell as usize] = Interval::ONE;
        for &at in goal.lineage.iter().flatten().rev() {
            let Op::Assign(cell, formula) = &program.ops[at] else { continue };
            let outer = std::mem::replace(&mut slopes[*cell as usize], Interval::ZERO);
            self.work += 2 * formula.expr.nodes.len();
            formula.expr.differentiate(&self.tapes[at], &mut self.adjoints, |slot, inner| {
                if program.model.is_unknown(formula.cells[slot]) {
                    let slope = &mut slopes[formula.cells[slot] as usize];
                    *slope = *slope + outer * inner.range;
                }
            });
        }
        for (entry, &cell) in row.iter_mut().zip(&program.variables) {
            *entry = std::mem::replace(&mut slopes[cell as usize], Interval::ZERO);
        }
    }

    /// The range that some operations give a cell, made sharp by cutting the box of the cells `over`.
    pub fn sharpen(&mut self, ops: &[usize], over: &[Cell], cell: Cell) -> Result<Interval, Stop> {
        let program = self.program;
        let touched = ops.iter().flat_map(|&at| &program.reads[at]).chain(over);
        let saved: Vec<(Cell, Enclosure)> = touched.map(|&cell| (cell, self.values[cell as usize])).collect();
        let whole: Vec<Interval> = over.iter().map(|&cell| self.range(cell)).collect();
        let mut ends = [0.0; 2];
        for (side, end) in ends.iter_mut().enumerate() {
            let mut reach = |ranges: &[Interval]| {
                over.iter().zip(ranges).for_each(|(&cell, &range)| self.set(cell, range));
                let range = if self.run(ops)? { self.range(cell) } else { Interval::EMPTY };
                Ok(SIGNS[side] * [range.lo, range.hi][side])
            };
            let (mut boxes, mut floor) = (vec![(reach(&whole)?, whole.clone())], f64::NEG_INFINITY);
            for _ in 0..MOST_CUTS {
                let Some((bound, ranges)) = boxes.last().cloned() else { break };
                floor = floor.max(reach(&ranges.iter().map(|range| Interval::point(range.mid())).collect::<Vec<_>>())?);
                let share = |&at: &usize| ranges[at].width() / whole[at].width();
                let widest = (0..over.len()).filter(|at| share(at) > 0.0).max_by(|a, b| share(a).total_cmp(&share(b)));
                let is_sharp = bound <= floor || (floor.is_finite() && bound - floor <= 0.02 * TOLERANCE * floor.abs());
                let Some(at) = widest.filter(|_| !is_sharp) else { break };
                boxes.pop();
                for half in halves(ranges[at]) {
                    let ranges = [&ranges[..at], &[half], &ranges[at + 1..]].concat();
                    let own = reach(&ranges)?.min(bound);
                    boxes.insert(boxes.partition_point(|other| other.0 <= own), (own, ranges));
                }
            }
            *end = boxes[boxes.len() - 1].0;
        }
        saved.into_iter().for_each(|(cell, value)| self.values[cell as usize] = value);
        Ok(Interval::new(-ends[0], ends[1]))
    }
}

pub fn halves(range: Interval) -> [Interval; 2] {
    let middle = if range.is_bounded() { range.mid() } else { range.cut() };
    [Interval::new(range.lo, middle), Interval::new(middle, range.hi)]
}
