//! The values of a programme, its Jacobian, and the Hessian of its Lagrangian, all sparse and exact.
//!
//! Gradients go forward through the forms, and adjoints backward through the atoms. The Hessian is the sum over
//! atoms of the adjoint, times the bend, times the operands' gradients. Where each term lands is worked out once.

use std::ops::Range;

use rustc_hash::FxHashMap;

use super::programme::{Atom, Form, Programme, jet};
use crate::base::budget::{Budget, Stop};

pub struct Derivatives<'a> {
    pub programme: &'a Programme,
    /// By atom.
    pub values: Vec<f64>,
    pub objective: f64,
    pub rows: Vec<f64>,
    /// The objective's, by variable.
    pub gradient: Vec<f64>,
    /// The upper triangle of the Hessian, by row and column. The diagonal comes first.
    pub pairs: Vec<[u32; 2]>,
    pub hessian: Vec<f64>,
    /// By atom: its slope by each operand, and its second derivative.
    partials: Vec<[f64; 3]>,
    adjoints: Vec<f64>,
    /// The gradients of all forms, one after another: those of the atoms' operands, the rows and the objective.
    columns: Vec<u32>,
    slopes: Vec<f64>,
    starts: Vec<usize>,
    /// By atom: the number of its first operand among the forms. A variable has a form of its own.
    firsts: Vec<usize>,
    /// Where the terms of the gradients and of the Hessian are added, in the order in which they are made.
    slope_places: Vec<u32>,
    bend_places: Vec<u32>,
}

