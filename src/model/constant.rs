//! What a `const` can hold.

use std::sync::{Arc, OnceLock};

use super::{Keys, Kind};
use crate::base::source::Name;
use crate::expr::Table;

/// A rectangular array of constants of one kind.
#[derive(Debug)]
pub struct Grid {
    pub entries: Table,
    pub shape: Vec<usize>,
    pub kind: Kind,
    shares: OnceLock<Table>,
}

impl Grid {
    pub fn new(entries: Arc<[f64]>, shape: Vec<usize>, kind: Kind) -> Arc<Grid> {
        Arc::new(Grid { entries: Table(entries), shape, kind, shares: OnceLock::new() })
    }

    /// Each entry as a share of its row. A row that is no distribution is undefined.
    pub fn shares(&self) -> &Table {
        self.shares.get_or_init(|| {
            let rows = self.entries.0.chunks(self.shape.last().map_or(1, |&length| length.max(1)));
            let shares = rows.flat_map(|row| {
                let total = row.iter().map(|&x| if x < 0.0 { f64::NAN } else { x }).sum::<f64>();
                row.iter().map(move |x| x / total)
            });
            Table(shares.collect())
        })
    }
}

#[derive(Clone, Debug)]
pub enum Constant {
    Scalar(f64, Kind),
    Text(Name),
    Grid(Arc<Grid>),
    List(Arc<[Constant]>),
    Range(f64, f64, Kind),
    /// A list with labels, and whether it is a slice.
    Labelled(Arc<Keys>, bool, Arc<Constant>),
    Keys(Arc<Keys>),
    Tuple(Arc<[Constant]>),
    Set(Arc<[Constant]>),
    Table(Arc<[(Constant, Constant)]>),
}

impl Constant {
    /// A list, stored as a grid if it is one.
    pub fn list(items: Vec<Constant>) -> Constant {
        let layout = |item: &Constant| match item {
            Constant::Scalar(_, kind) => Some((Vec::new(), *kind)),
            Constant::Grid(grid) => Some((grid.shape.clone(), grid.kind)),
            _ => None,
        };
        let first = items.first().and_then(layout);
        let Some((mut shape, kind)) = first.clone().filter(|_| items.iter().all(|item| layout(item) == first)) else {
            return Constant::List(items.into());
        };
        shape.insert(0, items.len());
        let entries = items.iter().flat_map(|item| match item {
            Constant::Scalar(x, _) => std::slice::from_ref(x),
            Constant::Grid(grid) => &grid.entries.0,
            _ => &[],
        });
        Constant::Grid(Grid::new(entries.copied().collect(), shape, kind))
    }
}
