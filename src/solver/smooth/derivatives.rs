//! The values of a programme, its Jacobian, and the Hessian of its Lagrangian, all sparse and exact.
//!
//! Gradients go forward through the forms, and adjoints backward through the atoms. The Hessian is the sum over atoms
//! of the adjoint, times the bend, times the operands' gradients. Both are laid out once, as flat lists of products.

use std::ops::Range;

use rustc_hash::FxHashMap;

use super::programme::{Atom, Form, Programme, jet};
use crate::base::budget::{Budget, Stop};

/// `slopes[to] += by * partials[partial] * slopes[from]`
struct Chain {
    to: u32,
    from: u32,
    partial: u32,
    by: f64,
}

/// `hessian[to] += bends[atom] * slopes[a] * slopes[b]`
struct Bend {
    to: u32,
    atom: u32,
    factors: [u32; 2],
}

#[derive(Default)]
struct Layout {
    /// The gradients of all forms, one after another, each with only its terms that are variables.
    columns: Vec<u32>,
    linear: Vec<f64>,
    /// By atom: where the gradients of its operands lie.
    operands: Vec<[Range<u32>; 2]>,
    chains: Vec<Chain>,
    bends: Vec<Bend>,
    /// By variable: the last place that it was given.
    latest: Vec<u32>,
}

impl Layout {
    fn place(&mut self, column: u32, start: u32) -> u32 {
        if !(start..self.columns.len() as u32).contains(&self.latest[column as usize]) {
            self.latest[column as usize] = self.columns.len() as u32;
            self.columns.push(column);
            self.linear.push(0.0);
        }
        self.latest[column as usize]
    }

    fn add_gradient(&mut self, programme: &Programme, form: &Form) -> Range<u32> {
        let start = self.columns.len() as u32;
        for &(atom, by) in &form.terms {
            if let Atom::Variable(at) = programme.atoms[atom as usize] {
                let place = self.place(at as u32, start);
                self.linear[place as usize] += by;
            }
            for (partial, gradient) in (2 * atom..).zip(self.operands[atom as usize].clone()) {
                for from in gradient {
                    let to = self.place(self.columns[from as usize], start);
                    self.chains.push(Chain { to, from, partial, by });
                }
            }
        }
        start..self.columns.len() as u32
    }

    /// `place` gives where an entry above the diagonal is kept.
    fn add_bends(&mut self, atom: u32, mut place: impl FnMut([u32; 2]) -> u32) {
        let [left, right] = self.operands[atom as usize].clone();
        let is_product = !right.is_empty();
        for a in left.clone() {
            for b in if is_product { right.clone() } else { a..left.end } {
                let (i, j) = (self.columns[a as usize], self.columns[b as usize]);
                let to = if i == j { i } else { place([i.min(j), i.max(j)]) };
                // On the diagonal, the two halves of a product meet.
                for _ in 0..1 + usize::from(is_product && i == j) {
                    self.bends.push(Bend { to, atom, factors: [a, b] });
                }
            }
        }
    }
}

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
    /// By atom: its slope by each operand, its second derivative, and its adjoint.
    partials: Vec<[f64; 2]>,
    bends: Vec<f64>,
    adjoints: Vec<f64>,
    layout: Layout,
    slopes: Vec<f64>,
    /// Where the gradients of the rows lie, and then the objective's.
    spans: Vec<Range<u32>>,
}