impl<'a> Derivatives<'a> {
    pub fn new(programme: &'a Programme, budget: &Budget) -> Result<Derivatives<'a>, Stop> {
        let (atoms, count) = (programme.atoms.len(), programme.variables.len());
        budget.afford(100.0 * programme.widths.iter().sum::<usize>() as f64)?;
        let mut this = Derivatives {
            programme,
            values: vec![0.0; atoms],
            objective: 0.0,
            rows: vec![0.0; programme.rows.len()],
            gradient: vec![0.0; count],
            pairs: (0..count as u32).map(|at| [at, at]).collect(),
            hessian: Vec::new(),
            partials: vec![[1.0, 0.0, 0.0]; atoms],
            adjoints: vec![0.0; atoms],
            columns: Vec::new(),
            slopes: Vec::new(),
            starts: vec![0],
            firsts: vec![0],
            slope_places: Vec::new(),
            bend_places: Vec::new(),
        };
        let (mut latest, mut known) = (vec![usize::MAX; count], FxHashMap::default());
        for (id, atom) in programme.atoms.iter().enumerate() {
            budget.tick(id)?;
            if let Atom::Variable(at) = *atom {
                this.columns.push(at as u32);
                this.starts.push(this.columns.len());
            }
            atom.operands().iter().for_each(|form| this.lay_out(form, &mut latest));
            this.firsts.push(this.starts.len() - 1);
            this.lay_out_bends(id, &mut known);
        }
        programme.rows.iter().chain([&programme.objective]).for_each(|form| this.lay_out(form, &mut latest));
        (this.slopes, this.hessian) = (vec![1.0; this.columns.len()], vec![0.0; this.pairs.len()]);
        Ok(this)
    }

    #[inline]
    fn span(&self, form: usize) -> Range<usize> {
        self.starts[form]..self.starts[form + 1]
    }

    /// `latest` has the last place that each variable was given.
    fn lay_out(&mut self, form: &Form, latest: &mut [usize]) {
        let start = self.columns.len();
        for &(atom, _) in &form.terms {
            for from in self.starts[self.firsts[atom as usize]]..self.starts[self.firsts[atom as usize + 1]] {
                let column = self.columns[from];
                if !(start..self.columns.len()).contains(&latest[column as usize]) {
                    latest[column as usize] = self.columns.len();
                    self.columns.push(column);
                }
                self.slope_places.push(latest[column as usize] as u32);
            }
        }
        self.starts.push(self.columns.len());
    }

    /// The gradients whose product an atom adds to the Hessian. A curve has the same one twice.
    #[inline]
    fn factors(&self, atom: usize) -> [Range<usize>; 2] {
        match self.programme.atoms[atom] {
            Atom::Variable(_) => [0..0, 0..0],
            _ => [self.span(self.firsts[atom]), self.span(self.firsts[atom + 1] - 1)],
        }
    }

    fn lay_out_bends(&mut self, atom: usize, known: &mut FxHashMap<[u32; 2], u32>) {
        let [left, right] = self.factors(atom);
        for a in left {
            for b in a.max(right.start)..right.end {
                let (i, j) = (self.columns[a], self.columns[b]);
                let pair = [i.min(j), i.max(j)];
                let new = || {
                    self.pairs.push(pair);
                    self.pairs.len() as u32 - 1
                };
                self.bend_places.push(if i == j { i } else { *known.entry(pair).or_insert_with(new) });
            }
        }
    }

    /// About how many operations `differentiate` takes.
    pub fn cost(&self) -> usize {
        10 * self.values.len() + self.slope_places.len() + self.bend_places.len()
    }

    /// Returns whether the objective and the rows are defined.
    pub fn evaluate(&mut self, point: &[f64]) -> bool {
        let Derivatives { programme, values, partials, .. } = self;
        for (id, atom) in programme.atoms.iter().enumerate() {
            (values[id], partials[id]) = match atom {
                Atom::Variable(at) => (point[*at], [1.0, 0.0, 0.0]),
                Atom::Curve(curve, operand) => {
                    let [value, slope, bend] = jet(*curve, operand.at(values));
                    (value, [slope, 0.0, bend])
                }
                Atom::Product([a, b]) => {
                    let (a, b) = (a.at(values), b.at(values));
                    (a * b, [b, a, 1.0])
                }
            };
        }
        self.objective = programme.objective.at(values);
        self.rows.iter_mut().zip(&programme.rows).for_each(|(own, row)| *own = row.at(values));
        self.objective.is_finite() && self.rows.iter().all(|row| row.is_finite())
    }

    /// After `evaluate`, differentiates the objective plus these multiples of the rows.
    pub fn differentiate(&mut self, multipliers: &[f64]) {
        let (programme, mut place) = (self.programme, 0);
        for (id, atom) in programme.atoms.iter().enumerate() {
            for (at, form) in atom.operands().iter().enumerate() {
                self.gather(form, self.firsts[id] + at, &mut place);
            }
        }
        let first_row = self.firsts[programme.atoms.len()];
        for (at, form) in programme.rows.iter().chain([&programme.objective]).enumerate() {
            self.gather(form, first_row + at, &mut place);
        }
        for at in self.span(first_row + programme.rows.len()) {
            self.gradient[self.columns[at] as usize] = self.slopes[at];
        }
        self.bend(multipliers);
    }

    #[inline]
    fn gather(&mut self, form: &Form, number: usize, place: &mut usize) {
        let own = self.span(number);
        self.slopes[own].fill(0.0);
        for &(atom, by) in &form.terms {
            let atom = atom as usize;
            for (operand, partial) in (self.firsts[atom]..self.firsts[atom + 1]).zip(self.partials[atom]) {
                for from in self.span(operand) {
                    self.slopes[self.slope_places[*place] as usize] += by * partial * self.slopes[from];
                    *place += 1;
                }
            }
        }
    }

    fn bend(&mut self, multipliers: &[f64]) {
        let Derivatives { programme, adjoints, partials, .. } = self;
        let give = |adjoints: &mut [f64], form: &Form, weight: f64| {
            form.terms.iter().for_each(|&(atom, by)| adjoints[atom as usize] += weight * by);
        };
        adjoints.fill(0.0);
        give(adjoints, &programme.objective, 1.0);
        programme.rows.iter().zip(multipliers).for_each(|(row, &multiplier)| give(adjoints, row, multiplier));
        for (id, atom) in programme.atoms.iter().enumerate().rev() {
            let adjoint = adjoints[id];
            for (form, partial) in atom.operands().iter().zip(partials[id]).filter(|_| adjoint != 0.0) {
                give(adjoints, form, adjoint * partial);
            }
        }
        self.hessian.fill(0.0);
        let (mut place, count) = (0, self.gradient.len());
        for atom in 0..self.values.len() {
            let [left, right] = self.factors(atom);
            let weight = if self.adjoints[atom] == 0.0 { 0.0 } else { self.adjoints[atom] * self.partials[atom][2] };
            // On the diagonal, the two halves of a product meet.
            let diagonal = if left == right { 1.0 } else { 2.0 };
            for a in left {
                for b in a.max(right.start)..right.end {
                    let (at, term) = (self.bend_places[place] as usize, weight * self.slopes[a] * self.slopes[b]);
                    self.hessian[at] += if at < count { diagonal * term } else { term };
                    place += 1;
                }
            }
        }
    }

    /// A row's slope by each variable that it reads.
    #[inline]
    pub fn row(&self, row: usize) -> impl Iterator<Item = (usize, f64)> {
        let span = self.span(self.firsts[self.values.len()] + row);
        self.columns[span.clone()].iter().map(|&column| column as usize).zip(self.slopes[span].iter().copied())
    }

    /// The entries of the Hessian above its diagonal.
    #[inline]
    pub fn off_diagonal(&self) -> impl Iterator<Item = (usize, usize, f64)> {
        let entries = self.pairs.iter().zip(&self.hessian).skip(self.gradient.len());
        entries.map(|(&[i, j], &bend)| (i as usize, j as usize, bend))
    }
}
