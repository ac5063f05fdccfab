//! An index held in memory, built and searched as the extension does it.

use std::collections::BTreeMap;

use dbin_core::calibration::{Calibration, Origin, Truth};
use dbin_core::codes::{Entry, RowId, Shelf, Tag};
use dbin_core::fit::{FitOptions, Sample, fit};
use dbin_core::loading::Loader;
use dbin_core::population::Population;
use dbin_core::search::{Answer, Correction, Engine, LeftOut, Request, Search, Store, Superseded, View, search_all};
use dbin_core::survey::{Survey, fingerprint};
use dbin_core::workers::Workers;

#[derive(Clone, Default)]
struct List {
    tags: Vec<Tag>,
    norms: Vec<f32>,
    scales: Vec<f32>,
    codes: Vec<u8>,
}

pub struct MemoryIndex<'a> {
    rows: &'a [Vec<f64>],
    pub engine: Engine,
    pub calibration: Calibration,
    pub population: Population,
    /// The clusters, then the strays.
    lists: Vec<List>,
}

struct Sorted<'a>(std::collections::btree_map::IntoValues<u64, (&'a [f64], u64)>);

impl Sample for Sorted<'_> {
    fn next(&mut self, row: &mut Vec<f64>) -> Option<u64> {
        let (values, count) = self.0.next()?;
        values.clone_into(row);
        Some(count)
    }
}

impl<'a> MemoryIndex<'a> {
    pub fn build(rows: &'a [Vec<f64>], options: &FitOptions, memory: usize, threads: usize) -> Self {
        let (workers, mut survey, mut sample) =
            (Workers::plain(threads), Survey::new(options.clusters), BTreeMap::new());
        for row in rows {
            let print = fingerprint(row, options.seed);
            if survey.observe(row, print) {
                sample.entry(print).or_insert((row.as_slice(), 0)).1 += 1;
            }
        }
        sample.retain(|print, _| *print <= survey.cutoff());
        let mut sample = Sorted(sample.into_values());
        let held_out: Vec<_> = sample.0.by_ref().take(survey.held_out(options.clusters_for(&survey))).collect();
        let engine = Engine::new(fit(options, &survey, &mut sample, None, memory, &workers), || {});

        let queries = held_out.into_iter().map(|(row, _)| row.to_vec());
        let clusters = engine.model.mixture.clusters();
        let mut coded: Vec<(usize, Entry, Vec<u8>)> = Vec::new();
        let mut sink = |cluster: Option<usize>, entry, code: &[u8]| {
            coded.push((cluster.unwrap_or(clusters), entry, code.to_vec()))
        };
        let mut loader = Loader::new(&engine, Truth::new(&engine.model.space, queries, Origin::Rows), &workers);
        (0..).zip(rows).for_each(|(id, row)| loader.add(id, row, None, &mut sink));
        let (tallies, calibration) = loader.finish(&mut sink);

        coded.sort_by(|a, b| a.1.norm.total_cmp(&b.1.norm));
        let mut lists = vec![List::default(); clusters + 1];
        for (list, entry, code) in coded {
            lists[list].tags.push(entry.tag);
            lists[list].norms.push(entry.norm);
            lists[list].scales.push(entry.scale);
            lists[list].codes.extend(code);
        }
        let population = Population::new(tallies, lists[clusters].tags.len() as u64);
        Self { rows, engine, calibration, population, lists }
    }

    /// Searches among the rows that pass `visible`.
    pub fn search(&self, query: &[f64], request: Request, visible: &dyn Fn(usize) -> bool) -> Answer {
        let (engine, correction) = (&self.engine, Correction::NONE);
        let view = View { engine, calibration: &self.calibration, population: &self.population, correction };
        let mut store = MemoryStore { index: self, query, visible };
        match Search::new(view, query, request, &LeftOut::default()) {
            Some(search) => search.run(view, &mut store),
            None => search_all(&mut store, self.lists.len() - 1, request, &LeftOut::default()),
        }
        .expect("nothing rebuilds this index")
    }
}

struct MemoryStore<'a> {
    index: &'a MemoryIndex<'a>,
    query: &'a [f64],
    visible: &'a dyn Fn(usize) -> bool,
}

impl Store for MemoryStore<'_> {
    fn scan(&mut self, cluster: Option<usize>, visit: &mut dyn FnMut(Shelf)) -> Result<(), Superseded> {
        let List { tags, norms, scales, codes } = &self.index.lists[cluster.unwrap_or(self.index.lists.len() - 1)];
        visit(Shelf { tags, norms, scales, codes });
        Ok(())
    }

    fn distance(&mut self, row: RowId) -> Option<f64> {
        let metric = self.index.engine.model.space.metric();
        (self.visible)(row as usize).then(|| metric.distance(&self.index.rows[row as usize], self.query))
    }
}
