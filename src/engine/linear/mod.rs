//! Linear and whole-number programmes.
