//! Writes the [stripes](dbin_core::format::stripe) of a new generation, and reads those of one list.

use dbin_core::format::code::CodeBlock;
use dbin_core::format::directory::{DirectoryEntry, Stripes};
use dbin_core::format::page::{Chain, List, Meta, Page};
use dbin_core::format::stripe::{Stripe, StripeBuilder};
use dbin_core::search::Superseded;
use pgrx::pg_sys::BlockNumber;

use super::open::Index;
use super::pages::{Appender, Pages, damaged};
use crate::pg::buffer::File;

/// Takes the pages of one list after another.
pub struct StripeWriter<'a> {
    chain: Appender<'a>,
    builder: StripeBuilder,
    /// The body of the page that is being filled.
    body: Vec<u8>,
    /// Each list so far, by number. The block is 0 while its page is being filled.
    lists: Vec<(usize, Stripes)>,
}

impl<'a> StripeWriter<'a> {
    pub fn new(file: File<'a>, meta: &'a Meta) -> Self {
        let chain = Appender::new(Pages::new(file, meta, Chain::Stripes));
        Self { chain, builder: StripeBuilder::new(meta.filter_columns as usize), body: Vec::new(), lists: Vec::new() }
    }

    pub fn add(&mut self, list: usize, block: BlockNumber, rows: CodeBlock, is_last: bool) {
        if self.body.len() + self.builder.size_with(rows.rows()) > self.chain.pages.capacity {
            if !self.builder.is_empty() {
                self.builder.finish(list, true, &mut self.body);
            }
            self.write_page();
        }
        if self.lists.last().is_none_or(|last| last.0 != list) {
            self.lists.push((list, Stripes::new(0, self.body.len() as u16, 0)));
        }
        self.builder.add(block, rows);
        if is_last {
            self.builder.finish(list, false, &mut self.body);
            self.lists.last_mut().expect("just added").1.tail_block = block;
        }
    }

    fn write_page(&mut self) {
        let mut image = self.chain.pages.blank();
        image.body_mut()[..self.body.len()].copy_from_slice(&self.body);
        self.chain.push(&mut image, self.body.len());
        self.body.clear();
        let waiting = self.lists.iter_mut().rev().take_while(|(_, own)| !own.are_stored());
        waiting.for_each(|(_, own)| own.block = self.chain.last);
    }

    pub fn finish(mut self, directory: &mut [DirectoryEntry]) {
        if !self.body.is_empty() {
            self.write_page();
        }
        self.lists.into_iter().for_each(|(list, stripes)| directory[list].stripes = stripes);
    }
}

impl Index<'_> {
    /// Shows a list's stripes, which begin at `first`, each with its block. `visit` must not read other pages.
    #[inline]
    pub(super) fn read_stripes(
        &self,
        list: List,
        first: Stripes,
        mut visit: impl FnMut(BlockNumber, Stripe),
    ) -> Result<(), Superseded> {
        let (pages, number) = (Pages::new(self.file, &self.meta, Chain::Stripes), self.meta.number_of(list));
        let (mut block, mut offset, mut steps) = (first.block, usize::from(first.offset), 0);
        loop {
            self.directory().check_block(list, block);
            pages.count_step(&mut steps, block);
            let page = pages.share(block)?;
            let (opaque, capacity) = (page.image().opaque(), self.pages(list).capacity);
            let bytes = page.image().body().get(offset..opaque.count.into()).unwrap_or_default();
            let stripe = Stripe::read(bytes, number, self.meta.filter_columns as usize)
                .filter(|stripe| stripe.tids.len().div_ceil(capacity).max(1) == stripe.blocks.len())
                .unwrap_or_else(|| damaged(self.file, format!("block {block} lacks a stripe of list {number}")));
            visit(block, stripe);
            if !stripe.continues {
                return Ok(());
            }
            (block, offset) = (opaque.next, 0);
        }
    }
}
