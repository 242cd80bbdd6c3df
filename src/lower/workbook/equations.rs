//! Cuts a workbook's graph into equations: one for each formula cell, and one for each part that several of them share.
//!
//! An equation that is undefined leaves a model with no solution, but an error value stops only the cells that read it.
//! So an unknown that may be one is *guarded*: it is a constant there, and a condition beside it says where.

use rustc_hash::FxHashMap;

use crate::base::error::Result;
use crate::base::source::{Place, Source};
use crate::expr::{self, Binary, Builder, Expr, Id, Node, Unary};
use crate::formats::workbook::{Calculator, Graph, Index, Leaf, Num};
use crate::lower::expression::{Context, Drawn, Lowerer};
use crate::lower::repeat::Sketch;
use crate::model::{self, Cell, Model, Origin, Role, Template, TemplateKind, domain};

const NONE: u32 = u32::MAX;
const NEVER: Num = Num::Known(0.0);

/// A cell of the model that is to equal a node.
pub struct Wanted {
    pub cell: Cell,
    pub index: Index,
    pub node: Num,
    /// Whether it need not be guarded.
    pub is_needed: bool,
}

#[derive(Clone, Copy)]
struct Usage {
    /// The node whose equation this one is part of, which may be itself.
    owner: Id,
    /// The workbook's cell, and whether the node is all of its formula.
    origin: (Index, bool),
    /// Whether there is no answer anyway where it is undefined.
    is_needed: bool,
    cell: Cell,
}

/// What a slot of a shape is, in terms of the slots of its instance.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Operand {
    Cell(usize),
    /// A guarded cell, with its condition.
    Guarded(usize, usize),
    Constant(usize),
}

/// An equation without its cells and its constants, which the cells of a filled range have in common.
#[derive(PartialEq, Eq, Hash)]
struct Shape {
    expr: Expr,
    operands: Vec<Operand>,
    /// With the constant that the cell then is.
    guard: Option<(Operand, Operand)>,
}

#[derive(Default)]
struct Row {
    cells: Vec<Cell>,
    constants: Vec<f64>,
}

pub struct Equations<'a> {
    model: &'a mut Model,
    graph: &'a Graph,
    context: Context<'a>,
    place: &'a Place,
    origins: &'a mut FxHashMap<Cell, (Index, bool)>,
    nodes: Vec<Node>,
    usages: Vec<Usage>,
    calculator: &'a Calculator,
}

