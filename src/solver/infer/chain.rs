//! Messages along a long chain. Its bucket tree is a path, so it needs no order and no tree, and only
//! decoding keeps a message for each step. The methods give up where weights drift so far apart that
//! they need logs, which the general tree has.

use super::kernel::{Max, Ring, Sum, rescale, update};
use super::matrix::{Matrix, Multiplier, with_vectors};
use super::walk::greatest;
use super::{Halt, Job, Marginals, Outcome};
use crate::base::budget::Stop;
use crate::solver::infer::network::{Lists, NONE, Network};
use crate::solver::infer::table::{MOST_REACH, View, Weight};

/// A shorter chain is over at once by any method.
const SHORTEST: usize = 64;

/// A network in which each factor is on one variable, or is the only one on a variable and the next.
pub struct Chain {
    /// By variable: twice the table that joins it to the next, plus 1 if the next is its first axis.
    links: Vec<u32>,
    /// By variable, the tables on it alone.
    own: Lists,
    /// The network's constant, times the scale of every factor.
    scale: Weight,
    /// The multiplications of one pass.
    pub work: f64,
}

/// A table's entries and their reach. Every table of a chain is plain.
#[inline(always)]
fn plain(network: &Network, table: u32) -> (&[f64], u32) {
    match network.tables[table as usize].view() {
        View::Plain(entries, reach) => (entries, reach),
        _ => (&[], MOST_REACH + 1),
    }
}

impl Chain {
    pub fn of(network: &Network) -> Option<Chain> {
        let count = network.sizes.len();
        if count < SHORTEST {
            return None;
        }
        let (mut links, mut twos, mut work) = (vec![NONE; count], 0.0, 0);
        for (factor, scope) in network.factors.iter().zip(network.scopes.iter()) {
            let table = &network.tables[factor.table as usize];
            let View::Plain(entries, _) = table.view() else { return None };
            (twos, work) = (twos + table.twos(), work + entries.len());
            match *scope {
                [_] => {}
                [a, b] if a.abs_diff(b) == 1 && links[a.min(b) as usize] == NONE => {
                    links[a.min(b) as usize] = 2 * factor.table + u32::from(a > b);
                }
                _ => return None,
            }
        }
        let all = network.factors.iter().zip(network.scopes.iter());
        let own = all.filter_map(|(factor, scope)| if let [var] = *scope { Some((var, factor.table)) } else { None });
        let scale = network.constant.times(Weight::new(1.0, twos));
        Some(Chain { links, own: Lists::grouped(count, own), scale, work: work as f64 })
    }