impl<'a> Derivatives<'a> {
    pub fn new(programme: &'a Programme, budget: &Budget) -> Result<Derivatives<'a>, Stop> {
        let (atoms, count) = (programme.atoms.len(), programme.variables.len());
        budget.afford(100.0 * programme.widths.iter().sum::<usize>() as f64)?;
        let mut layout = Layout { latest: vec![u32::MAX; count], ..Layout::default() };
        let (mut pairs, mut places) = (Vec::from_iter((0..count as u32).map(|at| [at, at])), FxHashMap::default());
        for (id, atom) in programme.atoms.iter().enumerate() {
            budget.tick(id)?;
            let gradient = |at: usize| atom.operands().get(at).map_or(0..0, |own| layout.add_gradient(programme, own));
            let operands = [0, 1].map(gradient);
            layout.operands.push(operands);
            layout.add_bends(id as u32, |pair| {
                *places.entry(pair).or_insert_with(|| {
                    pairs.push(pair);
                    pairs.len() as u32 - 1
                })
            });
        }
        let forms = programme.rows.iter().chain([&programme.objective]);
        let spans = forms.map(|form| layout.add_gradient(programme, form)).collect();
        Ok(Derivatives {
            programme,
            values: vec![0.0; atoms],
            objective: 0.0,
            rows: vec![0.0; programme.rows.len()],
            gradient: vec![0.0; count],
            hessian: vec![0.0; pairs.len()],
            pairs,
            partials: vec![[0.0; 2]; atoms],
            bends: vec![1.0; atoms],
            adjoints: vec![0.0; atoms],
            slopes: layout.linear.clone(),
            layout,
            spans,
        })
    }

    /// About how many operations `differentiate` takes.
    pub fn cost(&self) -> usize {
        10 * self.values.len() + self.layout.chains.len() + self.layout.bends.len()
    }

    /// Returns whether the objective and the rows are defined.
    pub fn evaluate(&mut self, point: &[f64]) -> bool {
        let Derivatives { programme, values, partials, bends, .. } = self;
        for (id, atom) in programme.atoms.iter().enumerate() {
            match atom {
                Atom::Variable(at) => values[id] = point[*at],
                Atom::Curve(curve, operand) => {
                    [values[id], partials[id][0], bends[id]] = jet(*curve, operand.at(values))
                }
                Atom::Product([a, b]) => {
                    let (a, b) = (a.at(values), b.at(values));
                    (values[id], partials[id]) = (a * b, [b, a]);
                }
            }
        }
        self.objective = programme.objective.at(values);
        self.rows.iter_mut().zip(&programme.rows).for_each(|(own, row)| *own = row.at(values));
        self.objective.is_finite() && self.rows.iter().all(|row| row.is_finite())
    }

    /// After `evaluate`, differentiates the objective plus these multiples of the rows.
    pub fn differentiate(&mut self, multipliers: &[f64]) {
        let Derivatives { programme, layout, slopes, partials, adjoints, hessian, .. } = self;
        slopes.copy_from_slice(&layout.linear);
        for &Chain { to, from, partial, by } in &layout.chains {
            slopes[to as usize] += by * partials.as_flattened()[partial as usize] * slopes[from as usize];
        }
        for at in self.spans[programme.rows.len()].clone() {
            self.gradient[layout.columns[at as usize] as usize] = slopes[at as usize];
        }
        let give = |adjoints: &mut [f64], form: &Form, weight: f64| {
            form.terms.iter().for_each(|&(atom, by)| adjoints[atom as usize] += weight * by);
        };
        adjoints.fill(0.0);
        give(adjoints, &programme.objective, 1.0);
        programme.rows.iter().zip(multipliers).for_each(|(row, &multiplier)| give(adjoints, row, multiplier));
        for (id, atom) in programme.atoms.iter().enumerate().rev() {
            let adjoint = adjoints[id];
            if adjoint != 0.0 {
                atom.operands().iter().zip(partials[id]).for_each(|(form, own)| give(adjoints, form, adjoint * own));
                adjoints[id] *= self.bends[id];
            }
        }
        hessian.fill(0.0);
        for &Bend { to, atom, factors: [a, b] } in &layout.bends {
            hessian[to as usize] += adjoints[atom as usize] * slopes[a as usize] * slopes[b as usize];
        }
    }

    /// A row's slope by each variable that it reads.
    #[inline]
    pub fn row(&self, row: usize) -> impl Iterator<Item = (usize, f64)> {
        let span = self.spans[row].start as usize..self.spans[row].end as usize;
        self.layout.columns[span.clone()].iter().map(|&column| column as usize).zip(self.slopes[span].iter().copied())
    }

    /// The entries of the Hessian above its diagonal.
    #[inline]
    pub fn off_diagonal(&self) -> impl Iterator<Item = (usize, usize, f64)> {
        let entries = self.pairs.iter().zip(&self.hessian).skip(self.gradient.len());
        entries.map(|(&[i, j], &bend)| (i as usize, j as usize, bend))
    }
}
