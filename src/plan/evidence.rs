//! Pushes a real observation back through definitions to one draw.
//!
//! No draw ever meets `reading = 2` by chance. But if `reading = level + noise`, the noise must have been `2 - level`.
//! So that draw is set to its value and weighted by its density there, times the slope of that value by the reading
//! (the change of variables).

use rustc_hash::{FxHashMap, FxHashSet};

use super::Offer;
use super::method::Method;
use super::prune::names;
use crate::base::error::Result;
use crate::expr::{Binary, Builder, Id, Node, Unary};
use crate::interval::Interval;
use crate::model::{Cell, Composer, Distribution, Instance, Law, Model, Question, TemplateKind};

/// How many definitions are written out for one observation, and how many cells are searched for a loop.
const MOST_WRITTEN: usize = 200;
const MOST_SEARCHED: usize = 10_000;
/// A draw is preferred to the last one if it spreads this many times as widely.
const WIDER: f64 = 3.0;

pub fn offer(question: &Question) -> Result<Option<Offer>> {
    let model = &question.model;
    if !Method::of(question).is_sampling() || !model.parts.is_empty() {
        return Ok(None);
    }
    let is_equation = |&instance: &Instance| matches!(model.template(instance).kind, TemplateKind::Equation { .. });
    let equations: Vec<Instance> = model.conditions().filter(is_equation).collect();
    let places = model.givers();
    let mut givers: FxHashMap<Cell, Instance> =
        (0..).zip(places).filter_map(|(cell, at)| Some((cell, model.instances[at? as usize]))).collect();
    let is_given = |&cell: &Cell| !model.is_unknown(cell) || givers.contains_key(&cell);
    // Where some equations are needed to give unknowns, it is not plain which are evidence.
    if equations.is_empty() || !equations.iter().flat_map(|&equation| model.cells(equation)).all(is_given) {
        return Ok(None);
    }
    let is_drawn = |cell: &Cell| givers.get(cell).is_some_and(|&giver| model.is_draw(giver));
    let mut observed: FxHashSet<Cell> =
        equations.iter().filter_map(|&equation| model.pinned_by(equation)).filter(is_drawn).collect();
    let (mut own, mut replaced, mut solved) = (model.clone(), FxHashSet::default(), Vec::new());
    for equation in equations {
        if model.pinned_by(equation).is_some_and(|cell| observed.contains(&cell)) {
            continue;
        }
        if let Some((cell, definition)) = invert(&mut own, equation, &givers, &observed) {
            givers.insert(cell, definition);
            replaced.insert(equation);
            solved.push(cell);
            observed.remove(&cell);
        }
    }
    own.instances.retain(|instance| !replaced.contains(instance));
    let text = format!("solve the evidence for {}, and weight by the density", names(model, solved.iter().copied()));
    Ok((!solved.is_empty()).then(|| Offer::Rewritten(text, question.with_model(own))))
}

