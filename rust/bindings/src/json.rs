//! JSON Lines to columns, and columns to JSON Lines.

use bbmark_core::{Invalid, json};
use numpy::IntoPyArray;
use pyo3::prelude::*;
use pyo3::pybacked::PyBackedStr;
use pyo3::types::PyDict;

use crate::arrays::{Input, Output, Rows, ragged};
use crate::invalid;

/// The fields of Python's `FlatJson`, by name.
#[pyfunction]
pub fn flatten_json<'py>(
    py: Python<'py>,
    block: Input<u8>,
    wanted: Option<Vec<String>>,
) -> PyResult<Bound<'py, PyDict>> {
    let block = block.as_slice()?;
    if i32::try_from(block.len()).is_err() {
        return Err(invalid(Invalid("a block of JSON must be under 2 GiB")));
    }
    let nodes = py.detach(|| json::flatten(block, wanted.as_deref()));
    let refused: Vec<(i32, &[u8])> =
        nodes.refused.into_iter().map(|(line, bytes)| (line, &block[bytes])).collect();
    let fields = PyDict::new(py);
    fields.set_item("records", nodes.records.into_pyarray(py))?;
    fields.set_item("parents", nodes.parents.into_pyarray(py))?;
    fields.set_item("keys", nodes.keys.into_pyarray(py))?;
    fields.set_item("places", nodes.places.into_pyarray(py))?;
    fields.set_item("kinds", nodes.kinds.into_pyarray(py))?;
    fields.set_item("numbers", nodes.numbers.into_pyarray(py))?;
    fields.set_item("offsets", nodes.strings.offsets.into_pyarray(py))?;
    fields.set_item("text", nodes.strings.text.into_pyarray(py))?;
    fields.set_item("names", nodes.names)?;
    fields.set_item("refused", refused)?;
    fields.set_item("lines", nodes.lines)?;
    Ok(fields)
}

/// Python's `JsonColumn`.
#[derive(FromPyObject)]
pub struct Column<'py>(PyBackedStr, Values<'py>, Input<'py, bool>, Input<'py, bool>);

#[derive(FromPyObject)]
enum Values<'py> {
    Floats(Input<'py, f64>),
    Integers(Input<'py, i64>),
    Flags(Input<'py, bool>),
    Texts(Rows<'py, u8>),
}

#[pyfunction]
pub fn json_rows<'py>(py: Python<'py>, columns: Vec<Column>) -> PyResult<Output<'py, u8>> {
    let mut borrowed = Vec::new();
    for Column(name, values, is_null, is_json) in &columns {
        let cells = match values {
            Values::Floats(values) => json::Cells::Floats(values.as_slice()?),
            Values::Integers(values) => json::Cells::Integers(values.as_slice()?),
            Values::Flags(values) => json::Cells::Flags(values.as_slice()?),
            Values::Texts(texts) => json::Cells::Texts(ragged(texts)?, is_json.as_slice()?),
        };
        borrowed.push(json::Column { name, cells, is_null: is_null.as_slice()? });
    }
    Ok(py.detach(|| json::write_rows(&borrowed)).map_err(invalid)?.into_pyarray(py))
}
