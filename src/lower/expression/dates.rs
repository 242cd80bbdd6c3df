//! Reads text and labels as dates. The prelude does the calendar's arithmetic.

use super::{Level, Lowerer, Val};
use crate::base::error::{Error, Result};
use crate::expr::{Id, Table};
use crate::formats::read_dates;
use crate::model::{DomainId, Kind};

/// The days from 1927 to 2173, which a sheet may save as bare numbers. A year, or 20240131, is not among them.
const SERIALS: std::ops::Range<f64> = 1e4..1e5;

impl Lowerer<'_> {
    /// A date as a count of days. A number is one already, but `date` itself takes only a likely one.
    pub(super) fn days(&mut self, value: &Val, takes_number: bool) -> Result<Val> {
        let days = match *value {
            Val::Text(ref text) => self.num(one_date(text)?),
            Val::Scalar(_, Kind::Pending) => return Ok(value.clone()),
            Val::Scalar(_, Kind::Row(_)) => {
                let (label, kind) = self.as_scalar(value, None)?;
                return self.days(&Val::Scalar(label, kind), takes_number);
            }
            Val::Scalar(label, kind @ Kind::Label(domain)) => {
                let (table, are_all_dates) = self.calendar(domain)?;
                // An input with no declared domain may be given a label that the calendar lacks.
                let family = self.cell_of(label).and_then(|cell| self.model.family_of(cell));
                if self.level(label) == Level::Input && family.is_some_and(|family| !family.has_domain) {
                    let label = self.fixed(label, "this date")?;
                    let day = table.0.get(label as usize).copied().filter(|day| !day.is_nan());
                    let day = day.map_or_else(|| one_date(&self.model.spell(label, kind)), Ok)?;
                    return Ok(Val::Scalar(self.num(day), Kind::Number));
                }
                let days = self.lookup(&table, label);
                // Each turn of a loop must then be looked at.
                self.reusable &= are_all_dates;
                if self.level(label) < Level::Unknown && self.facts[days as usize].value.is_nan() {
                    return Err(no_date(&self.model.spell(self.facts[label as usize].value, kind)));
                }
                days
            }
            Val::Scalar(days, _) if self.level(days) < Level::Unknown && SERIALS.contains(&self.now(days)) => days,
            _ if takes_number => self.as_number(value)?.0,
            _ => {
                return Err(Error::new(format!("`date` reads text, and this is {}", value.noun()))
                    .with_hint("write `date(\"2024-03-31\")` or `date(2024, 3, 31)`"));
            }
        };
        Ok(Val::Scalar(days, Kind::Number))
    }

    /// The days of two labels, if they are dates that neither a script nor a table has put in an order.
    pub(super) fn as_dates(&mut self, a: &Val, b: &Val) -> Result<Option<[Id; 2]>> {
        let mut is_unordered = false;
        for value in [a, b] {
            let is_date = match *value {
                Val::Text(ref text) => one_date(text).is_ok(),
                Val::Scalar(_, Kind::Label(domain)) if !self.model.catalogue.written.contains_key(&domain) => {
                    is_unordered |= !self.model.catalogue.is_table(domain);
                    self.calendar(domain).is_ok_and(|calendar| calendar.1)
                }
                _ => false,
            };
            if !is_date {
                return Ok(None);
            }
        }
        let mut day = |value| self.days(value, false).and_then(|day| self.as_number(&day)).map(|day| day.0);
        if is_unordered { Ok(Some([day(a)?, day(b)?])) } else { Ok(None) }
    }

    /// The day of each label of a domain, by its number, and whether all of them are dates.
    fn calendar(&mut self, domain: DomainId) -> Result<(Table, bool)> {
        if let Some(known) = self.model.calendars.get(&domain) {
            return Ok(known.clone());
        }
        let labels: Vec<usize> = self.model.domain_at(domain).values().map(|label| label as usize).collect();
        let texts: Vec<&str> = labels.iter().map(|&label| &*self.model.labels.names[label]).collect();
        let days = read_dates(&texts)?;
        let mut table = vec![f64::NAN; labels.iter().max().map_or(0, |last| last + 1)];
        labels.iter().zip(&days).for_each(|(&label, &day)| table[label] = day);
        let calendar = (Table(table.into()), days.iter().all(|day| !day.is_nan()));
        self.model.calendars.insert(domain, calendar.clone());
        Ok(calendar)
    }
}

fn one_date(text: &str) -> Result<f64> {
    Some(read_dates(&[text])?[0]).filter(|day| !day.is_nan()).ok_or_else(|| no_date(text))
}

fn no_date(text: &str) -> Error {
    Error::new(format!("\"{text}\" is not a date")).with_hint("write one as in \"2024-03-31\"")
}
