//! Unions of a few intervals, which keep the gaps that a pole, a jump or an even power leaves.

use super::Interval;
use crate::expr::{Binary, Number, Special, Unary};

/// With more parts than this, the narrowest gap is filled.
const MOST: usize = 4;

/// Disjoint intervals, in order.
#[derive(Clone, Copy, Debug)]
pub struct Union {
    parts: [Interval; MOST],
    count: usize,
}

impl From<Interval> for Union {
    fn from(interval: Interval) -> Union {
        Union { parts: [interval; MOST], count: usize::from(!interval.is_empty()) }
    }
}

impl FromIterator<Interval> for Union {
    fn from_iter<I: IntoIterator<Item = Interval>>(parts: I) -> Union {
        let mut union = Union::EMPTY;
        parts.into_iter().for_each(|part| union.insert(part));
        union
    }
}

impl Union {
    pub const EMPTY: Union = Union { parts: [Interval::EMPTY; MOST], count: 0 };

    pub fn parts(&self) -> &[Interval] {
        &self.parts[..self.count]
    }

    pub fn hull(&self) -> Interval {
        self.parts().iter().fold(Interval::EMPTY, |hull, &part| hull.hull(part))
    }

    pub fn insert(&mut self, mut new: Interval) {
        if new.is_empty() {
            return;
        }
        let (mut parts, mut count) = ([Interval::EMPTY; MOST + 1], 0);
        for &part in self.parts() {
            if part.meet(new).is_empty() {
                parts[count] = part;
                count += 1;
            } else {
                new = new.hull(part);
            }
        }
        let place = parts[..count].partition_point(|part| part.lo < new.lo);
        parts.copy_within(place..count, place + 1);
        parts[place] = new;
        if count == MOST {
            let gap = |at: usize| parts[at + 1].lo - parts[at].hi;
            let at = (1..MOST).fold(0, |best, at| if gap(at) < gap(best) { at } else { best });
            parts[at].hi = parts[at + 1].hi;
            parts.copy_within(at + 2.., at + 1);
        }
        self.count = MOST.min(count + 1);
        self.parts.copy_from_slice(&parts[..MOST]);
    }
}

impl Number for Union {
    fn constant(x: f64) -> Union {
        Interval::around(x).into()
    }

    fn unary(op: Unary, a: Union) -> Union {
        a.parts().iter().map(|&x| Interval::unary(op, x)).collect()
    }

    fn binary(op: Binary, a: Union, b: Union) -> Union {
        let mut result = Union::EMPTY;
        for (&x, &y) in a.parts().iter().flat_map(|x| b.parts().iter().map(move |y| (x, y))) {
            let sides = [Interval::NEGATIVE, Interval::POSITIVE];
            match op {
                Binary::Div => sides.into_iter().for_each(|side| result.insert(x / y.meet(side))),
                Binary::Pow => sides.into_iter().for_each(|side| result.insert(x.meet(side).power(y))),
                _ => result.insert(Interval::binary(op, x, y)),
            }
        }
        result
    }

    fn choose(condition: Union, then: Union, otherwise: Union) -> Union {
        let taken = Interval::choose(condition.hull(), Interval::ONE, Interval::ZERO);
        let branches = [(1.0, &then), (0.0, &otherwise)].into_iter().filter(|branch| taken.contains(branch.0));
        branches.flat_map(|branch| branch.1.parts()).copied().collect()
    }

    fn lookup(table: &[f64], index: Union) -> Union {
        index.parts().iter().flat_map(|part| &table[part.positions(table)]).map(|&x| Interval::around(x)).collect()
    }

    fn special(op: Special, operands: [Union; 3]) -> Union {
        let [a, b, x] = operands;
        x.parts().iter().map(|&x| Interval::special(op, [a.hull(), b.hull(), x])).collect()
    }
}
