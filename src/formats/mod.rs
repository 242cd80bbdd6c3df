//! Reads users' files: tables, and the networks and programmes of other tools.

mod body;
mod dates;
mod files;
mod linear;
pub mod log;
mod memory;
mod moment;
mod network;
mod numbers;
mod outline;
mod records;
mod sheet;
mod totals;
pub mod workbook;
mod xlsx;

pub use dates::read_dates;
pub use files::Files;
pub use linear::{read_linear, write_lp, write_mps};
pub use moment::month;
pub use network::{Network, Variables, read_network};
pub use sheet::{By, Cells, Column, Key, Sheet, read_matrix, read_sheet};
pub use totals::total_columns;
