//! Tells whether a model is linear and Gaussian, and sorts its cells and instances by the part that they play.

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use crate::expr::{Binary, Builder, Expr, Id, Node, Unary};
use crate::model::{Cell, Definition, Distribution, Domain, Instance, Law, Model, Role, Template, TemplateKind};
use crate::simulate::forward::members;

/// How a value depends on the hidden draws.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Degree {
    Known,
    Linear,
    Other,
}

/// By node.
pub fn degrees(expr: &Expr, slot: impl Fn(usize) -> Degree) -> Vec<Degree> {
    let mut all: Vec<Degree> = Vec::with_capacity(expr.nodes.len());
    for &node in &expr.nodes {
        let is_known = |id: Id| all[id as usize] == Degree::Known;
        let most = node.operands().map(|id| all[id as usize]).max().unwrap_or(Degree::Known);
        all.push(match node {
            Node::Slot(number) => slot(number as usize),
            Node::Unary(Unary::Neg, _) | Node::Binary(Binary::Add | Binary::Sub, ..) => most,
            Node::Binary(Binary::Mul, a, b) if is_known(a) || is_known(b) => most,
            Node::Binary(Binary::Div, _, fixed) | Node::If(fixed, ..) if is_known(fixed) => most,
            _ if most == Degree::Known => most,
            _ => Degree::Other,
        });
    }
    all
}

pub struct Shape {
    /// By cell.
    pub degrees: Vec<Degree>,
    /// The definitions that read nothing hidden, the linear ones, and the rest, which nothing else reads.
    pub known: Vec<Definition>,
    pub linear: Vec<Definition>,
    pub following: Vec<Definition>,
    /// The cells that are drawn, or that simultaneous equations give.
    pub hidden: Vec<Cell>,
    pub is_simultaneous: bool,
    /// The normal laws and the equations that read something hidden, and the instances that read nothing hidden.
    pub rows: Vec<Instance>,
    pub constant: Vec<Instance>,
    pub has_evidence: bool,
}

fn is_normal(law: &Option<Law>) -> bool {
    law.as_ref().is_some_and(|law| !law.any_branch(&|branch| !matches!(branch, Law::Named(Distribution::Normal, _))))
}

/// The drawn value, the mean and the spread of a draw that is normal in every branch, or lognormal.
pub fn parameters(template: &Template) -> Option<Expr> {
    fn add(law: &Law, at: usize, nodes: &[Id], builder: &mut Builder) -> Option<Id> {
        match law {
            Law::Named(_, parameters) => Some(nodes[parameters[at] as usize]),
            Law::Pieces(arms, last) => arms.iter().rev().try_fold(add(last, at, nodes, builder)?, |otherwise, arm| {
                let then = add(&arm.1, at, nodes, builder)?;
                Some(builder.add(Node::If(nodes[arm.0 as usize], then, otherwise)))
            }),
            _ => None,
        }
    }
    let (expr, mut builder) = (&template.expr, Builder::default());
    let law = template.law.as_ref().filter(|_| is_normal(&template.law) || is_lognormal(template))?;
    let nodes = builder.inline(&Expr { roots: (0..expr.nodes.len() as Id).collect(), ..expr.clone() }, Builder::slot);
    let roots = [nodes[expr.roots[0] as usize], add(law, 0, &nodes, &mut builder)?, add(law, 1, &nodes, &mut builder)?];
    Some(builder.finish(&roots))
}

pub fn is_lognormal(template: &Template) -> bool {
    matches!(template.law, Some(Law::Named(Distribution::Lognormal, _)))
}

