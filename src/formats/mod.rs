//! Reads users' files: tables, and the networks of other tools.

mod dates;
mod files;
pub mod log;
mod memory;
mod moment;
mod network;
mod numbers;
mod records;
mod sheet;

pub use dates::read_dates;
pub use files::Files;
pub use network::{Network, Variables, read_network};
pub use sheet::{By, Cells, Column, Key, Sheet, read_matrix, read_sheet};
