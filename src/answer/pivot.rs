//! Gives an answer a row for each index and a column for each family, as `by` asks.

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::{Answer, Layout};
use crate::base::budget::{Budget, Stop};
use crate::base::{Value, Verb};
use crate::model::Question;
use crate::model::pivot::{Element, Pivot};

/// An index, as the place of its entry in each index column. Along `None` an element repeats.
type Key = SmallVec<[Option<usize>; 2]>;

/// An item, and what follows its name in the name of a column, as `.lo` does.
type Figure = (String, String);

/// A column of the wide table, and the element that it holds unless it is a single value.
type Member<'a> = (usize, Option<&'a Element>);

/// One column of the result.
struct Column {
    name: String,
    /// Which index columns tell its elements apart.
    shape: Vec<bool>,
    /// Each element's column in the wide table.
    places: FxHashMap<Key, usize>,
}

/// The entries of an index column, numbered as they were met.
#[derive(Default)]
struct Axis {
    entries: Vec<Value>,
    places: FxHashMap<String, usize>,
}

impl Axis {
    fn place(&mut self, entry: &Value) -> Option<usize> {
        let add = || (self.entries.len(), self.entries.push(entry.clone())).0;
        (*entry != Value::Null).then(|| *self.places.entry(entry.exactly()).or_insert_with(add))
    }

    /// Numbers go by size, then labels as they came, and no entry last.
    fn order(&self, place: Option<usize>) -> (u8, i64) {
        match place.map(|place| (place, &self.entries[place])) {
            Some((_, Value::Integer(number))) => (0, *number),
            Some((place, _)) => (1, place as i64),
            None => (2, 0),
        }
    }
}

impl Column {
    fn key(&self, row: &Key) -> Key {
        row.iter().zip(&self.shape).map(|(place, &counts)| place.filter(|_| counts)).collect()
    }
}

impl Answer {
    pub(super) fn pivoted(mut self, question: &Question, pivot: &Pivot, budget: &Budget) -> Result<Answer, Stop> {
        let (lead, has_states) = (self.swept, question.verb == Verb::Marginal);
        let figures = match question.verb {
            Verb::Prob | Verb::Mean | Verb::Marginal | Verb::Summary | Verb::Bounds => self.widen(question),
            _ => self.columns[lead..].iter().map(|name| figure(name, pivot)).collect(),
        };
        let (axes, columns, keys) = arrange(&figures, lead, pivot);
        let width = lead + axes.len() + columns.len() + 1;
        budget.afford((self.rows.len() * keys.len() * width * size_of::<Value>()) as f64)?;
        let counter = counter(question);
        let (mut rows, mut counts) = (Vec::new(), FxHashMap::default());
        // The states of a marginal stay together under their index.
        for wide in self.rows.chunk_by(|a, b| has_states && a[..lead] == b[..lead]) {
            let count = counts.entry(wide[0][..lead].iter().map(Value::exactly).collect::<Vec<_>>()).or_insert(0);
            *count += 1;
            for (key, wide) in keys.iter().flat_map(|key| wide.iter().map(move |wide| (key, wide))) {
                budget.tick(rows.len())?;
                let entry =
                    |(axis, place): (&Axis, &Option<usize>)| place.map_or(Value::Null, |at| axis.entries[at].clone());
                let cell =
                    |column: &Column| column.places.get(&column.key(key)).map_or(Value::Null, |&at| wide[at].clone());
                let mut row = wide[..lead].to_vec();
                row.extend(axes.iter().zip(key).map(entry).chain(columns.iter().map(cell)));
                if !has_states || row[lead + axes.len() + 1..].iter().any(|cell| *cell != Value::Null) {
                    row.extend(counter.map(|_| Value::Integer(*count)));
                    rows.push(row);
                }
            }
        }
        self.columns.truncate(lead);
        self.columns.extend(pivot.names.iter().map(ToString::to_string));
        self.columns.extend(columns.into_iter().map(|column| column.name).chain(counter.map(str::to_owned)));
        (self.rows, self.swept, self.layout) = (rows, lead + axes.len(), Layout::Table);
        self.part_namesakes();
        Ok(self)
    }

