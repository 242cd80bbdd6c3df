//! Reads users' files: tables, and the networks of other tools.

mod files;
pub mod log;
mod memory;
mod network;
mod numbers;
mod records;
mod sheet;

pub use files::Files;
pub use network::{Network, Variables, read_network};
pub use sheet::{By, Cells, Column, Key, Sheet, read_matrix, read_sheet};
