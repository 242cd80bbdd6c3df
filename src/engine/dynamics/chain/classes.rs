//! The closed classes of a chain, in which it stays for good.

use super::super::system::Halt;
use super::Chain;
use crate::base::budget::{Budget, Stop};
use crate::simulate::marking::Marking;

impl Chain<'_> {
    /// The closed classes that the starts lead to, with their weights. No start may lead to two.
    pub(super) fn classes(&mut self) -> Result<Vec<(Vec<Marking>, f64)>, Halt> {
        // By marking: the first and the last class that it may end in.
        let (mut fates, mut classes) = (vec![(usize::MAX, 0); self.markings.len()], Vec::new());
        components(
            fates.len(),
            |from| self.edges(from),
            |_, edge| Some(edge.to),
            self.budget,
            |component| {
                let edges = component.iter().flat_map(|&member| self.edges(member as usize));
                let next = edges.map(|edge| fates[edge.to as usize]);
                let mut fate = next.fold((usize::MAX, 0), |a, b| (a.0.min(b.0), a.1.max(b.1)));
                if fate.0 == usize::MAX {
                    let mut members = component.to_vec();
                    members.sort_unstable();
                    fate = (classes.len(), classes.len());
                    classes.push((members, 0.0));
                }
                component.iter().for_each(|&member| fates[member as usize] = fate);
            },
        )?;
        for (start, weight) in self.starts.clone() {
            let (first, last) = fates[start as usize];
            if first != last {
                let (one, other) = (self.describe(classes[first].0[0])?, self.describe(classes[last].0[0])?);
                return Err(Halt::Stuck(vec![format!(
                    "There is no unique steady state: the model can reach {one}, or else {other}, and neither leads to the other."
                )]));
            }
            classes[first].1 += weight;
        }
        Ok(classes)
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
