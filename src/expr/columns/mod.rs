//! Runs many instances of expressions at once, forward for values and backward for a gradient.
//!
//! A [`Graph`] takes the instances in. [`Columns`] then runs each node of a template as one SIMD loop over its
//! instances. Only a recurrence, in which an instance needs the one before, runs node by node.

mod graph;
mod op;
mod schedule;

use std::ops::Range;

pub use graph::Graph;
pub use op::Op;
use op::times;

use super::wide::{LANES, Lanes};
use super::{Binary, Table};
use crate::base::simd::{each, vectorised};

#[derive(Clone, Copy)]
struct Operand {
    start: u32,
    /// Whether every lane reads the one value at `start`.
    is_shared: bool,
    /// Whether it has a derivative.
    moves: bool,
}

struct Column {
    op: Op,
    start: u32,
    blocks: usize,
    operands: [Operand; 3],
}

struct Scalar {
    op: Op,
    place: u32,
    operands: [u32; 3],
}

enum Step {
    Column(Column),
    /// Lines up scattered values for a column to read.
    Gather {
        from: Vec<u32>,
        start: u32,
        moves: bool,
    },
    Scalars(Vec<Scalar>),
    Call {
        number: usize,
        arguments: Vec<u32>,
        results: Range<usize>,
    },
}

pub struct Columns {
    steps: Vec<Step>,
    /// By place: the numbers, and room for the rest. The slots come first.
    values: Vec<f64>,
    /// By place: its factor in the sum.
    factors: Vec<f64>,
    /// The blocks in which some factor is not 0.
    summed: Vec<usize>,
    roots: Vec<u32>,
    tables: Vec<Table>,
    /// By call: how many slopes it has.
    slopes: Vec<usize>,
    cost: usize,
}

/// Runs a call, by its number, on its arguments. It fills in the results, and for each of those its slopes.
pub type Caller<'a> = dyn FnMut(usize, &[f64], &mut [f64], &mut [f64]) + 'a;

/// Floats whose blocks start at cache lines.
struct Aligned(Vec<f64>, Range<usize>);

impl Aligned {
    fn new(values: &[f64]) -> Aligned {
        let mut all = vec![0.0; values.len() + 8];
        let start = all.as_ptr().align_offset(64).min(8);
        all[start..][..values.len()].copy_from_slice(values);
        Aligned(all, start..start + values.len())
    }

    fn get(&mut self) -> &mut [f64] {
        &mut self.0[self.1.clone()]
    }
}

/// One thread's run of a program.
pub struct Pass<'a> {
    program: &'a Columns,
    values: Aligned,
    adjoints: Aligned,
    arguments: Vec<f64>,
    slopes: Vec<Vec<f64>>,
}

/// Repeats the code for each of some operators, so that each copy is compiled for its own.
macro_rules! specialised {
    ($op:ident, $code:expr) => {
        specialised!($op, $code, [Op::Add], [Op::Sub], [Op::Mul], [Op::Div], [Op::Square], [Op::Sqrt], [Op::Exp],
            [Op::Log], [Op::LogWeight], [Op::LogAdd], [Op::If], [Op::Binary(Binary::Pow)], [Op::Binary(Binary::Le)],
            [Op::Binary(Binary::And)])
    };
    ($op:ident, $code:expr, $([$($known:tt)*]),*) => {
        match $op {
            $($($known)* => {
                let $op = $($known)*;
                $code
            })*
            _ => $code,
        }
    };
}

#[inline(always)]
fn block(values: &[f64], start: usize) -> Lanes {
    *values[start..].first_chunk().expect("columns are padded")
}

impl Column {
    #[inline(always)]
    fn read(&self, op: Op, operand: usize, values: &[f64], offset: usize) -> Lanes {
        match self.operands[operand] {
            _ if operand >= op.arity() => [0.0; LANES],
            Operand { start, is_shared: true, .. } => [values[start as usize]; LANES],
            Operand { start, .. } => block(values, start as usize + offset),
        }
    }

    #[inline(always)]
    fn inputs(&self, op: Op, values: &[f64], offset: usize) -> [Lanes; 3] {
        [self.read(op, 0, values, offset), self.read(op, 1, values, offset), self.read(op, 2, values, offset)]
    }

    #[inline(always)]
    fn forward(&self, op: Op, values: &mut [f64], tables: &[Table]) {
        let may_fail = matches!(op, Op::Exp | Op::Log | Op::LogWeight | Op::Binary(Binary::Pow));
        for offset in (0..self.blocks).map(|block| block * LANES) {
            let [a, b, c] = self.inputs(op, values, offset);
            let results: Lanes = each(
                #[inline(always)]
                |lane| op.quick_value([a[lane], b[lane], c[lane]], tables),
            );
            values[self.start as usize + offset..][..LANES].copy_from_slice(&results);
            if may_fail && (0..LANES).fold(false, |any, lane| any | results[lane].is_nan()) {
                self.mend(values, offset, tables);
            }
        }
    }

    #[cold]
    #[inline(never)]
    fn mend(&self, values: &mut [f64], offset: usize, tables: &[Table]) {
        let [a, b, c] = self.inputs(self.op, values, offset);
        let results = values[self.start as usize + offset..][..LANES].iter_mut().enumerate();
        for (lane, result) in results.filter(|result| result.1.is_nan()) {
            *result = self.op.value([a[lane], b[lane], c[lane]], tables);
        }
    }

