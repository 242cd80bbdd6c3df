//! What `by` asks for: a row for each index, and a column for each family.

use rustc_hash::FxHashMap;

use crate::base::Value;
use crate::base::source::Name;

#[derive(Clone, Debug, Default)]
pub struct Pivot {
    /// The names of the index columns.
    pub names: Vec<Name>,
    /// By the name of an item or an instrument. The others are single values.
    pub elements: FxHashMap<String, Element>,
}

#[derive(Clone, Debug)]
pub struct Element {
    /// The name of its column.
    pub family: Name,
    /// Its entry in each index column. It is null in those along which the element repeats.
    pub index: Vec<Value>,
}