    /// Turns a row for each statistic into a column for each, with a row for each time and state.
    fn widen(&mut self, question: &Question) -> Vec<Figure> {
        let (lead, states) = (self.swept, usize::from(question.verb == Verb::Marginal));
        let ending = |word: &String| if word == "value" { String::new() } else { format!(".{word}") };
        let endings: Vec<String> = self.columns[lead + 1 + states..].iter().map(ending).collect();
        let mut figures = vec![("state".to_owned(), String::new()); states];
        let mut starts = FxHashMap::default();
        for item in &question.outputs {
            starts.insert(&*item.name, lead + figures.len());
            figures.extend(endings.iter().map(|ending| (item.name.clone(), ending.clone())));
        }
        let mut places = FxHashMap::default();
        for mut row in std::mem::take(&mut self.rows) {
            let own = row.split_off(lead + 1 + states);
            let Value::Text(name) = row.remove(lead) else { continue };
            let place = *places.entry(row.iter().map(Value::exactly).collect::<Vec<_>>()).or_insert(self.rows.len());
            if place == self.rows.len() {
                row.resize(lead + figures.len(), Value::Null);
                self.rows.push(row);
            }
            self.rows[place][starts[&*name]..][..own.len()].clone_from_slice(&own);
        }
        figures
    }

    /// A column with the name of an earlier one goes if it says the same, and is renamed if not.
    fn part_namesakes(&mut self) {
        let mut first: FxHashMap<String, usize> = FxHashMap::default();
        let mut at = 0;
        while at < self.columns.len() {
            match *first.entry(self.columns[at].clone()).or_insert(at) {
                own if own == at => at += 1,
                own if self.rows.iter().all(|row| row[at] == row[own] || row[at] == Value::Null) => {
                    self.columns.remove(at);
                    self.rows.iter_mut().for_each(|row| drop(row.remove(at)));
                }
                _ => self.columns[at] += "'",
            }
        }
    }
}

/// The name of the column that tells several draws or solutions apart.
fn counter(question: &Question) -> Option<&'static str> {
    match question.verb {
        Verb::Sample => (question.count.unwrap_or(1) > 1).then_some("draw"),
        _ => (question.all || question.top.unwrap_or(1) > 1).then_some("solution"),
    }
}

fn figure(column: &str, pivot: &Pivot) -> Figure {
    let item = [".lo", ".hi", ".se"].into_iter().find_map(|ending| column.strip_suffix(ending));
    let item = item.filter(|item| pivot.elements.contains_key(*item)).unwrap_or(column);
    (item.to_owned(), column[item.len()..].to_owned())
}

/// The index columns, the other columns, and the index of each row.
fn arrange<'a>(figures: &'a [Figure], lead: usize, pivot: &'a Pivot) -> (Vec<Axis>, Vec<Column>, Vec<Key>) {
    let mut gathered: Vec<(Column, Vec<Member>)> = Vec::new();
    let mut numbers = FxHashMap::default();
    let roles = |(place, figure): (usize, &'a Figure)| {
        let element = pivot.elements.get(&figure.0);
        let is_single = element.is_none() || pivot.singles.contains(&figure.0);
        element.map(Some).into_iter().chain(is_single.then_some(None)).map(move |element| (place, figure, element))
    };
    for (place, (item, ending), element) in (lead..).zip(figures).flat_map(roles) {
        let name = format!("{}{ending}", element.map_or(&item[..], |element| &element.family));
        let counts = |at: usize| element.is_some_and(|element| element.index[at] != Value::Null);
        let shape: Vec<bool> = (0..pivot.names.len()).map(counts).collect();
        let number = *numbers.entry((name.clone(), shape.clone())).or_insert(gathered.len());
        if number == gathered.len() {
            gathered.push((Column { name, shape, places: FxHashMap::default() }, Vec::new()));
        }
        gathered[number].1.push((place, element));
    }
    // The fullest column sets the order of the labels.
    let mut order: Vec<usize> = (0..gathered.len()).collect();
    let rank = |column: &Column| column.shape.iter().filter(|&&counts| counts).count();
    order.sort_by_key(|&at| std::cmp::Reverse((rank(&gathered[at].0), gathered[at].1.len())));
    let mut axes: Vec<Axis> = pivot.names.iter().map(|_| Axis::default()).collect();
    let mut keys: Vec<Key> = Vec::new();
    for at in order {
        let (column, elements) = &mut gathered[at];
        let mut covered: rustc_hash::FxHashSet<Key> = keys.iter().map(|key| column.key(key)).collect();
        for &(place, element) in &*elements {
            let entry = |(at, axis): (usize, &mut Axis)| axis.place(&element?.index[at]);
            let key: Key = axes.iter_mut().enumerate().map(entry).collect();
            keys.extend(covered.insert(key.clone()).then(|| key.clone()));
            column.places.insert(key, place);
        }
    }
    keys.sort_by_cached_key(|key| axes.iter().zip(key).map(|(axis, &place)| axis.order(place)).collect::<Vec<_>>());
    (axes, gathered.into_iter().map(|own| own.0).collect(), keys)
}
