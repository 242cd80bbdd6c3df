//! What lowering knows about labels and tables. No engine reads it.
//!
//! A label's value is its number among all labels, and has the kind [`Kind::Label`]. An axis is a domain of
//! labels, and an index along it is a place in that domain, with the kind [`Kind::Row`].

use std::sync::{Arc, OnceLock};

use rustc_hash::{FxHashMap, FxHashSet};

use super::{Cell, Domain, DomainId, Keys, Kind, Model};
use crate::base::error::{Error, Result};
use crate::base::phrase;
use crate::base::source::Name;
use crate::expr::Table;

/// A domain with no more labels than this is searched in turn.
const MOST_SEARCHED: usize = 16;

/// A table that `as` has named, read as a grid.
#[derive(Debug)]
pub struct NamedTable {
    /// The columns that are not keys, as an axis.
    pub columns: Arc<Keys>,
    /// The name of each one's family.
    pub families: Vec<Name>,
    /// The columns of totals, which are not among them.
    pub totals: Vec<Name>,
    /// The index of each of the grid's cells, once they are wanted.
    pub keys: OnceLock<Arc<Keys>>,
}

/// A column's values, once they have gone into the model's structure.
#[derive(Debug)]
pub struct Groups {
    /// The distinct values, in the order in which they come.
    pub values: Arc<Keys>,
    /// For each of those, the rows that have it.
    pub rows: Vec<Vec<i64>>,
    /// Whether no cell is empty.
    pub is_full: bool,
}

/// A column's entry in each row of totals, after that row's labels.
pub type Totals = Arc<[(Vec<Name>, f64)]>;

#[derive(Clone, Debug, Default)]
pub struct Catalogue {
    /// The axes of tables, in the order in which they were read.
    pub tables: Vec<DomainId>,
    /// The families that `var` declares, or that are columns of an imported programme, and whether they are such.
    pub variables: Vec<(usize, bool)>,
    /// The labels that occur in tables are numbered first. This is how many they are.
    pub data_labels: usize,
    /// The domains whose order a script gave, and whether it declared a variable over them.
    pub written: FxHashMap<DomainId, bool>,
    /// By the column's name.
    pub totals: FxHashMap<Name, Totals>,
    /// For each input that holds a label, the keys among which that label must be.
    pub indexing: FxHashMap<Cell, Vec<Arc<Keys>>>,
    /// The cells that the query sweeps.
    pub swept: Vec<Cell>,
    pub groups: FxHashMap<usize, Option<Arc<Groups>>>,
    pub(super) keys: FxHashMap<(usize, Option<usize>), Arc<Keys>>,
    places: FxHashMap<DomainId, Table>,
    offsets: FxHashMap<[DomainId; 2], Option<i64>>,
    numerals: FxHashMap<DomainId, bool>,
    homes: FxHashMap<DomainId, Option<DomainId>>,
}

impl Catalogue {
    /// For when elements have gone.
    pub fn forget_keys(&mut self) {
        self.keys.clear();
        self.groups.clear();
    }

    pub fn is_table(&self, domain: DomainId) -> bool {
        self.tables.contains(&domain)
    }
}

impl Model {
    /// The domain of these labels, in the order in which they first come.
    pub(crate) fn label_domain(&mut self, labels: impl IntoIterator<Item = f64>) -> DomainId {
        let mut seen = FxHashSet::default();
        self.add_domain(Domain::Labels(labels.into_iter().filter(|&label| seen.insert(label as usize)).collect()))
    }

