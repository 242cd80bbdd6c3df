//! Sorts a graph's nodes into columns, and gives each node a place.

use rustc_hash::FxHashSet;

use super::graph::Graph;
use super::op::Op;
use super::{Column, Columns, Operand, Scalar, Step};
use crate::expr::Id;
use crate::expr::wide::LANES;
use crate::numeric::components::components;

/// Fewer nodes than this are quicker one by one.
const NARROWEST: usize = 6;
const NOWHERE: u32 = u32::MAX;

/// The nodes that the roots need, in groups of one class. A group reads only those before it.
///
/// A class is one group, unless it follows from itself, as a recurrence does. Then it is cut by depth.
fn groups(graph: &Graph, roots: &[Id]) -> Vec<Vec<Id>> {
    let mut is_live = vec![false; graph.size()];
    roots.iter().for_each(|&root| is_live[root as usize] = true);
    let (mut live, mut links) = (Vec::new(), FxHashSet::default());
    let class = |id: Id| graph.classes[id as usize] as usize;
    let is_worked = |id: &Id| !matches!(graph.entries[*id as usize].op, Op::Num | Op::Slot);
    for id in (0..graph.size() as Id).rev().filter(is_worked) {
        if is_live[id as usize] {
            live.push(id);
            for operand in graph.operands(id).iter().copied().filter(is_worked) {
                is_live[operand as usize] = true;
                links.insert((class(id), class(operand)));
            }
        }
    }
    let mut reads = vec![Vec::new(); graph.class_count()];
    links.into_iter().for_each(|(class, read)| reads[class].push(read));
    let (members, ends) = components(reads.len(), |class| reads[class].iter().copied());
    let mut ranks = vec![0; reads.len()];
    for (rank, ends) in (0u32..).zip(ends.windows(2)) {
        members[ends[0]..ends[1]].iter().for_each(|&class| ranks[class] = rank);
    }
    let mut depths = vec![0u32; graph.size()];
    for &id in live.iter().rev() {
        let inside = graph.operands(id).iter().filter(|&&operand| ranks[class(operand)] == ranks[class(id)]);
        depths[id as usize] = inside.map(|&operand| depths[operand as usize] + 1).max().unwrap_or(0);
    }
    let key = |id: Id| (ranks[class(id)], depths[id as usize], class(id));
    live.sort_by_cached_key(|&id| (key(id), id));
    live.chunk_by(|&a, &b| key(a) == key(b)).map(<[Id]>::to_vec).collect()
}

struct Layout<'a> {
    graph: &'a Graph,
    /// By node.
    places: Vec<u32>,
    /// By place.
    values: Vec<f64>,
    steps: Vec<Step>,
}

