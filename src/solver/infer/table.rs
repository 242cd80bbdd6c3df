//! Tables of weights that neither underflow nor overflow. The last variable changes fastest.

use std::f64::consts::LN_2;

use smallvec::SmallVec;

/// How many doublings from 1 a plain product may stray. Past that, logs take over.
pub const MOST_REACH: u32 = 960;

/// The entry of a function where it has no value.
pub const NOWHERE: u32 = u32::MAX;

/// A number from 0 up, with an exponent of any size. Whole numbers below 2^53 are exact.
#[derive(Clone, Copy, Debug)]
pub struct Weight {
    mantissa: f64,
    twos: f64,
}

/// The exponent of a positive number that is not subnormal.
#[inline]
fn exponent(x: f64) -> i32 {
    (x.to_bits() >> 52) as i32 - 1023
}

#[inline]
pub fn two_to(power: i32) -> f64 {
    f64::from_bits(((power + 1023) as u64) << 52)
}

impl Weight {
    pub const ZERO: Weight = Weight { mantissa: 0.0, twos: 0.0 };
    pub const ONE: Weight = Weight { mantissa: 1.0, twos: 0.0 };

    #[inline]
    pub fn new(x: f64, twos: f64) -> Weight {
        let power = exponent(x);
        if x == 0.0 { Weight::ZERO } else { Weight { mantissa: x * two_to(-power), twos: twos + f64::from(power) } }
    }

    pub fn from_log(log: f64) -> Weight {
        let twos = (log / LN_2).floor();
        if log == f64::NEG_INFINITY {
            Weight::ZERO
        } else {
            Weight::new((log - twos * LN_2).clamp(0.0, LN_2).exp(), twos)
        }
    }

    pub fn is_zero(self) -> bool {
        self.mantissa == 0.0
    }

    #[inline]
    pub fn times(self, other: Weight) -> Weight {
        Weight::new(self.mantissa * other.mantissa, self.twos + other.twos)
    }

    pub fn plus(self, other: Weight) -> Weight {
        let (large, small) = if self.twos < other.twos { (other, self) } else { (self, other) };
        if large.is_zero() {
            return small;
        }
        Weight::new(large.mantissa + small.mantissa * two_to((small.twos - large.twos).max(-99.0) as i32), large.twos)
    }

    pub fn over(self, other: Weight) -> f64 {
        if self.is_zero() { 0.0 } else { self.mantissa / other.mantissa * (self.twos - other.twos).exp2() }
    }

    pub fn ln(self) -> f64 {
        (self.mantissa.log2() + self.twos) * LN_2
    }
}

/// A table's entries, up to its scale.
#[derive(Clone, Copy)]
pub enum View<'a> {
    /// With their reach: no entry but 0 is more doublings than that from 1.
    Plain(&'a [f64], u32),
    Logs(&'a [f64]),
    /// 1 where the last variable, which has this many values, is at the position listed for the others.
    Function(&'a [u32], usize),
}

impl View<'_> {
    pub fn len(self) -> usize {
        match self {
            View::Plain(values, _) | View::Logs(values) => values.len(),
            View::Function(to, range) => to.len() * range,
        }
    }

    #[inline]
    pub fn reach(self) -> u32 {
        match self {
            View::Plain(_, reach) => reach,
            View::Logs(_) => MOST_REACH + 1,
            View::Function(..) => 0,
        }
    }

    #[inline]
    pub fn allows(self, at: usize) -> bool {
        match self {
            View::Plain(values, _) => values[at] > 0.0,
            View::Logs(logs) => logs[at] > f64::NEG_INFINITY,
            View::Function(to, range) => to[at / range] as usize == at % range,
        }
    }

    #[inline]
    pub fn value(self, at: usize) -> f64 {
        match self {
            View::Plain(values, _) => values[at],
            View::Logs(logs) => logs[at].exp(),
            View::Function(..) => f64::from(self.allows(at)),
        }
    }

    #[inline]
    pub fn log(self, at: usize) -> f64 {
        match self {
            View::Logs(logs) => logs[at],
            View::Plain(values, _) if values[at] > 0.0 => values[at].ln(),
            View::Function(..) if self.allows(at) => 0.0,
            _ => f64::NEG_INFINITY,
        }
    }
}

/// How entries were brought near 1.
#[derive(Clone, Copy, Default)]
pub struct Scaling {
    /// They were divided by 2 to this whole power.
    pub twos: f64,
    /// Above `MOST_REACH`, they are logs.
    pub reach: u32,
}

impl Scaling {
    #[inline]
    pub fn view(self, values: &[f64]) -> View<'_> {
        if self.reach > MOST_REACH { View::Logs(values) } else { View::Plain(values, self.reach) }
    }

    /// Scales finite weights, and turns them to logs if they lie too far apart.
    #[inline(always)]
    pub fn of_plain(values: &mut [f64]) -> Scaling {
        // Floats from 0 up are ordered as their bits, and 0 wraps round to the top.
        let (mut least, mut most) = (u32::MAX, 0);
        for x in &*values {
            let bits = x.to_bits();
            least = least.min((bits.wrapping_sub(1) >> 32) as u32);
            most = most.max((bits >> 32) as u32);
        }
        let [low, high] = [least, most].map(|bits| (bits >> 20) as i32 - 1023);
        if least == u32::MAX {
            return Scaling::default();
        }
        if low < -1000 || high > 1000 || high - low >= MOST_REACH as i32 {
            values.iter_mut().for_each(|x| *x = x.ln());
            return Scaling::of_logs(values);
        }
        let shift = if values.len() > 256 && high.abs() < 16 && low > -400 { 0 } else { high };
        if shift != 0 {
            values.iter_mut().for_each(|x| *x *= two_to(-shift));
        }
        Scaling { twos: f64::from(shift), reach: (shift - low).max(high - shift + 1) as u32 }
    }

    /// Scales logs below infinity, and turns them to plain weights if they lie near enough.
    #[inline(never)]
    pub fn of_logs(logs: &mut [f64]) -> Scaling {
        let finite = logs.iter().filter(|x| x.is_finite());
        let (low, high) = finite.fold((f64::INFINITY, f64::NEG_INFINITY), |(low, high), &x| (low.min(x), high.max(x)));
        if low > high {
            logs.fill(0.0);
            return Scaling::default();
        }
        let (top, reach) = (Weight::from_log(high), (high - low) / LN_2 + 2.0);
        if reach > f64::from(MOST_REACH) {
            let rest = top.mantissa.ln();
            logs.iter_mut().for_each(|x| *x = *x - high + rest);
            return Scaling { twos: top.twos, reach: MOST_REACH + 1 };
        }
        logs.iter_mut().for_each(|x| *x = (*x - high).exp() * top.mantissa);
        Scaling { twos: top.twos, reach: reach as u32 }
    }
}

