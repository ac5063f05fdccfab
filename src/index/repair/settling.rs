//! Tidies up after maintenance that an error or a crash has cut short. It reads the whole index, but not the table.

use dbin_core::format::code::Tid;
use dbin_core::format::page::{List, META_BLOCK};
use rustc_hash::FxHashMap;

use super::revision::{Revision, list_pages, shared_pages};
use crate::index::open::{Index, under_lock};
use crate::index::sampling::sort_memory;
use crate::index::switch_lock;
use crate::pg::sorter::Sorter;

pub fn settle(old: &Index) {
    let (relation, leaving) = (old.file.relation, spare_copies(old));
    let mut revision = Revision::start(old);
    revision.switch_with(|_, _| {});
    revision.remove(leaving);
    // A page of zeros among so many is abandoned.
    let (index, blocks) = (Index::open(relation), switch_lock::exclusive(relation, || old.file.blocks()));
    let mut is_used = vec![false; blocks as usize];
    let used = shared_pages(&index).into_iter().chain(index.meta.lists().flat_map(|list| list_pages(&index, list)));
    used.chain([META_BLOCK]).filter(|block| *block < blocks).for_each(|block| is_used[block as usize] = true);
    revision.finish_with((0..blocks).filter(|&block| !is_used[block as usize]));
}

/// Of a row that is in two lists, the copy that is farther from its centroid.
fn spare_copies(index: &Index) -> impl Iterator<Item = (List, Vec<Tid>)> + use<> {
    let (mut sorter, mut rows) = (Sorter::new(sort_memory()), Vec::new());
    for cluster in 0..index.meta.clusters {
        let list = List::Cluster(cluster as usize);
        under_lock(index.scan_list(list, |_, block| rows.extend(block.tids().zip(block.norms.iter().copied()))));
        rows.drain(..).for_each(|(tid, norm)| sorter.push(tid, &[bytemuck::bytes_of(&[norm.to_bits(), cluster])]));
    }
    let (mut spare, mut best) = (FxHashMap::<usize, Vec<Tid>>::default(), None::<(Tid, [u32; 2])>);
    while let Some((tid, bytes)) = sorter.pop() {
        let mut own: [u32; 2] = bytemuck::pod_read_unaligned(bytes);
        if let Some((_, other)) = best.filter(|best| best.0 == tid && best.1[1] != own[1]) {
            spare.entry(own.max(other)[1] as usize).or_default().push(tid);
            own = own.min(other);
        }
        best = Some((tid, own));
    }
    spare.into_iter().map(|(cluster, tids)| (List::Cluster(cluster), tids))
}
