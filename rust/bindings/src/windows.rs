//! The sweep of the span search.

use bbmark_core::{Invalid, windows};
use numpy::{IntoPyArray, PyArrayMethods};
use pyo3::prelude::*;

use crate::arrays::{Input, Output, Rows, ragged};
use crate::invalid;

/// The fields of Python's `WindowTotals`.
type WindowTotals<'py> = (Output<'py, i64>, Output<'py, i64>, Output<'py, i64>, Output<'py, f64>);

/// `usual` has the lowest and the highest total of each length in turn.
#[pyfunction]
pub fn unusual_windows<'py>(
    py: Python<'py>,
    documents: Rows<f64>,
    block: usize,
    fewest_blocks: usize,
    most_blocks: usize,
    usual: Input<f64>,
) -> PyResult<WindowTotals<'py>> {
    if block == 0 {
        return Err(invalid(Invalid("a block needs a position")));
    }
    // A copy, since other threads add to what is known.
    let (documents, usual) = (ragged(&documents)?, usual.to_vec()?);
    let sizes = fewest_blocks..=most_blocks;
    let found = py.detach(|| windows::unusual(documents, block, sizes, usual.as_chunks().0));
    let [rows, starts, ends] =
        [found.rows, found.starts, found.ends].map(|own| own.into_pyarray(py));
    Ok((rows, starts, ends, found.totals.into_pyarray(py)))
}
