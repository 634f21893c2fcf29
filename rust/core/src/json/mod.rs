//! JSON Lines, read into columns and written from them.

mod flatten;
mod rows;

pub use flatten::{Nodes, Strings, flatten};
pub use rows::{Cells, Column, write_rows};
