//! Exactly uniform draws of a rising sequence between rising caps.
//!
//! The sorted caps cut the y axis into bands, and m points in a band of width w have the volume w^m / m!.
//! Set-up sums, band by band, the volume of the ways to put the first c points at or below that band.
//! A draw picks those counts from the top band down, and sorts uniform numbers within each band.
//!
//! Volumes underflow by 1,000 points, and rescaling them loses the counts that matter later, so they
//! are kept as logarithms. They are log-concave in c, so each sum needs only the terms near its largest.

use std::ops::RangeInclusive;

use rand::Rng;

use crate::base::budget::{Budget, Stop};
use crate::engine::monotone::caps::Caps;
use crate::numeric::random::{Stream, uniform};

/// A term this far below the largest adds nothing to a sum.
const NEGLIGIBLE: f64 = 1e-18;
/// A band that holds fewer points than this is settled by looking in a table.
const FEW: usize = 4;
/// Beyond this many volumes, such a table would take longer to make than it saves.
const MOST_SHORTCUTS: usize = 4_000_000;
const TWO_TO_32: f64 = 4_294_967_296.0;

/// The counts of points that may lie at or below some cut.
#[derive(Clone, Copy, Debug, Default)]
struct Counts {
    least: usize,
    most: usize,
    /// Where the volume of the least is kept.
    start: usize,
}

impl Counts {
    #[inline]
    fn place(self, count: usize) -> usize {
        self.start + count - self.least
    }

    fn all(self) -> RangeInclusive<usize> {
        self.least..=self.most
    }
}

#[derive(Clone, Copy, Debug)]
struct Band {
    floor: f64,
    width: f64,
    log_width: f64,
    below: Counts,
    within: Counts,
}

#[derive(Debug)]
pub struct Volumes {
    /// The points whose caps differ. The others have only one value, and take no volume.
    free: Vec<usize>,
    bands: Vec<Band>,
    log_volumes: Vec<f64>,
    log_factorials: Vec<f64>,
    /// Beside each volume: the chance that its band holds at most 0, 1, 2 and 3 points, in units of 2^-32.
    shortcuts: Vec<[u32; FEW]>,
}

impl Volumes {
    pub fn new(caps: &Caps, budget: &Budget) -> Result<Volumes, Stop> {
        let free: Vec<usize> = (0..caps.lo.len()).filter(|&at| caps.lo[at] < caps.hi[at]).collect();
        let bands = bands(&free, caps);
        let size = bands.last().map_or(0, |band| band.within.place(band.within.most)) + 1;
        let has_shortcuts = size <= MOST_SHORTCUTS;
        budget.afford(size as f64 * if has_shortcuts { 24.0 } else { 8.0 } + 200.0 * free.len() as f64)?;
        let log_factorials = (0..=free.len()).map(|count| pxfm::f_lgamma(count as f64 + 1.0)).collect();
        let (mut log_volumes, shortcuts) = (Vec::with_capacity(size), vec![[0; FEW]]);
        log_volumes.push(0.0);
        let mut volumes = Volumes { free, bands: Vec::new(), log_volumes, log_factorials, shortcuts };
        for band in &bands {
            budget.check()?;
            volumes.add(band, budget)?;
            if has_shortcuts {
                let shortcuts: Vec<_> = band.within.all().map(|count| volumes.shortcut(band, count)).collect();
                volumes.shortcuts.extend(shortcuts);
            }
        }
        Ok(Volumes { bands, ..volumes })
    }

    /// The log of the volume with `count` points at or below a band, of which `below` are below it.
    #[inline]
    fn term(&self, band: &Band, count: usize, below: usize) -> f64 {
        let inside = count - below;
        self.log_volumes[band.below.place(below)] + inside as f64 * band.log_width - self.log_factorials[inside]
    }

    fn chance(&self, band: &Band, count: usize, below: usize) -> f64 {
        (self.term(band, count, below) - self.log_volumes[band.within.place(count)]).exp()
    }

    fn add(&mut self, band: &Band, budget: &Budget) -> Result<(), Stop> {
        let Counts { least, most, start } = band.below;
        // Moving one more point into the band multiplies a term by its gain, over the points then inside.
        let before = &self.log_volumes[start..=start + most - least];
        let gains: Vec<f64> = before.windows(2).map(|pair| (pair[0] - pair[1] + band.log_width).exp()).collect();
        let fall = |count: usize, below: usize| gains[below - least] / (count - below) as f64;
        let mut peak = least;
        for count in band.within.all() {
            budget.tick(count)?;
            let top = most.min(count);
            while peak < top && fall(count, peak) < 1.0 {
                peak += 1;
            }
            let fewer = tail((least..peak).rev().map(|below| fall(count, below)));
            let more = tail((peak..top).map(|below| (count - below) as f64 / gains[below - least]));
            self.log_volumes.push(self.term(band, count, peak) + (1.0 + fewer + more).ln());
        }
        Ok(())
    }