    #[inline(always)]
    fn backward(&self, op: Op, operand: usize, values: &[f64], adjoints: &mut [f64]) {
        let Operand { start, is_shared, moves } = self.operands[operand];
        if operand >= op.arity() || op.is_step() || !moves {
            return;
        }
        let mut sums = [0.0; LANES];
        for offset in (0..self.blocks).map(|block| block * LANES) {
            let ([a, b, c], own) = (self.inputs(op, values, offset), self.start as usize + offset);
            let (results, effects) = (block(values, own), block(adjoints, own));
            let before = if is_shared { sums } else { block(adjoints, start as usize + offset) };
            sums = each(
                #[inline(always)]
                |lane| {
                    before[lane] + times(effects[lane], op.slope(operand, [a[lane], b[lane], c[lane]], results[lane]))
                },
            );
            if !is_shared {
                adjoints[start as usize + offset..][..LANES].copy_from_slice(&sums);
            }
        }
        if is_shared {
            adjoints[start as usize] += total(sums);
        }
    }
}

#[inline(always)]
fn total(lanes: Lanes) -> f64 {
    let quarters: [f64; 4] = each(|at| (lanes[at] + lanes[at + 8]) + (lanes[at + 4] + lanes[at + 12]));
    (quarters[0] + quarters[2]) + (quarters[1] + quarters[3])
}

impl Scalar {
    #[inline(always)]
    fn inputs(&self, op: Op, values: &[f64]) -> [f64; 3] {
        let read = |at: usize| if at < op.arity() { values[self.operands[at] as usize] } else { 0.0 };
        [read(0), read(1), read(2)]
    }

    #[inline(always)]
    fn backward(&self, op: Op, values: &[f64], adjoints: &mut [f64]) {
        let effect = adjoints[self.place as usize];
        if effect != 0.0 && !op.is_step() {
            let (inputs, result) = (self.inputs(op, values), values[self.place as usize]);
            for operand in 0..op.arity() {
                adjoints[self.operands[operand] as usize] += effect * op.slope(operand, inputs, result);
            }
        }
    }
}

impl Columns {
    pub fn pass(&self) -> Pass<'_> {
        let slopes = self.slopes.iter().map(|&count| vec![0.0; count]).collect();
        let (values, adjoints) = (Aligned::new(&self.values), Aligned::new(&self.factors));
        Pass { program: self, values, adjoints, arguments: Vec::new(), slopes }
    }

    /// About how long a pass takes, in additions of one lane.
    pub fn cost(&self) -> usize {
        self.cost
    }
}

impl Pass<'_> {
    /// Works out every root, and gives their sum.
    pub fn run(&mut self, slots: &[f64], caller: &mut Caller) -> f64 {
        let (program, values) = (self.program, self.values.get());
        values[..slots.len()].copy_from_slice(slots);
        for step in &program.steps {
            match step {
                Step::Column(column @ Column { op, .. }) => {
                    let op = *op;
                    vectorised(
                        #[inline(always)]
                        || specialised!(op, column.forward(op, values, &program.tables)),
                    )
                }
                Step::Gather { from, start, .. } => {
                    let (earlier, own) = values.split_at_mut(*start as usize);
                    own.iter_mut().zip(from).for_each(|(value, &from)| *value = earlier[from as usize]);
                }
                Step::Scalars(scalars) => {
                    for scalar @ &Scalar { op, place, .. } in scalars {
                        values[place as usize] = specialised!(op, op.value(scalar.inputs(op, values), &program.tables));
                    }
                }
                Step::Call { number, arguments, results } => {
                    self.arguments.clear();
                    self.arguments.extend(arguments.iter().map(|&place| values[place as usize]));
                    caller(*number, &self.arguments, &mut values[results.clone()], &mut self.slopes[*number]);
                }
            }
        }
        vectorised(
            #[inline(always)]
            || {
                let mut sums = [0.0; LANES];
                for &start in &program.summed {
                    let (factors, terms) = (block(&program.factors, start), block(values, start));
                    sums = each(|lane| sums[lane] + times(factors[lane], terms[lane]));
                }
                total(sums)
            },
        )
    }

    /// A root's value, after `run`.
    pub fn root(&self, root: usize) -> f64 {
        self.values.0[self.values.1.start + self.program.roots[root] as usize]
    }

    /// After `run`, the derivatives of the sum by the slots.
    pub fn differentiate(&mut self, gradient: &mut [f64]) {
        let (values, adjoints) = (&*self.values.get(), self.adjoints.get());
        adjoints.copy_from_slice(&self.program.factors);
        for step in self.program.steps.iter().rev() {
            match step {
                Step::Column(column @ Column { op, .. }) => {
                    let op = *op;
                    vectorised(
                        #[inline(always)]
                        || {
                            specialised!(op, {
                                column.backward(op, 0, values, adjoints);
                                column.backward(op, 1, values, adjoints);
                                column.backward(op, 2, values, adjoints);
                            })
                        },
                    )
                }
                Step::Gather { moves: false, .. } => {}
                Step::Gather { from, start, .. } => {
                    let (earlier, own) = adjoints.split_at_mut(*start as usize);
                    own.iter().zip(from).for_each(|(effect, &from)| earlier[from as usize] += effect);
                }
                Step::Scalars(scalars) => {
                    for scalar @ &Scalar { op, .. } in scalars.iter().rev() {
                        specialised!(op, scalar.backward(op, values, adjoints));
                    }
                }
                Step::Call { number, arguments, results } => {
                    for (result, slopes) in results.clone().zip(self.slopes[*number].chunks(arguments.len().max(1))) {
                        let effect = adjoints[result];
                        arguments.iter().zip(slopes).for_each(|(&at, &by)| adjoints[at as usize] += times(effect, by));
                    }
                }
            }
        }
        gradient.copy_from_slice(&adjoints[..gradient.len()]);
    }
}
