//! An index held in memory, built and searched as the extension does it.

#![allow(clippy::disallowed_types, dead_code, reason = "each test program uses a part of it, outside any server")]

use std::collections::BTreeMap;

use dbin_core::calibration::Calibration;
use dbin_core::encoder::Encoder;
use dbin_core::fit::{FitOptions, Sample, fit};
use dbin_core::format::code::{CodeBlock, IndexEntry, RowHeader, Tid};
use dbin_core::format::page::List;
use dbin_core::format::sketch::{RowAddress, Run, RunBuilder, SLACK, SketchLayout};
use dbin_core::host::Standalone;
use dbin_core::index_stats::IndexStats;
use dbin_core::mask::Mask;
use dbin_core::prepared::PreparedModel;
use dbin_core::search::{
    Answer, Correction, IndexView, LeftOut, Request, Search, Sketched, Store, Superseded, VisitRow, VisitRun, full_scan,
};
use dbin_core::summary::{TableSummary, row_hash};
use dbin_core::training::{GroundTruth, Origin};
use dbin_core::workers::Workers;

#[derive(Clone, Default)]
pub struct Rows {
    headers: Vec<RowHeader>,
    norms: Vec<f32>,
    scales: Vec<f32>,
    codes: Vec<u8>,
    /// Of the first rows, as if each were on a page of its own.
    runs: Vec<Vec<u32>>,
}

impl Rows {
    pub fn sketch(&mut self, layout: SketchLayout) {
        let (mut builder, rows) = (RunBuilder::new(layout), self.headers.len());
        for row in 0..rows {
            builder.add(row as u32, &self.row(row), 0);
            if builder.rows() == 100 || row == rows - 1 {
                let mut bytes = Vec::new();
                builder.finish(0, row < rows - 1, &mut bytes);
                bytes.extend([0xa5; SLACK]);
                self.runs.push(bytemuck::pod_collect_to_vec(&bytes));
            }
        }
    }

    pub fn runs(&self, layout: SketchLayout) -> impl Iterator<Item = Run<'_>> {
        self.runs
            .iter()
            .map(move |words| Run::read(bytemuck::cast_slice(words), 0, layout, 1).expect("it was just written"))
    }

    fn row(&self, row: usize) -> CodeBlock<'_> {
        let (Self { headers, norms, scales, codes, .. }, size) = (self, self.codes.len() / self.headers.len());
        let rows = row..row + 1;
        CodeBlock {
            keys: &[],
            key_stride: 0,
            headers: &headers[rows.clone()],
            norms: &norms[rows.clone()],
            scales: &scales[rows],
            codes: &codes[row * size..],
        }
    }

    pub fn push(&mut self, entry: IndexEntry, code: Vec<u8>) {
        self.headers.push(entry.header);
        self.norms.push(entry.norm);
        self.scales.push(entry.scale);
        self.codes.extend(code);
    }

    pub fn block(&self) -> CodeBlock<'_> {
        let Self { headers, norms, scales, codes, .. } = self;
        CodeBlock { keys: &[], key_stride: 0, headers, norms, scales, codes }
    }
}