impl Layout<'_> {
    fn place(&mut self, id: Id) -> u32 {
        if self.places[id as usize] == NOWHERE {
            self.places[id as usize] = self.values.len() as u32;
            self.values.push(self.graph.number(id).unwrap_or(0.0));
        }
        self.places[id as usize]
    }

    /// Whole blocks of lanes for some values. Gives the first place.
    fn blocks(&mut self, values: impl Iterator<Item = f64>) -> u32 {
        self.pad();
        let start = self.values.len();
        self.values.extend(values);
        self.pad();
        start as u32
    }

    fn pad(&mut self) {
        self.values.resize(self.values.len().next_multiple_of(LANES), 1.0);
    }

    fn operand(&mut self, ids: &[Id]) -> Operand {
        let graph = self.graph;
        let moves = ids.iter().any(|&id| !graph.is_step(id));
        if ids.iter().all(|&id| id == ids[0]) {
            return Operand { start: self.place(ids[0]), is_shared: true, moves };
        } else if ids.iter().all(|&id| graph.number(id).is_some()) {
            let start = self.blocks(ids.iter().filter_map(|&id| graph.number(id)));
            return Operand { start, is_shared: false, moves };
        }
        let from: Vec<u32> = ids.iter().map(|&id| self.place(id)).collect();
        let mut start = from[0];
        if !from.iter().copied().eq(start..start + from.len() as u32) {
            start = self.blocks(ids.iter().map(|_| 0.0));
            self.steps.push(Step::Gather { from, start, moves });
        }
        Operand { start, is_shared: false, moves }
    }

    fn column(&mut self, op: Op, group: &[Id]) {
        let graph = self.graph;
        let mut operands = [Operand { start: 0, is_shared: true, moves: false }; 3];
        for (at, operand) in operands.iter_mut().enumerate().take(op.arity()) {
            *operand = self.operand(&group.iter().map(|&id| graph.operands(id)[at]).collect::<Vec<Id>>());
        }
        let start = self.blocks(group.iter().map(|_| 0.0));
        (start..).zip(group).for_each(|(place, &id)| self.places[id as usize] = place);
        self.steps.push(Step::Column(Column { op, start, blocks: group.len().div_ceil(LANES), operands }));
    }

    fn scalar(&mut self, id: Id) {
        let entry = self.graph.entries[id as usize];
        let scalar = Scalar { op: entry.op, operands: entry.operands.map(|id| self.place(id)), place: self.place(id) };
        match self.steps.last_mut() {
            Some(Step::Scalars(scalars)) => scalars.push(scalar),
            _ => self.steps.push(Step::Scalars(vec![scalar])),
        }
    }

    fn group(&mut self, group: &[Id]) {
        let (graph, first) = (self.graph, group[0] as usize);
        match graph.entries[first].op {
            Op::Call(number) => {
                let call = &graph.calls[number as usize];
                let arguments = call.arguments.iter().map(|&id| self.place(id)).collect();
                let start = self.blocks((0..call.results).map(|_| 0.0));
                self.places[first] = start;
                let results = start as usize..start as usize + call.results;
                self.steps.push(Step::Call { number: number as usize, arguments, results });
            }
            Op::Result => group.iter().for_each(|&id| {
                let [call, at, _] = graph.entries[id as usize].operands;
                self.places[id as usize] = self.places[call as usize] + at;
            }),
            _ if group.len() < NARROWEST => group.iter().for_each(|&id| self.scalar(id)),
            op => self.column(op, group),
        }
    }
}

impl Columns {
    /// A program for some roots, each with its factor in their sum.
    pub fn new(graph: &Graph, roots: &[(Id, f64)]) -> Columns {
        let mut layout = Layout { graph, places: vec![NOWHERE; graph.size()], values: Vec::new(), steps: Vec::new() };
        graph.slots.iter().for_each(|&slot| _ = layout.place(slot));
        let ids: Vec<Id> = roots.iter().map(|root| root.0).collect();
        groups(graph, &ids).iter().for_each(|group| layout.group(group));
        let places: Vec<u32> = ids.iter().map(|&id| layout.place(id)).collect();
        // An operand's last block may run on past its end.
        layout.blocks([1.0].into_iter());
        let mut factors = vec![0.0; layout.values.len()];
        places.iter().zip(roots).for_each(|(&place, root)| factors[place as usize] += root.1);
        let is_summed = |start: &usize| factors[*start..][..LANES].iter().any(|&factor| factor != 0.0);
        let summed = (0..factors.len()).step_by(LANES).filter(is_summed).collect();
        let (Layout { values, steps, .. }, tables) = (layout, graph.tables.clone());
        let slopes = graph.calls.iter().map(|call| call.arguments.len() * call.results).collect();
        let cost = |step: &Step| match step {
            Step::Column(column) => 30 + column.blocks * LANES * column.op.cost(),
            Step::Gather { from, .. } => 3 * from.len(),
            Step::Scalars(scalars) => scalars.iter().map(|scalar| 10 + 4 * scalar.op.cost()).sum(),
            Step::Call { .. } => 0,
        };
        Columns { cost: steps.iter().map(cost).sum(), steps, values, factors, summed, roots: places, tables, slopes }
    }
}