enum Entries {
    Dense(Box<[f64]>),
    Function(Box<[u32]>, u32),
}

pub struct Table {
    entries: Entries,
    scaling: Scaling,
    pub has_zero: bool,
}

impl Table {
    pub fn scaled(values: Vec<f64>, scaling: Scaling) -> Table {
        let has_zero = values.contains(&if scaling.reach > MOST_REACH { f64::NEG_INFINITY } else { 0.0 });
        Table { entries: Entries::Dense(values.into()), scaling, has_zero }
    }

    pub fn plain(mut values: Vec<f64>) -> Table {
        let scaling = Scaling::of_plain(&mut values);
        Table::scaled(values, scaling)
    }

    pub fn of_logs(mut logs: Vec<f64>) -> Table {
        let scaling = Scaling::of_logs(&mut logs);
        Table::scaled(logs, scaling)
    }

    pub fn allowing(allowed: impl Iterator<Item = bool>) -> Table {
        Table::scaled(allowed.map(f64::from).collect(), Scaling::default())
    }

    /// The last variable, with `range` values, as a function of the others. Small ones are spelt out.
    pub fn function(to: Vec<u32>, range: usize) -> Table {
        if range <= 8 || to.len() * range <= 512 {
            return Table::allowing(to.iter().flat_map(|&to| (0..range as u32).map(move |at| at == to)));
        }
        Table { entries: Entries::Function(to.into(), range as u32), scaling: Scaling::default(), has_zero: true }
    }

    #[inline]
    pub fn view(&self) -> View<'_> {
        match &self.entries {
            Entries::Dense(values) => self.scaling.view(values),
            Entries::Function(to, range) => View::Function(to, *range as usize),
        }
    }

    /// The power of 2 by which the view is to be multiplied.
    #[inline]
    pub fn twos(&self) -> f64 {
        self.scaling.twos
    }

    #[inline]
    pub fn weight(&self, at: usize) -> Weight {
        match self.view() {
            View::Logs(logs) => Weight::from_log(logs[at]).times(Weight::new(1.0, self.twos())),
            view => Weight::new(view.value(at), self.twos()),
        }
    }

    pub fn logs(&self) -> Vec<f64> {
        let view = self.view();
        (0..view.len()).map(|at| view.log(at) + self.twos() * LN_2).collect()
    }

    /// 1 wherever this is positive.
    pub fn flat(&self) -> Table {
        match self.view() {
            View::Function(to, range) => Table::function(to.to_vec(), range),
            view => Table::allowing((0..view.len()).map(|at| view.allows(at))),
        }
    }

    /// The table of the entries at these offsets.
    pub fn picked(&self, offsets: &[usize]) -> Table {
        let mut table = match self.view() {
            View::Logs(logs) => Table::of_logs(offsets.iter().map(|&at| logs[at]).collect()),
            view => Table::plain(offsets.iter().map(|&at| view.value(at)).collect()),
        };
        table.scaling.twos += self.twos();
        table
    }

    /// Whether some two entries differ in one axis alone, which has this size and stride.
    pub fn depends_on(&self, size: usize, stride: usize) -> bool {
        let Entries::Dense(values) = &self.entries else { return size > 1 };
        values.chunks(size * stride).any(|block| block[stride..] != block[..block.len() - stride])
    }
}

pub type Strides = SmallVec<[usize; 8]>;

/// The offset of each cell of a box, in order, where each axis has a size and a stride.
pub fn offsets(axes: impl DoubleEndedIterator<Item = (usize, usize)>) -> Vec<usize> {
    let mut offsets = vec![0];
    for (size, stride) in axes.rev() {
        let inner = offsets.len();
        offsets.reserve(inner * (size - 1));
        for step in 1..size {
            offsets.extend_from_within(..inner);
            offsets[step * inner..].iter_mut().for_each(|offset| *offset += step * stride);
        }
    }
    offsets
}

/// Steps to the next cell of a box, and returns the axis that went up. After the last cell it is at the first.
#[inline]
pub fn advance(positions: &mut [usize], size: impl Fn(usize) -> usize) -> Option<usize> {
    for axis in (0..positions.len()).rev() {
        positions[axis] += 1;
        if positions[axis] < size(axis) {
            return Some(axis);
        }
        positions[axis] = 0;
    }
    None
}