    fn shortcut(&self, band: &Band, count: usize) -> [u32; FEW] {
        let mut total = 0.0;
        std::array::from_fn(|inside| {
            if count <= band.below.least + inside {
                return u32::MAX;
            }
            if count - inside <= band.below.most {
                total += self.chance(band, count, count - inside);
            }
            (total * TWO_TO_32) as u32
        })
    }

    /// How many of `count` points lie below a band, by inversion.
    fn pick(&self, band: &Band, count: usize, bits: u64) -> usize {
        let (mut left, mut picked) = ((bits >> 11) as f64 / (1u64 << 53) as f64, band.below.least);
        for below in (band.below.least..=band.below.most.min(count)).rev() {
            let chance = self.chance(band, count, below);
            if chance > 0.0 {
                (left, picked) = (left - chance, below);
            }
            if left < 0.0 {
                break;
            }
        }
        picked
    }

    pub fn draw(&self, caps: &Caps, values: &mut [f64], scratch: &mut Vec<f64>, stream: &mut Stream) {
        let mut count = self.free.len();
        scratch.resize(2 * (count + FEW), 0.0);
        // The floor and the width of each point's band, after some padding.
        let homes = scratch.as_chunks_mut::<2>().0;
        for band in self.bands.iter().rev() {
            let bits = stream.next_u64();
            if let Some(limits) = self.shortcuts.get(band.within.place(count)) {
                let high = (bits >> 32) as u32;
                let (mut inside, mut is_tie) = (0, false);
                for &limit in limits {
                    (inside, is_tie) = (inside + usize::from(limit < high), is_tie | (limit == high));
                }
                // A tie needs the low bits.
                if inside < FEW && !is_tie {
                    // Writing too many spares a branch. Lower bands write over the rest.
                    homes[count..count + FEW].copy_from_slice(&[[band.floor, band.width]; FEW]);
                    count -= inside;
                    continue;
                }
            }
            let below = self.pick(band, count, bits);
            let own = &mut homes[below + FEW..count + FEW];
            own.fill([band.floor, band.width]);
            if own.len() > 4 * FEW {
                own.iter_mut().for_each(|home| *home = [band.floor + band.width * uniform(stream), 0.0]);
                own.sort_unstable_by(|a, b| a[0].total_cmp(&b[0]));
            }
            count = below;
        }
        let homes = &mut homes[FEW..];
        for at in 0..homes.len() {
            let (y, mut place) = (homes[at][0] + homes[at][1] * uniform(stream), at);
            while place > 0 && homes[place - 1][0] > y {
                homes[place][0] = homes[place - 1][0];
                place -= 1;
            }
            homes[place][0] = y;
        }
        values.copy_from_slice(&caps.hi);
        for (&at, home) in self.free.iter().zip(homes) {
            values[at] = if home[0] < values[at] { home[0] } else { values[at] };
        }
    }
}

/// The sum of the running products of some falling ratios.
#[inline]
fn tail(ratios: impl Iterator<Item = f64>) -> f64 {
    let (mut term, mut sum) = (1.0, 0.0);
    for ratio in ratios {
        term *= ratio;
        sum += term;
        if term < NEGLIGIBLE {
            break;
        }
    }
    sum
}

/// The bands in which some point may lie, from the bottom up.
fn bands(free: &[usize], caps: &Caps) -> Vec<Band> {
    let mut cuts: Vec<f64> = free.iter().flat_map(|&at| [caps.lo[at], caps.hi[at]]).collect();
    cuts.sort_by(f64::total_cmp);
    cuts.dedup();
    let (mut bands, mut below) = (Vec::new(), Counts::default());
    for pair in cuts.windows(2) {
        let least = free.partition_point(|&at| caps.hi[at] <= pair[1]);
        let most = free.partition_point(|&at| caps.lo[at] <= pair[0]);
        if most > below.least {
            let (width, within) = (pair[1] - pair[0], Counts { least, most, start: below.place(below.most) + 1 });
            bands.push(Band { floor: pair[0], width, log_width: width.ln(), below, within });
            below = within;
        }
    }
    bands
}
