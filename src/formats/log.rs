//! Reads a log of times and tokens.