impl<'a> Equations<'a> {
    pub fn new(
        model: &'a mut Model,
        calculator: &'a Calculator,
        (context, place): (Context<'a>, &'a Place),
        origins: &'a mut FxHashMap<Cell, (Index, bool)>,
    ) -> Equations<'a> {
        Equations {
            model,
            graph: &calculator.graph,
            context,
            place,
            origins,
            nodes: Vec::new(),
            usages: Vec::new(),
            calculator,
        }
    }

    /// Each of the `circles` is a cell at which one closes, the node that it must equal, and a first guess.
    /// Gives the condition of each wanted cell that is guarded.
    pub fn add(
        &mut self,
        wanted: &[Wanted],
        circles: &[(Index, Num, f64)],
        roots: &FxHashMap<Index, Cell>,
    ) -> Result<FxHashMap<Cell, Cell>> {
        let graph = self.graph;
        let id = |x: Num| (graph.id(graph.fails(x)), graph.id(x)).1;
        let ends: Vec<Id> = wanted.iter().map(|own| own.node).chain(circles.iter().map(|own| own.1)).map(id).collect();
        self.nodes = (0..graph.size() as Id).map(|id| graph.node(id)).collect();
        self.usages =
            vec![Usage { owner: NONE, origin: (NONE, false), is_needed: false, cell: NONE }; self.nodes.len()];
        for &index in self.calculator.moved().iter().rev() {
            if let Some(Num::Node(id)) = self.calculator.value(index).payload() {
                self.usages[id as usize].origin = (index, true);
            }
        }
        let needs = wanted.iter().map(|own| (own.index, own.is_needed)).chain(circles.iter().map(|own| (own.0, true)));
        ends.iter().zip(needs).for_each(|(&id, (index, is_needed))| self.reach(id, id, index, is_needed));
        self.cut();
        let (mut definitions, mut failing) = (Vec::new(), FxHashMap::default());
        for (own, &id) in wanted.iter().zip(&ends) {
            match self.is_inner(id) && self.usages[id as usize].cell == NONE {
                true => self.usages[id as usize].cell = own.cell,
                false => definitions.push((own.cell, id)),
            }
            // It has a name so that it is found again in the unchanged model.
            if let Some(guard) = self.guard(id) {
                let name = format!("iserror({})", self.model.name(own.cell)).into();
                let family = (&name, 0, false, model::family::Source::Script);
                let family = self.model.add_family(family, &[], std::iter::once(&[][..]), self.context.budget)?;
                let cell = self.model.families[family].cells().start;
                (self.model.roles[cell as usize], self.model.domain_ids[cell as usize]) = (Role::Unknown, domain::BOOL);
                self.origins.insert(cell, (own.index, false));
                definitions.push((cell, guard));
                failing.insert(own.cell, cell);
            }
        }
        let mut roots = roots.clone();
        let heads = circles.iter().zip(&ends[wanted.len()..]);
        for (&(index, _, guess), &id) in heads {
            let cell = self.model.add_cell(Role::Unknown, guess, domain::REAL);
            self.origins.insert(cell, (index, true));
            roots.insert(index, cell);
            definitions.push((cell, id));
        }
        let aliases = definitions.len();
        self.add_cells(&roots, &mut definitions)?;
        definitions.rotate_left(aliases);
        if !circles.is_empty() {
            self.guess(&definitions);
        }
        self.add_instances(&definitions).map(|()| failing)
    }

    /// A site with an empty text, which makes notes quote the workbook's formulas.
    fn site(&mut self) -> u32 {
        let site = self.model.add_site(self.place.clone(), Origin::Model, false);
        self.model.sites[site as usize].text = Some(String::new());
        site
    }

    fn is_inner(&self, id: Id) -> bool {
        self.nodes[id as usize].operands().next().is_some()
    }

    /// The condition of a node that is cut and guarded.
    fn guard(&self, id: Id) -> Option<Id> {
        let fails = self.graph.fails(Num::Node(id));
        (fails != NEVER && !self.usages[id as usize].is_needed).then(|| self.graph.id(fails))
    }

    fn reach(&mut self, id: Id, owner: Id, origin: Index, is_needed: bool) {
        let usage = &mut self.usages[id as usize];
        usage.owner = if usage.origin.1 || (usage.owner != NONE && usage.owner != owner) { id } else { owner };
        usage.origin.0 = if usage.origin.0 == NONE { origin } else { usage.origin.0 };
        usage.is_needed |= is_needed;
    }

    /// A node comes after its operands and its condition, so one pass back finds every use.
    fn cut(&mut self) {
        for id in (0..self.nodes.len() as Id).rev() {
            let (Usage { owner, origin, is_needed, .. }, node) = (self.usages[id as usize], self.nodes[id as usize]);
            if owner == NONE {
                continue;
            }
            if let (true, Num::Node(guard)) = (owner == id && !is_needed, self.graph.fails(Num::Node(id))) {
                self.reach(guard, guard, origin.0, true);
            }
            for (turn, operand) in node.operands().enumerate() {
                self.reach(operand, owner, origin.0, is_needed && (turn == 0 || !matches!(node, Node::If(..))));
            }
        }
    }

    fn add_cells(&mut self, roots: &FxHashMap<Index, Cell>, definitions: &mut Vec<(Cell, Id)>) -> Result<()> {
        let mut is_condition = vec![false; self.nodes.len()];
        for id in 0..self.nodes.len() {
            let Usage { owner, origin, cell, .. } = self.usages[id];
            let is_truth = |id: Id| {
                is_condition[id as usize]
                    || matches!(self.nodes[id as usize], Node::Num(x) if [0.0, 1.0].contains(&x.get()) || x.get().is_nan())
            };
            is_condition[id] = match self.nodes[id] {
                Node::Unary(op, _) => op == Unary::Not,
                Node::Binary(op, ..) => Binary::is_logical(op),
                Node::If(_, a, b) => is_truth(a) && is_truth(b),
                _ => false,
            };
            self.usages[id].cell = match self.nodes[id] {
                _ if owner == NONE => continue,
                Node::Slot(slot) => match self.graph.leaf_at(slot) {
                    Leaf::Root(index) | Leaf::Circle(index) => roots[&index],
                    Leaf::Uniform(index, _) => self.draw("uniform(0, 1)", (index, origin.1))?,
                    Leaf::Normal(index, _) => self.draw("normal(0, 1)", (index, origin.1))?,
                    Leaf::Missing => continue,
                },
                _ if owner != id as Id || !self.is_inner(owner) => continue,
                _ => {
                    let domain = if is_condition[id] { domain::BOOL } else { domain::REAL };
                    let cell = if cell == NONE { self.model.add_cell(Role::Unknown, f64::NAN, domain) } else { cell };
                    self.origins.entry(cell).or_insert(origin);
                    definitions.push((cell, owner));
                    cell
                }
            };
        }
        Ok(())
    }

    fn draw(&mut self, law: &str, origin: (Index, bool)) -> Result<Cell> {
        let (cell, site) = (self.model.add_cell(Role::Unknown, f64::NAN, domain::REAL), self.site());
        self.origins.insert(cell, origin);
        let law = crate::syntax::parse_expression(&Source::inline("RAND", law))?;
        let mut lowerer = Lowerer::new(self.model, self.context, &[]);
        let x = lowerer.node_of(cell);
        let law = lowerer.law(&law, Drawn { x, declared: None, infer: false })?;
        let template = lowerer.draw_template(x, law);
        let instances = lowerer.instances(Sketch::of(vec![template]), site);
        self.model.instances.extend(instances);
        Ok(cell)
    }

    /// A circle may have several solutions, so every unknown starts at the one that iteration reached.
    fn guess(&mut self, definitions: &[(Cell, Id)]) {
        let mut values: Vec<f64> = Vec::with_capacity(self.nodes.len());
        for (node, usage) in self.nodes.iter().zip(&self.usages) {
            values.push(
                node.evaluate(&[], &values, |_| {
                    self.model.values.get(usage.cell as usize).copied().unwrap_or(f64::NAN)
                }),
            );
        }
        for &(cell, id) in definitions.iter().filter(|own| values[own.1 as usize].is_finite()) {
            self.model.values[cell as usize] = values[id as usize];
        }
    }

    fn shape(&self, cell: Cell, root: Id) -> (Shape, Row) {
        let (mut row, mut operands) = (Row { cells: vec![cell], constants: Vec::new() }, Vec::new());
        let mut slots = FxHashMap::default();
        let mut operand = |id: Id, row: &mut Row| match (self.nodes[id as usize], self.usages[id as usize].cell) {
            (node, NONE) => {
                row.constants.push(if let Node::Num(x) = node { x.get() } else { f64::NAN });
                Operand::Constant(row.constants.len() - 1)
            }
            (_, own) if own == cell => Operand::Cell(0),
            (_, own) => Operand::Cell(*slots.entry(own).or_insert_with(|| (row.cells.len(), row.cells.push(own)).0)),
        };
        let guard = self.guard(root).map(|guard| {
            row.constants.push(self.model.domain(cell).nearest(0.0));
            (operand(guard, &mut row), Operand::Constant(0))
        });
        // Elsewhere the equation's own condition covers those of its operands.
        let passes_errors_on = guard.is_none() && self.graph.fails(Num::Node(root)) != NEVER;
        let expr = expr::extract(&self.nodes, &[], &[root], |id| {
            let own = self.usages[id as usize].cell;
            if self.is_inner(id) && (own == NONE || own == cell) {
                return None;
            }
            let guard = self.guard(id).filter(|_| passes_errors_on && self.is_inner(id));
            operands.push(match (operand(id, &mut row), guard.map(|guard| operand(guard, &mut row))) {
                (Operand::Cell(slot), Some(Operand::Cell(guard))) => Operand::Guarded(slot, guard),
                (_, Some(_)) => (Operand::Constant(row.constants.len()), row.constants.push(f64::NAN)).0,
                (own, None) => own,
            });
            Some(Node::Slot(operands.len() as u32 - 1))
        });
        (Shape { expr, operands, guard }, row)
    }

    /// A constant is part of a template if all its instances agree on it, and otherwise fills a slot.
    fn add_instances(&mut self, definitions: &[(Cell, Id)]) -> Result<()> {
        let (mut shapes, mut rows) = (FxHashMap::<Shape, (usize, Vec<Option<f64>>, usize)>::default(), Vec::new());
        for (turn, &(cell, root)) in definitions.iter().enumerate() {
            self.context.budget.tick(turn)?;
            let ((shape, row), count) = (self.shape(cell, root), shapes.len());
            let (number, common, _) = shapes
                .entry(shape)
                .or_insert_with(|| (count, row.constants.iter().copied().map(Some).collect(), row.cells.len()));
            for (known, x) in common.iter_mut().zip(&row.constants) {
                known.take_if(|known| known.to_bits() != x.to_bits());
            }
            rows.push((*number, row));
        }
        let mut shapes: Vec<_> = shapes.into_iter().collect();
        shapes.sort_by_key(|shape| shape.1.0);
        let template = |(shape, (_, common, cells)): &(Shape, (usize, Vec<Option<f64>>, usize))| {
            self.model.add_template(shape.template(common, *cells))
        };
        let templates: Vec<u32> = shapes.iter().map(template).collect();
        let sites: Vec<u32> = shapes.iter().map(|_| self.site()).collect();
        for (number, Row { mut cells, constants }) in rows {
            let own = constants.iter().zip(&shapes[number].1.1).filter(|pair| pair.1.is_none());
            cells.extend(own.map(|(&x, _)| self.model.constant_cell(x)));
            let instance = self.model.instantiate(templates[number], &cells, sites[number]);
            self.model.instances.push(instance);
        }
        Ok(())
    }
}

