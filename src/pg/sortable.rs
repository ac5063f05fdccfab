//! Values of any type that a B-tree could hold: how they compare and hash, and copies of them.

use std::cmp::Ordering;
use std::ffi::CStr;

use dbin_core::mask::Comparison;
use pgrx::pg_sys::{self, Datum, Oid, TypeCacheEntry};
use xxhash_rust::xxh3::xxh3_64;

use super::datum::Value;
use super::memory::Memory;
use super::syscache::{base_type, collation_name, function_name, is_deterministic, operator_input_types, type_length};

/// A value in memory of our own, neither compressed nor out of line.
pub struct OwnedValue {
    /// Words, for alignment.
    words: Vec<u64>,
    size: usize,
    type_oid: Oid,
    by_value: bool,
}

impl OwnedValue {
    pub fn new(value: Value) -> Self {
        let (datum, length) = (value.datum(), type_length(value.type_oid()));
        // SAFETY: the type's length says what the datum points to. Unpacking a varlena makes at most a copy.
        let bytes = unsafe {
            match length {
                _ if pg_sys::get_typbyval(value.type_oid()) => &datum.value().to_ne_bytes(),
                -1 => {
                    let flat = pg_sys::pg_detoast_datum(datum.cast_mut_ptr());
                    std::slice::from_raw_parts(flat.cast(), pgrx::varsize_any(flat))
                }
                -2 => CStr::from_ptr(datum.cast_mut_ptr()).to_bytes_with_nul(),
                _ => std::slice::from_raw_parts(datum.cast_mut_ptr(), length.unsigned_abs().into()),
            }
        };
        Self::from_bytes(bytes, value.type_oid()).expect("they are a value's")
    }

    /// The `bytes` must be [those](Self::bytes) of a value of this type, as a checksum can show. `None` if their length is wrong.
    pub fn from_bytes(bytes: &[u8], type_oid: Oid) -> Option<Self> {
        let words: Vec<u64> = bytemuck::pod_collect_to_vec(bytes);
        // SAFETY: a catalog lookup, and a look at a header that is there.
        let (by_value, size) = unsafe {
            let by_value = pg_sys::get_typbyval(type_oid);
            let size = match type_length(type_oid) {
                _ if by_value => size_of::<Datum>(),
                -1 if !words.is_empty() && !pgrx::varatt_is_1b_e(words.as_ptr().cast()) => {
                    pgrx::varsize_any(words.as_ptr().cast())
                }
                -2 => CStr::from_bytes_until_nul(bytes).ok()?.count_bytes() + 1,
                length => length.try_into().ok()?,
            };
            (by_value, size)
        };
        (size == bytes.len()).then_some(Self { words, size, type_oid, by_value })
    }

    pub fn bytes(&self) -> &[u8] {
        &bytemuck::cast_slice(&self.words)[..self.size]
    }

    pub fn value(&self) -> Value<'_> {
        let datum = if self.by_value { Datum::from(self.words[0]) } else { Datum::from(self.words.as_ptr()) };
        // SAFETY: it was filled with a value of this type.
        unsafe { Value::new(datum, self.type_oid) }
    }
}

/// A type's default order, under a collation.
#[derive(Clone, Copy)]
pub struct SortOrder {
    /// These are never freed.
    entry: *mut TypeCacheEntry,
    type_oid: Oid,
    collation: Oid,
}

impl SortOrder {
    /// `None` if the type has no default operator class for B-trees.
    pub fn of(type_oid: Oid, collation: Oid) -> Option<Self> {
        let wanted = pg_sys::TYPECACHE_BTREE_OPFAMILY
            | pg_sys::TYPECACHE_EQ_OPR
            | pg_sys::TYPECACHE_CMP_PROC
            | pg_sys::TYPECACHE_HASH_PROC;
        // SAFETY: a catalog lookup.
        let entry = unsafe { pg_sys::lookup_type_cache(base_type(type_oid), wanted as i32) };
        Some(Self { entry, type_oid, collation }).filter(|order| order.entry().cmp_proc != Oid::INVALID)
    }

    /// A copy, since PostgreSQL may change the entry.
    fn entry(self) -> TypeCacheEntry {
        // SAFETY: the entry is alive.
        unsafe { *self.entry }
    }

    /// What an operator of this order says of its left argument, if it is used under a collation that agrees with ours.
    pub fn comparison(self, operator: Oid, collation: Oid) -> Option<Comparison> {
        use Comparison::*;
        /// In the order of their strategy numbers, from 1.
        const STRATEGIES: [Comparison; 5] = [Less, AtMost, Equal, AtLeast, Greater];
        // SAFETY: catalog lookups, which give 0 for what is not there.
        let (strategy, negator) = unsafe {
            let strategy = |operator| pg_sys::get_op_opfamily_strategy(operator, self.entry().btree_opf) as usize;
            (move |operator| STRATEGIES.get(strategy(operator).checked_sub(1)?).copied(), pg_sys::get_negator(operator))
        };
        let found = strategy(operator).or_else(|| (strategy(negator) == Some(Equal)).then_some(Unequal))?;
        // Under any deterministic collation, only the same bytes are equal.
        let is_bytewise =
            || matches!(found, Equal | Unequal) && [collation, self.collation].map(is_bytewise) == [true; 2];
        (collation == self.collation || is_bytewise()).then_some(found)
    }