    pub(crate) fn named_labels<'a>(&mut self, names: impl IntoIterator<Item = &'a Name>) -> DomainId {
        let labels: Vec<f64> = names.into_iter().map(|name| self.labels.add(name) as f64).collect();
        self.label_domain(labels)
    }

    /// Records that a script gave a domain's labels their order.
    pub(crate) fn mark_written(&mut self, domain: DomainId, is_declared: bool) {
        if let Domain::Labels(_) = self.domain_at(domain) {
            *self.catalogue.written.entry(domain).or_default() |= is_declared;
        }
    }

    pub(crate) fn is_data_label(&self, label: f64) -> bool {
        label < self.catalogue.data_labels as f64
    }

    /// The label at a place of a domain, counted from 1.
    pub(crate) fn label_at(&self, domain: DomainId, place: i64) -> Option<f64> {
        let domain = self.domain_at(domain);
        (1..=domain.size()? as i64).contains(&place).then(|| domain.at(place as usize - 1))
    }

    /// By label, its place in the domain.
    pub(crate) fn places(&mut self, domain: DomainId) -> Table {
        let labels = &self.domains[domain as usize];
        let table = self.catalogue.places.entry(domain).or_insert_with(|| {
            let mut places = vec![f64::NAN; labels.hull().1 as usize + 1];
            labels.values().zip(1..).for_each(|(label, place)| places[label as usize] = f64::from(place));
            Table(places.into())
        });
        table.clone()
    }

    pub(crate) fn place_of(&mut self, domain: DomainId, label: f64) -> Option<i64> {
        let labels = self.domain_at(domain);
        if labels.size()? <= MOST_SEARCHED {
            return labels.position(label).map(|position| position as i64 + 1);
        }
        let place = *self.places(domain).0.get(label as usize)?;
        (!place.is_nan() && !label.is_nan()).then_some(place as i64)
    }

    /// The place on one axis that stands for the same label or number as a place on another.
    pub(crate) fn moved(&mut self, place: i64, from: Kind, to: Kind) -> Option<i64> {
        match (from, to) {
            _ if from == to => Some(place),
            (Kind::Row(from), Kind::Row(to)) => self.place_of(to, self.label_at(from, place)?),
            (Kind::Label(_), Kind::Row(to)) => self.place_of(to, place as f64),
            (Kind::Label(_) | Kind::Row(_), _) => None,
            (_, Kind::Row(to)) => self.place_of(to, self.labels.find(&place.to_string())? as f64),
            _ => Some(place),
        }
    }

    /// Like `moved`, and a place past the end of its axis goes on along another that continues it.
    pub(crate) fn continued(&mut self, place: i64, from: Kind, to: Kind) -> Option<i64> {
        let offset = if let (Kind::Row(from), Kind::Row(to)) = (from, to) { self.offset(from, to) } else { None };
        offset.map(|offset| place + offset).or_else(|| self.moved(place, from, to))
    }

    /// What to add to a place on one axis to get that on another, if the two overlap as stretches of one sequence.
    pub(crate) fn offset(&mut self, from: DomainId, to: DomainId) -> Option<i64> {
        if let Some(&known) = self.catalogue.offsets.get(&[from, to]) {
            return known;
        }
        let mut first_of = |a, b| self.moved(1, Kind::Row(a), Kind::Row(b)).map(|place| place - 1);
        let offset = first_of(from, to).or_else(|| first_of(to, from).map(|offset| -offset));
        let count = self.domain_at(from).size().unwrap_or(0) as i64;
        let offset = offset.filter(|offset| {
            (1..=count).all(|place| {
                let expected = self.label_at(to, place + offset).map(|_| place + offset);
                self.moved(place, Kind::Row(from), Kind::Row(to)) == expected
            })
        });
        self.catalogue.offsets.insert([from, to], offset);
        offset
    }

    /// The first table that has a row for each of these labels.
    pub(crate) fn table_with(&self, labels: &[f64]) -> Option<DomainId> {
        let has_all = |&table: &DomainId| labels.iter().all(|&label| self.domain_at(table).contains(label));
        self.catalogue.tables.iter().copied().find(has_all)
    }

    /// The table whose rows a domain's labels are.
    pub(crate) fn home_of(&mut self, domain: DomainId) -> Option<DomainId> {
        if self.catalogue.is_table(domain) || self.catalogue.tables.is_empty() {
            return self.catalogue.is_table(domain).then_some(domain);
        }
        if let Some(&known) = self.catalogue.homes.get(&domain) {
            return known;
        }
        let home = self.table_with(&self.domain_at(domain).values().collect::<Vec<_>>());
        self.catalogue.homes.insert(domain, home);
        home
    }

    /// Whether some labels are spelt as whole numbers, so that a number cannot mean a place among them.
    pub(crate) fn has_numerals(&mut self, domain: DomainId) -> bool {
        let (labels, names) = (&self.domains[domain as usize], &self.labels.names);
        let is_numeral = |label: f64| names[label as usize].parse::<i64>().is_ok();
        *self.catalogue.numerals.entry(domain).or_insert_with(|| labels.values().any(is_numeral))
    }

    /// The error for a label that an axis lacks. `name` is the family whose axis it is.
    pub(crate) fn no_label(&self, name: Option<&str>, label: &str, axis: DomainId) -> Error {
        let domain = self.domain_at(axis);
        let labels: Vec<String> = domain.values().map(|label| self.spell(label, domain.kind(axis))).collect();
        let hint = phrase::did_you_mean(label, labels.iter().map(String::as_str));
        let hint = hint.unwrap_or(format!("its labels are {}", self.domain_text(axis)));
        let owner = name.map_or("the table".into(), |name| format!("`{name}`"));
        Error::new(format!("{owner} has no label \"{label}\"")).with_hint(hint)
    }

    /// Checks that the families which a cell indexes have an element for a label that it is to hold.
    pub(crate) fn check_indexing(&mut self, cell: Cell, label: f64, only_data: bool) -> Result<()> {
        let all = self.catalogue.indexing.get(&cell).cloned().unwrap_or_default();
        all.iter().filter(|keys| keys.is_data || !only_data).try_for_each(|keys| self.check_label(keys, label))
    }

    pub(crate) fn check_label(&mut self, keys: &Keys, label: f64) -> Result<()> {
        match keys.kinds[0] {
            Kind::Row(axis) if self.place_of(axis, label).and_then(|place| keys.position(&[place])).is_none() => {
                Err(self.not_among(keys, &self.spell(label, Kind::Label(axis))))
            }
            _ => Ok(()),
        }
    }

    /// Like `no_label`, where the family may have only some of the labels of its axis.
    pub(crate) fn not_among(&mut self, keys: &Keys, label: &str) -> Error {
        let own = self.keys_domain(keys);
        self.no_label(keys.name.as_deref(), label, own)
    }

    /// The domain of the labels or numbers on the first axis.
    pub(crate) fn keys_domain(&mut self, keys: &Keys) -> DomainId {
        match (keys.kinds[0], keys.start()) {
            (Kind::Row(axis), Some(1)) if self.domain_at(axis).size() == Some(keys.len()) => axis,
            (Kind::Row(axis), _) => {
                let labels: Vec<f64> = keys.iter().filter_map(|key| self.label_at(axis, key[0])).collect();
                self.label_domain(labels)
            }
            (_, Some(lo)) => {
                self.add_domain(Domain::Integers { lo: lo as f64, hi: lo as f64 + keys.len() as f64 - 1.0 })
            }
            _ => self.add_domain(Domain::Numbers(keys.iter().map(|key| key[0] as f64).collect())),
        }
    }
}