/// Adds the instances that stand for one observation. Gives the draw that it was solved for, with its definition.
fn invert(
    model: &mut Model,
    equation: Instance,
    givers: &FxHashMap<Cell, Instance>,
    observed: &FxHashSet<Cell>,
) -> Option<(Cell, Instance)> {
    let mut written: Vec<Cell> = Vec::new();
    loop {
        let mut composer = Composer::default();
        let sides = write_out(&mut composer, model, equation, &written, givers);
        let read = composer.cells().to_vec();
        let giver = |cell: &Cell| givers.get(cell).copied();
        let is_continuous = |law: &Law| law.has_density() && !law.is_mixed();
        let is_candidate = |cell: &&Cell| {
            giver(cell).and_then(|own| model.template(own).law.as_ref()).is_some_and(is_continuous)
                && !observed.contains(cell)
                && !leads_to(model, givers, **cell, &read)
        };
        // The last is the likeliest to be this observation's own noise.
        let candidates: Vec<Cell> = read.iter().rev().filter(is_candidate).copied().collect();
        let range = |&cell: &Cell| match model.domain(cell).hull() {
            _ if !model.is_unknown(cell) => Interval::point(model.value(cell)),
            (lo, hi) => Interval::new(lo, hi),
        };
        let is_dense =
            |cell: &Cell| giver(cell).and_then(|own| model.template(own).law.as_ref()).is_some_and(is_continuous);
        let (ranges, dense): (Vec<Interval>, Vec<bool>) = read.iter().map(|cell| (range(cell), is_dense(cell))).unzip();
        let may_vanish = |builder: &Builder, id: Id| match builder.nodes()[id as usize] {
            Node::Slot(slot) if dense[slot as usize] => false,
            _ => builder.finish(&[id]).eval(&mut Vec::new(), |slot| ranges[slot]).contains(0.0),
        };
        let mut best: Option<(Cell, Inverse, f64)> = None;
        for cell in candidates {
            let slot = composer.cell(cell);
            let Some(inverse) = solve_for(&mut composer.builder, sides, slot, &may_vanish) else { continue };
            // The draw that moves the observed value most gives the most even weights.
            let slope = composer.builder.finish(&[inverse.slope]).eval(&mut Vec::new(), |slot| model.value(read[slot]));
            let effect = spread(model, givers[&cell]) / slope;
            if best.as_ref().is_none_or(|best| effect > WIDER * best.2) {
                best = Some((cell, inverse, effect));
            }
        }
        if let Some((cell, Inverse { value, slope, is_possible }, _)) = best {
            let slot = composer.cell(cell);
            let zero = composer.builder.num(0.0);
            let weight = composer.builder.add(Node::If(is_possible, slope, zero));
            let definition =
                composer.finish_as(model, TemplateKind::Equation { defines: true }, &[slot, value], equation);
            let weight = composer.finish_as(model, TemplateKind::Weight, &[weight], equation);
            model.instances.extend([definition, weight]);
            return Some((cell, definition));
        }
        let before = written.len();
        written.extend(read.into_iter().filter(|cell| giver(cell).is_some_and(|own| !model.is_draw(own))));
        if written.len() == before || written.len() > MOST_WRITTEN {
            return None;
        }
    }
}

/// The two sides of an equation, with some definitions in place of their cells. Each reads only those after it.
fn write_out(
    composer: &mut Composer,
    model: &Model,
    equation: Instance,
    cells: &[Cell],
    givers: &FxHashMap<Cell, Instance>,
) -> [Id; 2] {
    let mut nodes = FxHashMap::<Cell, Id>::default();
    for cell in cells.iter().rev() {
        let (expr, read) = (&model.template(givers[cell]).expr, model.cells(givers[cell]));
        let value = composer.substitute(&expr.part(&expr.roots[1..]), read, |read| nodes.get(&read).copied());
        nodes.entry(*cell).or_insert(value[0]);
    }
    let sides =
        composer.substitute(&model.template(equation).expr, model.cells(equation), |read| nodes.get(&read).copied());
    [sides[0], sides[1]]
}

/// Whether some other of these cells may depend on a draw.
fn leads_to(model: &Model, givers: &FxHashMap<Cell, Instance>, draw: Cell, cells: &[Cell]) -> bool {
    let (others, mut searched) = (cells.iter().copied().filter(|&cell| cell != draw).collect(), 0);
    let sources = |cell: Cell| {
        searched += 1;
        givers.get(&cell).copied().filter(|_| searched <= MOST_SEARCHED)
    };
    model.upstream(others, sources).contains(&draw) || searched > MOST_SEARCHED
}

/// About how widely a draw spreads, where its law says so in known values.
fn spread(model: &Model, draw: Instance) -> f64 {
    let (template, mut tape) = (model.template(draw), Vec::new());
    let Some(Law::Named(law, nodes)) = &template.law else { return f64::NAN };
    template.expr.run(&mut tape, |slot| model.value(model.cells(draw)[slot]));
    let parameter = |at: usize| tape[nodes[at] as usize];
    match law {
        Distribution::Normal | Distribution::Gamma => parameter(1),
        Distribution::Lognormal => parameter(0).exp() * parameter(1),
        Distribution::Student => parameter(2),
        Distribution::Uniform | Distribution::Triangular | Distribution::Pert => {
            (parameter(nodes.len() - 1) - parameter(0)) / 4.0
        }
        Distribution::ExponentialMean => parameter(0),
        Distribution::ExponentialRate => parameter(0).recip(),
        _ => f64::NAN,
    }
}