    /// Of the functions and the collation, and of the library's version of that. It is the same after `pg_upgrade`.
    pub fn fingerprint(self) -> u64 {
        let version = |function: unsafe fn(pg_sys::FunctionCallInfo) -> Datum, object: Oid| {
            // SAFETY: each of the two takes the OID of an object that exists, and returns text or NULL.
            let text = unsafe { pgrx::direct_function_call_as_datum(function, &[Some(object.into())]) };
            // SAFETY: as above.
            text.map(|text| unsafe { Value::new(text, pg_sys::TEXTOID) }.to_text())
        };
        let version = match self.collation {
            Oid::INVALID => None,
            pg_sys::DEFAULT_COLLATION_OID => {
                version(pg_sys::pg_database_collation_actual_version, super::process::database().into())
            }
            collation => version(pg_sys::pg_collation_actual_version, collation),
        };
        let TypeCacheEntry { cmp_proc, hash_proc, .. } = self.entry();
        let parts = [function_name(cmp_proc), function_name(hash_proc), collation_name(self.collation), version];
        let text = parts.map(Option::unwrap_or_default).join("\0");
        xxh3_64(&[text.as_bytes(), &[u8::from(is_bytewise(self.collation))]].concat())
    }

    /// For values of the type itself.
    pub fn comparator(self) -> Comparator {
        let TypeCacheEntry { cmp_proc, hash_proc, .. } = self.entry();
        // A row's hash changes when its type gains an attribute, and an array may hold rows.
        let is_stable = ![pg_sys::F_HASH_RECORD, pg_sys::F_HASH_ARRAY].contains(&hash_proc.to_u32());
        let hash = Some(hash_proc).filter(|hash| *hash != Oid::INVALID && is_stable);
        Comparator { compare: cmp_proc, hash, types: [self.type_oid; 2], collation: self.collation }
    }

    /// For the constant that one of its operators takes beside the column. `None` if the family cannot compare the two.
    pub fn comparator_for(self, operator: Oid, constant: Oid) -> Option<Comparator> {
        let (own, entry) = (self.comparator(), self.entry());
        let Some(other) = operator_input_types(operator).into_iter().find(|input| *input != entry.btree_opintype)
        else {
            return Some(Comparator { types: [self.type_oid, constant], ..own });
        };
        // SAFETY: catalog lookups, which give 0 for what is not there.
        let function = |family, left, right| Some(unsafe { pg_sys::get_opfamily_proc(family, left, right, 1) });
        let exists = |function: &Oid| *function != Oid::INVALID;
        let compare = function(entry.btree_opf, entry.btree_opintype, other).filter(exists)?;
        // The functions of one family give equal values one hash, but that for `name` heeds no collation.
        let hash = own.hash.filter(|_| is_bytewise(self.collation));
        let hash = hash.and_then(|_| function(entry.hash_opf, other, other)).filter(exists);
        Some(Comparator { compare, hash, types: [self.type_oid, constant], collation: self.collation })
    }
}

fn is_bytewise(collation: Oid) -> bool {
    collation == Oid::INVALID || is_deterministic(collation)
}

/// Compares a column's values, on the left, with others.
pub struct Comparator {
    compare: Oid,
    /// For the others.
    hash: Option<Oid>,
    types: [Oid; 2],
    collation: Oid,
}

impl Comparator {
    /// Gives `work` the comparison, which is ready to be called many times.
    pub fn with<R>(&self, work: impl FnOnce(&mut dyn FnMut(Value, Value) -> Ordering) -> R) -> R {
        // What the function keeps between calls goes into the current context.
        Memory::with_current(|_| {
            let mut function = pg_sys::FmgrInfo::default();
            // SAFETY: fills in the struct.
            unsafe { pg_sys::fmgr_info(self.compare, &mut function) };
            work(&mut |left, right| {
                assert_eq!([left.type_oid(), right.type_oid()], self.types);
                // SAFETY: the function takes these two types, and returns an integer.
                let sign =
                    unsafe { pg_sys::FunctionCall2Coll(&mut function, self.collation, left.datum(), right.datum()) };
                (sign.value() as i32).cmp(&0)
            })
        })
    }

    pub fn hash(&self, value: Value) -> Option<u32> {
        assert_eq!(value.type_oid(), self.types[1]);
        // SAFETY: the function takes this type, and returns an integer.
        self.hash
            .map(|hash| unsafe { pg_sys::OidFunctionCall1Coll(hash, self.collation, value.datum()) }.value() as u32)
    }
}
