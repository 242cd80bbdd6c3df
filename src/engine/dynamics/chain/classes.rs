//! The closed classes of a chain, in which it stays for good.

use super::Chain;
use crate::base::budget::{Budget, Stop};
use crate::simulate::marking::Marking;

pub struct Classes {
    /// The members of each, in order.
    pub closed: Vec<Vec<Marking>>,
    /// By marking: whether it lies past the cut. It has not been left, or is far out and leads only to such.
    pub is_beyond: Vec<bool>,
}

impl Chain<'_> {
    /// Edges that cross the cut, in a chain that is not complete, do not count.
    pub(super) fn classes(&self) -> Result<Classes, Stop> {
        let (size, left) = (self.markings.len(), self.ends.len());
        let (mut closed, mut is_beyond, mut is_done) = (Vec::new(), vec![false; size], vec![false; size]);
        let visit = |component: &[u32]| {
            let (mut crosses, mut is_open) = (component[0] as usize >= left, false);
            for edge in component.iter().flat_map(|&member| self.edges(member as usize)) {
                crosses |= is_beyond[edge.to as usize];
                is_open |= is_done[edge.to as usize];
            }
            if crosses && !is_open && component.iter().all(|&member| member as usize >= left / 2) {
                return component.iter().for_each(|&member| is_beyond[member as usize] = true);
            }
            component.iter().for_each(|&member| is_done[member as usize] = true);
            if !is_open {
                let mut members = component.to_vec();
                members.sort_unstable();
                closed.push(members);
            }
        };
        components(size, |from| self.edges(from), |_, edge| Some(edge.to), self.budget, visit)?;
        Ok(Classes { closed, is_beyond })
    }
}

/// Visits the strongly connected components, each after those that it leads to. `target` gives where an edge from
/// a node leads, if it counts. This is Tarjan's search, written out because a library's cannot be stopped, and needs
/// a copy of the edges.
pub fn components<'a, Edge: 'a>(
    size: usize,
    edges: impl Fn(usize) -> &'a [Edge],
    target: impl Fn(usize, &Edge) -> Option<u32>,
    budget: &Budget,
    mut visit: impl FnMut(&[u32]),
) -> Result<(), Stop> {
    const NEW: usize = 0;
    const DONE: usize = usize::MAX;
    // By node: the least height on the stack that it is known to lead to.
    let mut lowest = vec![NEW; size];
    let (mut stack, mut path, mut turns) = (Vec::new(), Vec::new(), 0);
    for root in 0..size {
        let mut next = (lowest[root] == NEW).then_some(root as u32);
        loop {
            turns += 1;
            budget.tick(turns)?;
            if let Some(node) = next.take() {
                stack.push(node);
                lowest[node as usize] = stack.len();
                path.push((node as usize, stack.len(), edges(node as usize)));
            }
            let Some((from, height, left)) = path.last_mut() else { break };
            match left.first().map(|edge| target(*from, edge)) {
                Some(Some(to)) if lowest[to as usize] == NEW => next = Some(to),
                Some(to) => {
                    lowest[*from] = lowest[*from].min(to.map_or(DONE, |to| lowest[to as usize]));
                    *left = &left[1..];
                }
                None => {
                    if lowest[*from] == *height {
                        visit(&stack[*height - 1..]);
                        stack.drain(*height - 1..).for_each(|member| lowest[member as usize] = DONE);
                    }
                    path.pop();
                }
            }
        }
    }
    Ok(())
}
