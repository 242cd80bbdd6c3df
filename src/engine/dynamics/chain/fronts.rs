//! Plans a multifrontal elimination: an order of the states, and the dense blocks that they are eliminated in.

use std::ops::Range;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use smallvec::SmallVec;

use crate::base::budget::{Budget, Stop};
use crate::numeric::sparse::Matrix;

/// With more states than this, finding an order may take a noticeable time.
const QUICKLY_ORDERED: usize = 5000;
/// How many multiplications in a dense block take as long as one in a sparse pass, which is the unit of work.
pub const DENSE: f64 = 6.0;

/// States that are eliminated together, and the later ones that they are joined to by then.
pub struct Front {
    pub pivots: Range<usize>,
    members: Range<usize>,
    /// The earlier fronts whose remainders are added into this one.
    pub children: SmallVec<[u32; 4]>,
}

/// States are numbered by their turns.
pub struct Fronts {
    pub turn_of: Vec<u32>,
    pub all: Vec<Front>,
    members: Vec<u32>,
    /// By the turn of the earlier end: each edge's source, target and rate.
    edges: Vec<(u32, u32, f64)>,
    starts: Vec<usize>,
    /// The entries of one triangular factor, and the members of the largest front.
    pub entries: usize,
    pub widest: usize,
    pub work: f64,
}

/// The search for an order cannot be interrupted, so a long one has a thread that can be left to finish alone.
fn ordering(rates: &Arc<Matrix>, budget: &Budget) -> Result<Box<[u32]>, Stop> {
    let ((sender, receiver), shared) = (mpsc::channel(), rates.clone());
    let work = move || _ = sender.send(shared.ordering());
    if rates.rows() > QUICKLY_ORDERED && std::thread::Builder::new().spawn(work).is_ok() {
        loop {
            match receiver.recv_timeout(Duration::from_millis(50)) {
                Ok(order) => return Ok(order),
                Err(mpsc::RecvTimeoutError::Timeout) => budget.check()?,
                Err(mpsc::RecvTimeoutError::Disconnected) => break,
            }
        }
    }
    Ok(rates.ordering())
}

impl Fronts {
    /// There are none if the elimination would take more work than this.
    pub fn of(rates: &Arc<Matrix>, most_work: f64, budget: &Budget) -> Result<Option<Fronts>, Stop> {
        let mut fronts = Fronts::unplanned(rates, &ordering(rates, budget)?);
        let size = rates.rows();
        // By turn: the last front that it is a member of, and the fronts whose remainders start with it.
        let (mut last_in, mut waiting) = (vec![usize::MAX; size], vec![SmallVec::<[u32; 4]>::new(); size]);
        let (mut turn, mut members, mut fresh) = (0, Vec::new(), Vec::new());
        while turn < size {
            let (number, first, mut children) = (fronts.all.len(), turn, SmallVec::new());
            budget.tick(number)?;
            while turn == first || last_in.get(turn) == Some(&number) {
                let ends = fronts.edges(turn..turn + 1).iter().map(|edge| edge.0.max(edge.1));
                let inherited = waiting[turn].iter().flat_map(|&child| fronts.remainder(&fronts.all[child as usize]));
                let joined = ends.chain(inherited.copied()).chain([turn as u32]);
                fresh.clear();
                fresh.extend(joined.filter(|&to| std::mem::replace(&mut last_in[to as usize], number) != number));
                // A few zeros cost less than another front.
                if fresh.len() * (turn - first) > 8 + members.len() / 2 {
                    break;
                }
                members.append(&mut fresh);
                children.extend(std::mem::take(&mut waiting[turn]));
                turn += 1;
            }
            members.sort_unstable();
            if let Some(&next) = members.get(turn - first) {
                waiting[next as usize].push(number as u32);
            }
            fronts.add(first..turn, &mut members, children);
            if fronts.work > most_work {
                return Ok(None);
            }
        }
        Ok(Some(fronts))
    }

    fn unplanned(rates: &Matrix, order: &[u32]) -> Fronts {
        let mut turn_of = vec![0u32; order.len()];
        (0..).zip(order).for_each(|(turn, &row)| turn_of[row as usize] = turn);
        let turn = |state: usize| turn_of[state];
        let out_of = |from: usize| rates.row(from).iter().map(move |edge| (turn(from), turn(edge.0 as usize), edge.1));
        let mut starts = vec![0; order.len() + 1];
        (0..order.len()).flat_map(out_of).for_each(|edge| starts[edge.0.min(edge.1) as usize] += 1);
        (0..order.len()).for_each(|turn| starts[turn + 1] += starts[turn]);
        let mut edges = vec![(0, 0, 0.0); rates.entries()];
        for edge in (0..order.len()).flat_map(out_of) {
            let start = &mut starts[edge.0.min(edge.1) as usize];
            *start -= 1;
            edges[*start] = edge;
        }
        Fronts { turn_of, all: Vec::new(), members: Vec::new(), edges, starts, entries: 0, widest: 0, work: 0.0 }
    }

    fn add(&mut self, pivots: Range<usize>, members: &mut Vec<u32>, children: SmallVec<[u32; 4]>) {
        let (size, rest, start) = (members.len(), members.len() - pivots.len(), self.members.len());
        self.entries += (rest..size).sum::<usize>();
        self.widest = self.widest.max(size);
        self.work += (rest..size).map(|later| (later * later) as f64 / DENSE).sum::<f64>() + (size * size + 100) as f64;
        self.members.append(members);
        self.all.push(Front { pivots, members: start..start + size, children });
    }

    /// In order, so the pivots come first.
    pub fn members(&self, front: &Front) -> &[u32] {
        &self.members[front.members.clone()]
    }

    pub fn remainder(&self, front: &Front) -> &[u32] {
        &self.members(front)[front.pivots.len()..]
    }

    /// The edges whose earlier end is one of these.
    pub fn edges(&self, turns: Range<usize>) -> &[(u32, u32, f64)] {
        &self.edges[self.starts[turns.start]..self.starts[turns.end]]
    }
}