impl Shape {
    fn template(&self, common: &[Option<f64>], cells: usize) -> Template {
        let (mut nodes, mut slots) = (Builder::default(), cells);
        let left = nodes.slot(0);
        let constant = |known: &Option<f64>| {
            known.map_or_else(|| (Node::Slot(slots as u32), slots += 1).0, |x| Node::Num(expr::Bits::new(x)))
        };
        let constants: Vec<Node> = common.iter().map(constant).collect();
        let operand = |nodes: &mut Builder, operand: Operand| match operand {
            Operand::Cell(slot) => nodes.slot(slot),
            Operand::Constant(at) => nodes.add(constants[at]),
            Operand::Guarded(slot, guard) => {
                let node = Node::If(nodes.slot(guard), nodes.num(f64::NAN), nodes.slot(slot));
                nodes.add(node)
            }
        };
        let mut right = nodes.inline(&self.expr, |nodes, slot| operand(nodes, self.operands[slot]))[0];
        if let Some((guard, filler)) = self.guard {
            let node = Node::If(operand(&mut nodes, guard), operand(&mut nodes, filler), right);
            right = nodes.add(node);
        }
        Template {
            kind: TemplateKind::Equation { defines: true },
            expr: nodes.finish(&[left, right]),
            slots,
            law: None,
        }
    }
}