    /// The matrix from a variable to its neighbour, and its reach.
    #[inline(always)]
    fn link<'a>(&self, network: &'a Network, var: usize, is_forward: bool) -> Option<(Matrix<'a>, u32)> {
        let link = *self.links.get(var.wrapping_sub(usize::from(!is_forward))).filter(|&&link| link != NONE)?;
        let (entries, reach) = plain(network, link / 2);
        Some((Matrix { entries, by_rows: (link % 2 == 0) == is_forward, table: Some(link / 2) }, reach))
    }

    /// Eliminates `steps` variables from one end, and keeps every product within the reach `most`. It shows
    /// `visit` each variable's message: going forward without its own tables, and going backward with them.
    /// After every step, the result is the weight of the whole.
    #[inline(always)]
    fn pass<R: Ring, const FORWARD: bool>(
        &self,
        network: &Network,
        (steps, most): (usize, u32),
        job: &Job,
        mut visit: impl FnMut(usize, &[f64]),
    ) -> Result<Option<Weight>, Stop> {
        let var_at = |step: usize| if FORWARD { step } else { self.links.len().wrapping_sub(step + 1) };
        let size_at = |step: usize| network.sizes.get(var_at(step)).map_or(1, |&size| size as usize);
        let (mut room, mut multiplier, mut carried) = (Vec::new(), Multiplier::default(), vec![1.0; size_at(0)]);
        let (mut step, mut reach, mut twos) = (0, 0, 0.0);
        while step < steps {
            job.budget.check()?;
            let sizes @ [size, next] = [size_at(step), size_at(step + 1)];
            let end = if size == next { steps.min(step + 1 + (1 << 22) / (64 + size * size)) } else { step + 1 };
            let is_in_reach = with_vectors(
                sizes,
                &mut room,
                #[inline(always)]
                |vector, out| {
                    vector.copy_from_slice(&carried);
                    loop {
                        let var = var_at(step);
                        let (own, link) = (self.own.at(var), self.link(network, var, FORWARD));
                        let added = own.iter().fold(0, |sum: u32, &table| sum.saturating_add(plain(network, table).1));
                        let added = added.min(most) + link.map_or(0, |link| link.1) + vector.len().ilog2() + 1;
                        if reach + added > most {
                            // By way of a copy, so that a short vector can stay in registers.
                            carried.copy_from_slice(vector);
                            let scaling = rescale(&mut carried);
                            vector.copy_from_slice(&carried[..vector.len()]);
                            (reach, twos) = (scaling.reach, twos + scaling.twos);
                            if reach + added > most {
                                return false;
                            }
                        }
                        if FORWARD {
                            visit(var, vector);
                        }
                        own.iter().for_each(|&table| update(vector, plain(network, table).0, Sum::times));
                        if !FORWARD {
                            visit(var, vector);
                        }
                        match link {
                            Some((matrix, _)) => multiplier.product::<R>(matrix, vector, out),
                            None => out.fill(vector.iter().copied().fold(0.0, R::plus)),
                        }
                        (step, reach) = (step + 1, reach + added);
                        if step == end || size_at(step + 1) != next {
                            carried.clear();
                            carried.extend_from_slice(out);
                            return true;
                        }
                        vector.copy_from_slice(out);
                    }
                },
            );
            if !is_in_reach {
                return Ok(None);
            }
        }
        Ok(Some(self.scale.times(Weight::new(carried[0], twos))))
    }

    pub fn total(&self, network: &Network, job: &Job) -> Outcome<Option<Weight>> {
        possible(self.pass::<Sum, true>(network, (self.links.len(), MOST_REACH), job, |_, _| ())?)
    }

    /// Fills in marginals of at most one variable each, and says whether it could. The passes go only as
    /// far as the last target that they meet.
    pub fn marginals(&self, network: &Network, all: &mut Marginals, job: &Job) -> Outcome<bool> {
        let numbered = all.scopes.iter().enumerate().filter_map(|(at, scope)| Some((*scope.first()? as usize, at)));
        let mut wanted: Vec<(usize, usize)> = numbered.collect();
        wanted.sort_unstable();
        let (Some(&(first, _)), Some(&(last, _))) = (wanted.first(), wanted.last()) else {
            return Ok(self.total(network, job)?.is_some());
        };
        // Two messages are multiplied, so each has half the reach.
        let (mut left, most) = (wanted.len(), MOST_REACH / 2);
        let backward = self.pass::<Sum, false>(network, (self.links.len() - first, most), job, |var, message| {
            while left > 0 && wanted[left - 1].0 == var {
                left -= 1;
                all.values[all.starts[wanted[left].1]..][..message.len()].copy_from_slice(message);
            }
        })?;
        if backward.is_none() {
            return Ok(false);
        }
        let mut is_possible = !self.scale.is_zero();
        let forward = self.pass::<Sum, true>(network, (last + 1, most), job, |var, message| {
            while let Some(&(_, target)) = wanted.get(left).filter(|own| own.0 == var) {
                left += 1;
                let shares = &mut all.values[all.starts[target]..][..message.len()];
                update(shares, message, Sum::times);
                let total: f64 = shares.iter().sum();
                shares.iter_mut().for_each(|share| *share /= total);
                is_possible &= total > 0.0;
            }
        })?;
        if is_possible { Ok(forward.is_some()) } else { Err(Halt::Impossible) }
    }

    /// The best assignment, and its weight. Of equals, it has the first value of the first variable.
    pub fn best(&self, network: &Network, job: &Job) -> Outcome<Option<(Vec<u32>, Weight)>> {
        // The messages lie in the order in which they will be read, for the cache's sake.
        let mut kept = vec![0.0; network.sizes.iter().map(|&size| size as usize).sum()];
        let mut end = kept.len();
        let keep = |_, message: &[f64]| {
            end -= message.len();
            kept[end..end + message.len()].copy_from_slice(message);
        };
        let Some(weight) = possible(self.pass::<Max, false>(network, (self.links.len(), MOST_REACH), job, keep)?)?
        else {
            return Ok(None);
        };
        let (mut world, mut rest, mut value) = (Vec::with_capacity(self.links.len()), &mut kept[..], 0);
        for (var, &size) in network.sizes.iter().enumerate() {
            job.budget.tick(var)?;
            let (size, weights) = (size as usize, rest.split_off_mut(..size as usize).unwrap_or_default());
            match self.link(network, var, false) {
                Some((Matrix { entries, by_rows: false, .. }, _)) => {
                    update(weights, &entries[value * size..], Sum::times)
                }
                Some((Matrix { entries, .. }, _)) => {
                    let column = entries[value..].iter().step_by(entries.len() / size);
                    weights.iter_mut().zip(column).for_each(|(weight, entry)| *weight *= entry);
                }
                None => {}
            }
            value = greatest(weights);
            world.push(value as u32);
        }
        Ok(Some((world, weight)))
    }
}

fn possible(weight: Option<Weight>) -> Outcome<Option<Weight>> {
    if weight.is_some_and(Weight::is_zero) { Err(Halt::Impossible) } else { Ok(weight) }
}
