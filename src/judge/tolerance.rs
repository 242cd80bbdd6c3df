//! The tolerances by which points are judged.

/// How far a method on floats may leave an unknown from the solution that it stands for, relative to its size.
/// Comparisons allow four units of rounding, so a point that leans on that allowance has its edge within this room.
pub const ROOM: f64 = 16.0 * f64::EPSILON;

/// A value that is known to fewer digits than this is worked out again in more.
pub const DIGITS: f64 = 1e-10;

/// A stretch this narrow beside its place stands for one point: a jump, a hole or a simple root.
pub const NARROW: f64 = 1e-9;

/// A range this narrow beside its place holds some ten floats, and cannot be cut to any gain.
pub const FEW_FLOATS: f64 = 2e-15;

/// A value that rounding may have moved by this share is no guide to a root or an optimum.
pub const NOISE: f64 = 1e-6;

/// An error this small beside the largest number that went into a value is ordinary rounding, even if the value is
/// smaller still. It is what some thousands of operations on floats gather.
pub const CANCELLATION: f64 = 1e-12;

/// How far a row may miss, relative to its terms, in a model that is too large to be worked out in more digits.
/// Optimisers stop at a tenth of this.
pub const RESIDUAL: f64 = 1e-9;

/// How far from a point its solution may lie, relative to the larger of its size and 1. Floats place a root of
/// order five no better.
pub const REACH: f64 = 2e-3;
