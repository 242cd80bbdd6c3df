//! Markings packed into words, and the table that numbers them.

use super::Marking;
use crate::expr::Bits;
use crate::model::{Cell, Domain};

/// Where a cell is kept in a row: as its position in a finite domain, or else as a float in a word of its own.
#[derive(Clone, Copy)]
pub struct Field<'a> {
    pub cell: Cell,
    word: usize,
    shift: u32,
    mask: u64,
    code: Code<'a>,
}

#[derive(Clone, Copy)]
enum Code<'a> {
    /// The least value, and how many there are.
    Range(f64, u64),
    Listed(&'a Domain),
    Float,
}

impl<'a> Field<'a> {
    /// A cell with no domain may hold any float. The fields come with the number of words in a row.
    pub fn lay_out(cells: impl Iterator<Item = (Cell, Option<&'a Domain>)>) -> (Vec<Field<'a>>, usize) {
        let (mut fields, mut word, mut shift) = (Vec::new(), 0, 0);
        for (cell, domain) in cells {
            let (code, bits) = match domain.and_then(|domain| Some((domain, domain.size()? as u64))) {
                None => (Code::Float, 64),
                Some((domain, size)) => {
                    let is_range = matches!(domain, Domain::Bool | Domain::Integers { .. });
                    let code = if is_range { Code::Range(domain.at(0), size) } else { Code::Listed(domain) };
                    (code, size.max(2).next_power_of_two().ilog2())
                }
            };
            if shift + bits > 64 {
                (word, shift) = (word + 1, 0);
            }
            fields.push(Field { cell, word, shift, mask: u64::MAX >> (64 - bits), code });
            shift += bits;
        }
        (fields, word + 1)
    }

    #[inline]
    pub fn read(&self, row: &[u64]) -> f64 {
        let bits = row[self.word] >> self.shift & self.mask;
        match self.code {
            Code::Range(least, _) => least + bits as i64 as f64,
            Code::Listed(domain) => domain.at(bits as usize),
            Code::Float => f64::from_bits(bits),
        }
    }

    /// `x` must be a member of the domain.
    #[inline]
    pub fn write(&self, row: &mut [u64], x: f64) {
        let bits = match self.code {
            Code::Range(least, _) => (x - least) as i64 as u64,
            Code::Listed(domain) => domain.position(x).unwrap_or(0) as u64,
            Code::Float => Bits::new(x).get().to_bits(),
        };
        row[self.word] = row[self.word] & !(self.mask << self.shift) | bits << self.shift;
    }

    /// A quick test that most members of a range pass, and nothing else does.
    #[inline]
    pub fn plainly_holds(&self, x: f64) -> bool {
        matches!(self.code, Code::Range(least, size) if x == x as i64 as f64 && ((x - least) as i64 as u64) < size)
    }
}

/// Rows of one length, numbered in the order in which they were added.
pub struct Rows {
    pub width: usize,
    words: Vec<u64>,
    /// Open addressing. A slot has half of a row's hash and its number plus 1, or is 0.
    slots: Vec<(u32, u32)>,
    count: usize,
}

impl Rows {
    pub fn new(width: usize) -> Rows {
        Rows { width, words: Vec::new(), slots: vec![(0, 0); 16], count: 0 }
    }

    pub fn len(&self) -> usize {
        self.count
    }

    pub fn bytes(&self) -> f64 {
        8.0 * (self.words.capacity() + self.slots.len()) as f64
    }

    #[inline]
    pub fn row(&self, number: Marking) -> &[u64] {
        &self.words[number as usize * self.width..][..self.width]
    }

    #[inline]
    pub fn find(&self, row: &[u64]) -> Option<Marking> {
        self.slots[self.slot(row, hash(row))].1.checked_sub(1)
    }

    /// Adds the row if it is new.
    #[inline]
    pub fn number(&mut self, row: &[u64]) -> Marking {
        let hash = hash(row);
        let at = self.slot(row, hash);
        if let Some(known) = self.slots[at].1.checked_sub(1) {
            return known;
        }
        self.words.extend_from_slice(row);
        self.count += 1;
        self.slots[at] = (hash, self.count as u32);
        if 2 * self.count > self.slots.len() {
            self.grow();
        }
        self.count as Marking - 1
    }

    /// The slot that has the row, or else the empty one where it belongs.
    #[inline]
    fn slot(&self, row: &[u64], hash: u32) -> usize {
        let mask = self.slots.len() - 1;
        let mut at = hash as usize & mask;
        loop {
            let (own, number) = self.slots[at];
            if number == 0 || (own == hash && self.row(number - 1).iter().zip(row).all(|(a, b)| a == b)) {
                return at;
            }
            at = (at + 1) & mask;
        }
    }

    fn grow(&mut self) {
        let mask = 2 * self.slots.len() - 1;
        for slot in std::mem::replace(&mut self.slots, vec![(0, 0); mask + 1]).into_iter().filter(|slot| slot.1 > 0) {
            let mut at = slot.0 as usize & mask;
            while self.slots[at].1 > 0 {
                at = (at + 1) & mask;
            }
            self.slots[at] = slot;
        }
    }
}

#[inline]
fn hash(row: &[u64]) -> u32 {
    let mixed = |x: u64| (x ^ x >> 32).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    (mixed(row.iter().fold(0, |hash, word| mixed(hash ^ word))) >> 32) as u32
}
