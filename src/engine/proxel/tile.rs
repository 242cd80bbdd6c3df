//! Proxels come in tiles: those that differ only in a few consecutive ages of one clock, the stage's *axis*.
//!
//! An event treats them all alike, so a move is a short vector operation. A proxel's number is that of the
//! first in its tile, plus its lane.

pub const LANES: usize = 8;

/// A number for each proxel of a tile.
pub type Lanes = [f64; LANES];

#[inline(always)]
pub fn each_lane(mut value: impl FnMut(usize) -> f64) -> Lanes {
    let mut lanes = [0.0; LANES];
    lanes.iter_mut().enumerate().for_each(|(lane, own)| *own = value(lane));
    lanes
}

#[inline(always)]
pub fn sum(x: Lanes) -> f64 {
    ((x[0] + x[2]) + (x[4] + x[6])) + ((x[1] + x[3]) + (x[5] + x[7]))
}

/// What one edge does to a tile. Either its lanes all join in one proxel, or the axis runs on and they
/// shift by one, so that the last lands in the next tile.
#[derive(Clone, Copy)]
pub struct Move {
    /// The proxels that the first and the last lane go to.
    pub first: u32,
    pub last: u32,
    pub edge: u32,
    pub probability: Lanes,
}

impl Move {
    /// A move of one lane alone.
    pub fn single(lane: usize, to: u32, edge: u32, probability: f64) -> Move {
        Move { first: to, last: to, edge, probability: each_lane(|at| if at == lane { probability } else { 0.0 }) }
    }

    #[inline]
    pub fn target(&self, lane: usize) -> u32 {
        if self.first == self.last || lane == LANES - 1 { self.last } else { self.first + lane as u32 }
    }

    /// Adds each lane's mass to that of its target.
    #[inline(always)]
    pub fn push(&self, masses: Lanes, by_tile: &mut [Lanes]) {
        let (first, last) = (self.first as usize, self.last as usize);
        if first == last {
            by_tile[first / LANES][first % LANES] += sum(masses);
        } else {
            let tile = &mut by_tile[first / LANES];
            *tile = each_lane(|lane| tile[lane] + if lane == 0 { 0.0 } else { masses[lane - 1] });
            by_tile[last / LANES][0] += masses[LANES - 1];
        }
    }

    /// The value at each lane's target.
    #[inline(always)]
    pub fn pull(&self, by_tile: &[Lanes]) -> Lanes {
        let (tile, last) = (&by_tile[self.first as usize / LANES], self.last as usize);
        let last = by_tile[last / LANES][last % LANES];
        if self.first == self.last { [last; LANES] } else { each_lane(|lane| *tile.get(lane + 1).unwrap_or(&last)) }
    }
}

/// Some tiles, each by its first proxel, with a mass for each lane. A proxel of no mass is not alive.
#[derive(Clone, Default)]
pub struct Frame {
    pub tiles: Vec<u32>,
    pub masses: Vec<Lanes>,
}

impl Frame {
    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = (u32, &Lanes)> {
        self.tiles.iter().copied().zip(&self.masses)
    }

    /// Those that are alive, with their masses.
    pub fn proxels(&self) -> impl Iterator<Item = (u32, f64)> {
        self.iter().flat_map(|(tile, masses)| (tile..).zip(*masses)).filter(|proxel| proxel.1 > 0.0)
    }

    pub fn bytes(&self) -> usize {
        (4 + size_of::<Lanes>()) * self.masses.capacity() + 100
    }

    /// Whether no mass differs from that in `before` by more than this share of it, or than rounding.
    pub fn is_settled(&self, before: &Frame, share: f64) -> bool {
        let tolerance = share.max(16.0 * f64::EPSILON * (self.tiles.len() as f64).sqrt());
        let mut pairs = self.masses.as_flattened().iter().zip(before.masses.as_flattened());
        self.tiles == before.tiles && pairs.all(|(a, b)| (a - b).abs() <= tolerance * a)
    }
}
