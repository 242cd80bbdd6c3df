//! What `by` asks for: a row for each index, and a column for each family.

use rustc_hash::{FxHashMap, FxHashSet};

use crate::base::Value;
use crate::base::source::Name;

#[derive(Clone, Debug, Default)]
pub struct Pivot {
    /// The names of the index columns.
    pub names: Vec<Name>,
    /// By the name of an item or an instrument. The others are single values.
    pub elements: FxHashMap<String, Element>,
    /// The elements that are also items of their own, as in `x, x[3]`.
    pub singles: FxHashSet<String>,
}

#[derive(Clone, Debug)]
pub struct Element {
    /// The name of its column.
    pub family: Name,
    /// Its entry in each index column. It is null in those along which the element repeats.
    pub index: Vec<Value>,
}
