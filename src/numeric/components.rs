//! Strongly connected components, by petgraph, of a graph that is given by a function and never stored.

use std::ops::Range;

use petgraph::algo::TarjanScc;
use petgraph::visit::{GraphBase, GraphRef, IntoNeighbors, IntoNodeIdentifiers, NodeIndexable};

/// The search recurses, so it gets this much stack for each node. Only what it uses is touched.
const FRAME: usize = 1024;

#[derive(Clone, Copy)]
struct Graph<F>(usize, F);

impl<F> GraphBase for Graph<F> {
    type NodeId = usize;
    type EdgeId = ();
}

impl<F: Copy> GraphRef for Graph<F> {}

impl<F: Copy> IntoNodeIdentifiers for Graph<F> {
    type NodeIdentifiers = Range<usize>;

    fn node_identifiers(self) -> Range<usize> {
        0..self.0
    }
}

impl<I: Iterator<Item = usize>, F: Fn(usize) -> I + Copy> IntoNeighbors for Graph<F> {
    type Neighbors = I;

    fn neighbors(self, node: usize) -> I {
        self.1(node)
    }
}

impl<F> NodeIndexable for Graph<F> {
    fn node_bound(&self) -> usize {
        self.0
    }

    fn to_index(&self, node: usize) -> usize {
        node
    }

    fn from_index(&self, index: usize) -> usize {
        index
    }
}

/// Lists the nodes by component, each after all that it needs. Also gives where each starts, and the last ends.
pub fn components<I: Iterator<Item = usize>>(
    count: usize,
    needs: impl Fn(usize) -> I + Copy,
) -> (Vec<usize>, Vec<usize>) {
    let (mut members, mut ends, stack) = (Vec::with_capacity(count), vec![0], FRAME * (count + 64));
    stacker::maybe_grow(stack, stack, || {
        TarjanScc::new().run(Graph(count, needs), |component| {
            members.extend(component);
            ends.push(members.len());
        })
    });
    (members, ends)
}
