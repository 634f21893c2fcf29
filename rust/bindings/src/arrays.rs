//! Moves ids and text across the boundary.

use bbmark_core::Ragged;
use numpy::{Element, IntoPyArray, PyArray1, PyReadonlyArray1};
use pyo3::prelude::*;
use pyo3::types::{PyInt, PyList, PyTuple};

use crate::invalid;

pub type Input<'py, T> = PyReadonlyArray1<'py, T>;
pub type Output<'py, T> = Bound<'py, PyArray1<T>>;
/// Values and offsets.
pub type Rows<'py, T> = (Input<'py, T>, Input<'py, i64>);

pub fn ragged<'a, T: Element>((values, offsets): &'a Rows<T>) -> PyResult<Ragged<'a, T>> {
    Ragged::new(values.as_slice()?, offsets.as_slice()?).map_err(invalid)
}

/// Flattens lists or tuples of plain ints. Anything else gives `None`, and Python takes over.
#[pyfunction]
pub fn pack_ids<'py>(rows: &Bound<'py, PyList>) -> Option<(Output<'py, u32>, Output<'py, i64>)> {
    let (mut ids, mut offsets) = (Vec::new(), vec![0]);
    for row in rows {
        ids.reserve(row.len().ok()?);
        let mut push = |id: &Bound<PyAny>| {
            ids.push(id.cast_exact::<PyInt>().ok()?.extract().ok()?);
            Some(())
        };
        match row.cast::<PyList>() {
            Ok(list) => list.iter().try_for_each(|id| push(&id))?,
            Err(_) => row.cast::<PyTuple>().ok()?.iter_borrowed().try_for_each(|id| push(&id))?,
        }
        offsets.push(ids.len() as i64);
    }
    Some((ids.into_pyarray(rows.py()), offsets.into_pyarray(rows.py())))
}
