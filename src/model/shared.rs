//! The long lists of a model, which each query's copy shares with it for as long as it can.

use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use super::Cell;

/// A list that is copied when a copy first changes it.
#[derive(Clone, Debug)]
pub struct Shared<T>(Arc<Vec<T>>);

impl<T> Default for Shared<T> {
    fn default() -> Self {
        Vec::new().into()
    }
}

impl<T> From<Vec<T>> for Shared<T> {
    fn from(list: Vec<T>) -> Self {
        Shared(Arc::new(list))
    }
}

impl<T> Deref for Shared<T> {
    type Target = Vec<T>;

    #[inline]
    fn deref(&self) -> &Vec<T> {
        &self.0
    }
}

impl<T: Clone> DerefMut for Shared<T> {
    fn deref_mut(&mut self) -> &mut Vec<T> {
        Arc::make_mut(&mut self.0)
    }
}

impl<'a, T> IntoIterator for &'a Shared<T> {
    type Item = &'a T;
    type IntoIter = std::slice::Iter<'a, T>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter()
    }
}

/// The cells of every instance, end to end. A query only adds to those of the built model.
#[derive(Clone, Debug, Default)]
pub struct Slots {
    built: Shared<Cell>,
    pub added: Vec<Cell>,
}

impl Slots {
    #[inline]
    pub fn len(&self) -> usize {
        self.built.len() + self.added.len()
    }

    #[inline]
    pub fn at(&self, start: usize, count: usize) -> &[Cell] {
        match start.checked_sub(self.built.len()) {
            None => &self.built[start..start + count],
            Some(start) => &self.added[start..start + count],
        }
    }

    /// Marks the end of the build.
    pub fn seal(&mut self) {
        debug_assert!(self.built.is_empty());
        self.built = std::mem::take(&mut self.added).into();
    }
}