impl Shape {
    pub fn new(model: &Model) -> Option<Shape> {
        model.templates.iter().any(|template| is_normal(&template.law)).then_some(())?;
        let mut is_given: Vec<bool> = model.roles.iter().map(|&role| role != Role::Unknown).collect();
        let mut rest = members(model).ok()?;
        let known = model.settle(&mut rest, &mut is_given);
        let mut degrees: Vec<Degree> =
            is_given.iter().map(|&is| if is { Degree::Known } else { Degree::Linear }).collect();
        let is_open = |cell: Cell| *model.domain(cell) == Domain::EVERY_REAL;
        let mut hidden = Vec::new();
        for &draw in rest.iter().filter(|&&instance| model.is_draw(instance)) {
            let cell = model.cells(draw)[0];
            if !std::mem::replace(&mut is_given[cell as usize], true) {
                (is_normal(&model.template(draw).law) && is_open(cell)).then_some(())?;
                hidden.push(cell);
            }
        }
        (!hidden.is_empty()).then_some(())?;
        let (drawn, mut later) = (hidden.len(), model.settle(&mut rest, &mut is_given));
        let mut tests = Tests { model, passed: FxHashMap::default() };
        // What is left and is read by a linear equation is solved for together. The rest may follow from that.
        for &equation in rest.iter().filter(|&&own| matches!(model.template(own).kind, TemplateKind::Equation { .. })) {
            if model.cells(equation).iter().any(|&cell| !is_given[cell as usize]) && tests.is_linear(equation, &degrees)
            {
                let open = model
                    .cells(equation)
                    .iter()
                    .filter(|&&cell| !std::mem::replace(&mut is_given[cell as usize], true));
                hidden.extend(open);
            }
        }
        let is_simultaneous = hidden.len() > drawn;
        if is_simultaneous {
            later.extend(model.settle(&mut rest, &mut is_given));
        }
        (is_given.iter().all(|&is_given| is_given) && hidden[drawn..].iter().all(|&cell| is_open(cell)))
            .then_some(())?;
        let (mut linear, mut following) = (Vec::new(), Vec::new());
        for definition @ Definition { cell, equation, .. } in later {
            if is_open(cell) && tests.is_linear(equation, &degrees) {
                linear.push(definition);
            } else {
                let is_condition = *model.domain(cell) == Domain::Bool && is_logical(model, definition);
                (is_open(cell) || model.has_inferred_domain(cell) || is_condition).then_some(())?;
                degrees[cell as usize] = Degree::Other;
                following.push(definition);
            }
        }
        let is_constant =
            |&instance: &Instance| model.cells(instance).iter().all(|&cell| degrees[cell as usize] == Degree::Known);
        let (constant, rows): (Vec<Instance>, Vec<Instance>) = rest.into_iter().partition(is_constant);
        let is_plain = |&instance: &Instance| {
            let template = model.template(instance);
            !matches!(template.kind, TemplateKind::Table { .. }) && !template.law.as_ref().is_some_and(Law::is_mixed)
        };
        let is_linear = rows.iter().all(|&row| tests.is_linear(row, &degrees));
        (is_linear && rows.len() >= hidden.len() && constant.iter().all(is_plain)).then_some(())?;
        (!has_loop(model, &rows, &linear)).then_some(())?;
        let has_evidence = rows.len() > hidden.len();
        Some(Shape { degrees, known, linear, following, hidden, is_simultaneous, rows, constant, has_evidence })
    }
}

/// Whether some draw depends on itself. Cells that nothing reads are peeled off, and a loop is what stays.
fn has_loop(model: &Model, rows: &[Instance], linear: &[Definition]) -> bool {
    let (mut givers, mut readers) = (vec![None; model.roles.len()], vec![0u32; model.roles.len()]);
    let draws = rows.iter().filter(|&&row| model.is_draw(row)).map(|&draw| (model.cells(draw)[0], draw));
    draws
        .chain(linear.iter().map(|own| (own.cell, own.equation)))
        .for_each(|(cell, own)| givers[cell as usize] = Some(own));
    let parents = |cell: usize| {
        let read = givers[cell].into_iter().flat_map(|giver| model.cells(giver)).map(|&read| read as usize);
        read.filter(move |&read| read != cell)
    };
    (0..givers.len()).flat_map(parents).for_each(|parent| readers[parent] += 1);
    let mut unread: Vec<usize> = (0..givers.len()).filter(|&cell| readers[cell] == 0).collect();
    while let Some(cell) = unread.pop() {
        for parent in parents(cell) {
            readers[parent] -= 1;
            unread.extend((readers[parent] == 0).then_some(parent));
        }
    }
    readers.iter().any(|&count| count > 0)
}

fn is_logical(model: &Model, definition: Definition) -> bool {
    let expr = &model.template(definition.equation).expr;
    matches!(expr.node(expr.roots[definition.root]), Node::Binary(op, ..) if op.is_logical())
}

/// Each template is looked at once for each way in which its slots are filled.
struct Tests<'a> {
    model: &'a Model,
    passed: FxHashMap<(u32, SmallVec<[Degree; 16]>), bool>,
}

impl Tests<'_> {
    /// Whether it is a linear equation, or a normal law whose mean is linear and whose spread is known. A known value
    /// may be lognormal.
    fn is_linear(&mut self, instance: Instance, cells: &[Degree]) -> bool {
        let slots = self.model.cells(instance).iter().map(|&cell| cells[cell as usize]).collect();
        *self.passed.entry((instance.template, slots)).or_insert_with_key(|(_, slots)| {
            let template = self.model.template(instance);
            let is_within = |expr: &Expr, most: [Degree; 3]| {
                let all = degrees(expr, |slot| slots[slot]);
                expr.roots.iter().zip(most).all(|(&root, most)| all[root as usize] <= most)
            };
            if let TemplateKind::Equation { .. } = template.kind {
                return is_within(&template.expr, [Degree::Linear; 3]);
            }
            let drawn = if is_lognormal(template) { Degree::Known } else { Degree::Linear };
            // A law that reads its own value is a loop.
            parameters(template).is_some_and(|expr| {
                let reads_itself = expr.depends(|slot| slot == 0 && slots[0] != Degree::Known)[expr.roots[1] as usize];
                !reads_itself && is_within(&expr, [drawn, Degree::Linear, Degree::Known])
            })
        })
    }
}