struct Inverse {
    value: Id,
    /// The size of its derivative by the observed value.
    slope: Id,
    /// Whether any value of the draw gives what was observed. If not, the other two are only defined.
    is_possible: Id,
}

/// Solves an equation for a node that occurs once, under operators that are one to one. `may_vanish` says whether a
/// node can be 0 with some probability.
fn solve_for(
    builder: &mut Builder,
    sides: [Id; 2],
    unknown: Id,
    may_vanish: &dyn Fn(&Builder, Id) -> bool,
) -> Option<Inverse> {
    let mut reads: Vec<bool> = Vec::new();
    for (id, node) in (0..).zip(builder.nodes()) {
        reads.push(id == unknown || node.operands().any(|operand| reads[operand as usize]));
    }
    let (mut node, mut value) = match sides.map(|side| reads[side as usize]) {
        [true, false] => (sides[0], sides[1]),
        [false, true] => (sides[1], sides[0]),
        _ => return None,
    };
    let [zero, one] = [0.0, 1.0].map(|x| builder.num(x));
    let (mut slope, mut is_possible) = (one, one);
    while node != unknown {
        // A value that no operand gives is ruled out, and 1 stands in for it.
        let mut positive = |builder: &mut Builder, value: Id| {
            let holds = builder.binary(Binary::Lt, zero, value);
            is_possible = builder.binary(Binary::And, is_possible, holds);
            builder.add(Node::If(holds, value, one))
        };
        let (inner, inverse, (op, factor)) = match builder.nodes()[node as usize] {
            Node::Unary(Unary::Neg, a) => (a, builder.unary(Unary::Neg, value), (Binary::Mul, one)),
            Node::Unary(Unary::Exp, a) => {
                let value = positive(builder, value);
                (a, builder.unary(Unary::Log, value), (Binary::Div, value))
            }
            Node::Unary(Unary::Log, a) => {
                let inverse = builder.unary(Unary::Exp, value);
                (a, inverse, (Binary::Mul, inverse))
            }
            Node::Unary(Unary::Sqrt, a) => {
                let value = positive(builder, value);
                (a, builder.binary(Binary::Mul, value, value), (Binary::Mul, builder.binary(Binary::Add, value, value)))
            }
            Node::Binary(op, a, b) if reads[a as usize] != reads[b as usize] => {
                let is_first = reads[a as usize];
                let (inner, other) = if is_first { (a, b) } else { (b, a) };
                let is_scaled = op == Binary::Mul || op == Binary::Div && !is_first;
                if is_scaled && may_vanish(builder, other) && may_vanish(builder, value) {
                    // A factor of 0 would give the value as a point mass, which outweighs any density.
                    return None;
                }
                let other = if is_scaled {
                    let (is_factor, is_value) =
                        (builder.binary(Binary::Ne, other, zero), builder.binary(Binary::Ne, value, zero));
                    let (undefined, is_either) =
                        (builder.num(f64::NAN), builder.binary(Binary::Or, is_factor, is_value));
                    let holds = builder.add(Node::If(is_either, is_factor, undefined));
                    is_possible = builder.binary(Binary::And, is_possible, holds);
                    builder.add(Node::If(is_factor, other, one))
                } else {
                    other
                };
                match (op, is_first) {
                    (Binary::Add, _) => (inner, builder.binary(Binary::Sub, value, other), (Binary::Mul, one)),
                    (Binary::Sub, true) => (inner, builder.binary(Binary::Add, value, other), (Binary::Mul, one)),
                    (Binary::Sub, false) => (inner, builder.binary(Binary::Sub, other, value), (Binary::Mul, one)),
                    (Binary::Mul, _) => (inner, builder.binary(Binary::Div, value, other), (Binary::Div, other)),
                    (Binary::Div, true) => (inner, builder.binary(Binary::Mul, value, other), (Binary::Mul, other)),
                    (Binary::Div, false) => {
                        let inverse = builder.binary(Binary::Div, other, value);
                        (inner, inverse, (Binary::Mul, builder.binary(Binary::Div, inverse, value)))
                    }
                    _ => return None,
                }
            }
            _ => return None,
        };
        (node, value, slope) = (inner, inverse, builder.binary(op, slope, factor));
    }
    Some(Inverse { value, slope: builder.unary(Unary::Abs, slope), is_possible })
}
