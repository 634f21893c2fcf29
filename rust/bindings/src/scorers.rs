//! The schemes, each a constructor and one shared way to run a batch.

use std::sync::Arc;

use bbmark_core as core;
use numpy::IntoPyArray;
use pyo3::prelude::*;

use crate::arrays::{Output, Rows, ragged};
use crate::{Engine, invalid, workers};

/// Counts, and the totals of one document after another.
type Totals<'py> = PyResult<(Output<'py, i64>, Output<'py, f64>)>;

/// Bytes are text, to be split into words; 32-bit values are ids.
fn totals<'py>(
    scorer: &impl core::Scorer,
    engine: &Engine,
    documents: &Bound<'py, PyAny>,
    threads: usize,
) -> Totals<'py> {
    let py = documents.py();
    let score = |documents| py.detach(|| workers(threads).score(scorer, documents));
    let (ids, text): (Rows<u32>, Rows<u8>);
    let found = if let Ok(rows) = documents.extract() {
        ids = rows;
        score(core::Documents::Ids(ragged(&ids)?))?
    } else {
        text = documents.extract()?;
        score(core::Documents::Text(ragged(&text)?, &engine.words))?
    };
    Ok((found.counts.into_pyarray(py), found.totals.into_pyarray(py)))
}

#[pyclass(frozen)]
pub struct Distribution(Arc<core::Distribution>);

#[pymethods]
impl Distribution {
    #[new]
    fn new(name: &str, shape: f64) -> PyResult<Self> {
        Ok(Self(Arc::new(core::Distribution::new(name, shape).map_err(invalid)?)))
    }

    fn totals<'py>(&self, py: Python<'py>, draws: Rows<f64>) -> PyResult<Output<'py, f64>> {
        let draws = ragged(&draws)?;
        Ok(py
            .detach(|| draws.rows().map(|row| self.0.total(row)).collect::<Vec<_>>())
            .into_pyarray(py))
    }
}

#[pyclass(frozen)]
pub struct Mark(core::Mark, Py<Engine>);

#[pymethods]
impl Mark {
    #[new]
    fn new(
        engine: Py<Engine>,
        keys: Vec<String>,
        n: usize,
        distribution: &Distribution,
        ignored: Option<Rows<u32>>,
    ) -> PyResult<Self> {
        let ignored = ignored.as_ref().map(ragged).transpose()?.map(core::NgramSet::new);
        let mark = core::Mark::new(engine.get().kernel, &keys, n, distribution.0.clone(), ignored);
        Ok(Self(mark.map_err(invalid)?, engine))
    }

    fn totals<'py>(&self, documents: &Bound<'py, PyAny>, threads: usize) -> Totals<'py> {
        totals(&self.0, self.1.get(), documents, threads)
    }

    fn seeds<'py>(&self, py: Python<'py>, ids: Rows<u32>) -> PyResult<Output<'py, u32>> {
        let ids = ragged(&ids)?;
        Ok(py.detach(|| self.0.seeds(ids).into_flattened()).into_pyarray(py))
    }
}

#[pyclass(frozen)]
pub struct Gumbel(core::peers::Gumbel, Py<Engine>);

#[pymethods]
impl Gumbel {
    #[new]
    fn new(engine: Py<Engine>, keys: Vec<u64>, width: usize, distinct: bool) -> PyResult<Self> {
        let gumbel = core::peers::Gumbel::new(engine.get().kernel, keys, width, distinct);
        Ok(Self(gumbel.map_err(invalid)?, engine))
    }

    fn totals<'py>(&self, documents: &Bound<'py, PyAny>, threads: usize) -> Totals<'py> {
        totals(&self.0, self.1.get(), documents, threads)
    }
}

#[pyclass(frozen)]
pub struct GreenList(core::peers::GreenList, Py<Engine>);

#[pymethods]
impl GreenList {
    #[new]
    fn new(
        engine: Py<Engine>,
        settings: (i128, bool, usize, usize, usize, bool, usize),
    ) -> PyResult<Self> {
        let (key, self_hash, vocabulary, green, window, distinct, cache_bytes) = settings;
        let seeding = if self_hash {
            core::peers::Seeding::SelfHash { key: key as i64 }
        } else {
            core::peers::Seeding::LeftHash {
                key: key.rem_euclid(u64::MAX.into()) as u64,
                cache_bytes,
            }
        };
        let lists = core::peers::GreenList::new(seeding, vocabulary, green, window, distinct);
        Ok(Self(lists.map_err(invalid)?, engine))
    }

    fn totals<'py>(&self, documents: &Bound<'py, PyAny>, threads: usize) -> Totals<'py> {
        totals(&self.0, self.1.get(), documents, threads)
    }
}
