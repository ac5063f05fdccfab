//! The `WITH (…)` options of a dbin index, as PostgreSQL stores them.

use std::ffi::CStr;
use std::sync::OnceLock;

use dbin_core::limits::MAX_CLUSTERS;
use pgrx::pg_sys::{self, Datum, relopt_type};

use super::encoding::from_server;
use super::relation::{Lock, Relation};

#[derive(Default, PartialEq)]
pub struct Options {
    pub clusters: Option<usize>,
    pub seed: i32,
    /// `auto_maintain` is off.
    pub is_manual: bool,
    /// `dbin_build` made it, without a rewrite.
    pub is_from_build: bool,
    /// Those that it has of other kinds of index.
    pub ignored: Vec<&'static str>,
    pub covariance: Option<String>,
    pub weights: Option<String>,
    pub matrix: Option<String>,
    pub calibrated_on: Option<String>,
}

const TEXTS: [(&CStr, &CStr); 4] = [
    (c"covariance", c"The mixture that draws the regions: shared, diagonal or full."),
    (c"weights", c"One weight for each dimension, as a JSON array."),
    (c"matrix", c"A positive semi-definite matrix, as a JSON array of rows."),
    (c"calibrated_on", c"The table and column last given to dbin_calibrate."),
];

/// Those of pgvector's indexes, which frameworks write unasked.
const IGNORED: [&CStr; 3] = [c"m", c"ef_construction", c"lists"];

#[derive(Clone, Copy, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C)]
struct Stored {
    length: i32,
    clusters: i32,
    seed: i32,
    /// Each has a `bool` in its first byte.
    auto_maintain: [u8; 4],
    from_build: [u8; 4],
    /// Offsets from the start of this struct; 0 for an option that is not set.
    texts: [i32; TEXTS.len()],
    ignored: [i32; IGNORED.len()],
}

static KIND: OnceLock<pg_sys::relopt_kind::Type> = OnceLock::new();

pub fn register() {
    // Searches and inserts go by the index's own pages, and not by its options. So none needs a lock that blocks its use.
    let lock = Lock::Maintain as i32;
    // SAFETY: the names and descriptions are C strings, which PostgreSQL copies.
    KIND.get_or_init(|| unsafe {
        let kind = pg_sys::add_reloption_kind();
        pg_sys::add_int_reloption(
            kind,
            c"clusters".as_ptr(),
            c"The number of Gaussians.".as_ptr(),
            0,
            1,
            MAX_CLUSTERS as i32,
            lock,
        );
        pg_sys::add_int_reloption(
            kind,
            c"seed".as_ptr(),
            c"The seed of the fit.".as_ptr(),
            0,
            i32::MIN,
            i32::MAX,
            lock,
        );
        let description = c"Lets a background worker maintain the index.";
        pg_sys::add_bool_reloption(kind, c"auto_maintain".as_ptr(), description.as_ptr(), true, lock);
        let description = c"Lets dbin_build replace the index, and dbin_drop remove it.";
        pg_sys::add_bool_reloption(kind, c"from_build".as_ptr(), description.as_ptr(), false, lock);
        for (name, description) in TEXTS.into_iter().chain(IGNORED.map(|name| (name, c"It is ignored."))) {
            pg_sys::add_string_reloption(kind, name.as_ptr(), description.as_ptr(), std::ptr::null(), None, lock);
        }
        kind
    });
}

/// # Safety
/// `given` is the argument of an `amoptions` call.
pub unsafe fn parse(given: Datum, validate: bool) -> *mut pg_sys::bytea {
    let numbers = [c"clusters", c"seed"].map(|name| (name, relopt_type::RELOPT_TYPE_INT));
    let all =
        numbers.into_iter().chain([c"auto_maintain", c"from_build"].map(|name| (name, relopt_type::RELOPT_TYPE_BOOL)));
    let texts = TEXTS.map(|(name, _)| name).into_iter().chain(IGNORED);
    let all = all.chain(texts.map(|name| (name, relopt_type::RELOPT_TYPE_STRING)));
    let entry = |(field, (name, opttype)): (i32, (&CStr, _))| {
        let mut entry = pg_sys::relopt_parse_elt::default();
        (entry.optname, entry.opttype, entry.offset) = (name.as_ptr(), opttype, size_of::<i32>() as i32 * field);
        entry
    };
    let table: Vec<_> = (1..).zip(all).map(entry).collect();
    let kind = *KIND.get().expect("registered when the library loads");
    // SAFETY: the table lists the fields of `Stored` in order.
    unsafe {
        pg_sys::build_reloptions(given, validate, kind, size_of::<Stored>(), table.as_ptr(), table.len() as i32).cast()
    }
}

impl Options {
    /// They mean nothing unless it is a dbin index.
    pub fn of(index: &Relation) -> Self {
        // SAFETY: any relation's options are null or a varlena.
        unsafe { Self::from_parsed((*index.raw()).rd_options) }
    }

    /// # Safety
    /// `parsed` is null or a varlena with a header of four bytes, as from [`parse`].
    pub unsafe fn from_parsed(parsed: *const pg_sys::bytea) -> Self {
        if parsed.is_null() {
            return Self::default();
        }
        // Converting the texts may read the catalog and so free `parsed`, which is why it is copied.
        // SAFETY: as the caller promises.
        let bytes = unsafe { std::slice::from_raw_parts(parsed.cast::<u8>(), pgrx::varsize_4b(parsed)) }.to_vec();
        let stored: Stored = bytemuck::pod_read_unaligned(&bytes[..size_of::<Stored>()]);
        let text = |offset: i32| {
            let text = CStr::from_bytes_until_nul(&bytes[offset as usize..]).ok()?;
            // SAFETY: it is a C string.
            Some(unsafe { from_server(text.as_ptr()) })
        };
        let (clusters, seed) = ((stored.clusters > 0).then_some(stored.clusters as usize), stored.seed);
        let [covariance, weights, matrix, calibrated_on] =
            stored.texts.map(|offset| Some(offset).filter(|offset| *offset > 0).and_then(text));
        let ignored = IGNORED.into_iter().zip(stored.ignored).filter(|(_, offset)| *offset > 0);
        let ignored = ignored.filter_map(|(name, _)| name.to_str().ok()).collect();
        let (is_manual, is_from_build) = (stored.auto_maintain[0] == 0, stored.from_build[0] != 0);
        Self { clusters, seed, is_manual, is_from_build, ignored, covariance, weights, matrix, calibrated_on }
    }
}