pub struct MemoryIndex<'a> {
    rows: &'a [Vec<f64>],
    pub prepared: PreparedModel,
    pub calibration: Calibration,
    pub stats: IndexStats,
    /// By number.
    pub lists: Vec<Rows>,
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
        let (workers, mut summary, mut sample) =
            (Workers::standalone(threads), TableSummary::new(options.clusters, &options.metric), BTreeMap::new());
        for row in rows {
            let hash = row_hash(row, options.seed);
            if summary.observe(row, hash) {
                sample.entry(hash).or_insert((row.as_slice(), 0)).1 += 1;
            }
        }
        sample.retain(|hash, _| *hash <= summary.cutoff());
        let mut sample = Sorted(sample.into_values());
        let held_out: Vec<_> = sample.0.by_ref().take(summary.held_out(options.clusters_for(&summary))).collect();
        let prepared = PreparedModel::new(fit(options, &summary, &mut sample, None, memory, &workers), &Standalone);

        let queries = held_out.into_iter().map(|(row, _)| row.to_vec());
        let clusters = prepared.model.mixture.clusters();
        let mut coded: Vec<(usize, IndexEntry, Vec<u8>)> = Vec::new();
        let mut sink = |list: List, entry, code: &[u8]| coded.push((list.number(), entry, code.to_vec()));
        let mut encoder =
            Encoder::new(&prepared, GroundTruth::new(&prepared.model.transform, queries, Origin::Rows), &workers);
        (0..).zip(rows).for_each(|(id, row)| encoder.add(id, row, None, &mut sink));
        encoder.flush(&mut sink);
        let (cluster_stats, calibration) = encoder.finish();

        coded.sort_by(|a, b| a.1.norm.total_cmp(&b.1.norm));
        let mut lists = vec![Rows::default(); List::Cluster(clusters).number()];
        for (list, entry, code) in coded {
            lists[list].push(entry, code);
        }
        if let Some(layout) = prepared.quantizer.sketch_layout() {
            lists[List::Cluster(0).number()..].iter_mut().for_each(|list| list.sketch(layout));
        }
        let stats = IndexStats::new(cluster_stats, lists[List::Uncoded.number()].headers.len() as u64);
        Self { rows, prepared, calibration, stats, lists }
    }

    /// Gives a cluster the rows of another as well, as a repair does for a while.
    pub fn copy_rows(&mut self, from: usize, to: usize) {
        let (PreparedModel { model, quantizer, .. }, mut point) = (&self.prepared, Vec::new());
        for header in self.lists[List::Cluster(from).number()].headers.clone() {
            model.transform.row_to_point(&self.rows[header.tid() as usize], &mut point);
            let mut code = vec![0; quantizer.code_size()];
            let entry = quantizer.encode(header.tid(), &point, model.mixture.centroid(to), &mut code, &mut Vec::new());
            self.stats.clusters[to].count(entry.norm);
            self.lists[List::Cluster(to).number()].push(entry, code);
        }
        self.lists[List::Cluster(to).number()].runs.clear();
    }

    /// Searches among the rows that pass `visible`.
    pub fn search(&self, query: &[f64], request: Request, visible: &dyn Fn(usize) -> bool) -> Answer {
        let (prepared, correction) = (&self.prepared, Correction::NONE);
        let view =
            IndexView { prepared, calibration: &self.calibration, stats: &self.stats, correction, mask: Mask::NONE };
        let mut store = MemoryStore { index: self, query, visible };
        match Search::new(view, query, request, &LeftOut::default()) {
            Some(search) => search.run(view, &mut store),
            None => full_scan(&mut store, self.stats.clusters.len(), Mask::NONE, request, &LeftOut::default()),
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
    fn scan(&mut self, list: List, visit: &mut dyn FnMut(CodeBlock)) -> Result<(), Superseded> {
        visit(self.index.lists[list.number()].block());
        Ok(())
    }

    fn scan_sketches(&mut self, list: List, _: &Mask, visit: &mut VisitRun) -> Result<Sketched, Superseded> {
        let rows = &self.index.lists[list.number()];
        let Some(layout) = self.index.prepared.quantizer.sketch_layout().filter(|_| !rows.runs.is_empty()) else {
            return Ok(Sketched::None);
        };
        rows.runs(layout).for_each(|run| visit(&run, None));
        Ok(Sketched::All)
    }

    fn scan_rows(&mut self, rows: &[(List, RowAddress)], visit: &mut VisitRow) -> Result<(), Superseded> {
        for (place, (list, row)) in rows.iter().enumerate() {
            visit(place, &self.index.lists[list.number()].row(row.block as usize), 0);
        }
        Ok(())
    }

    fn scan_passing(&mut self, list: List, _: &Mask, visit: &mut dyn FnMut(CodeBlock)) -> Result<(), Superseded> {
        self.scan(list, visit)
    }

    fn excludes(&self, _: List, _: &Mask) -> bool {
        false
    }

    fn distance(&mut self, row: Tid) -> Result<Option<f64>, Superseded> {
        let metric = self.index.prepared.model.transform.metric();
        Ok((self.visible)(row as usize).then(|| metric.distance(&self.index.rows[row as usize], self.query)))
    }
}
