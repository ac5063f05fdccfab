//! An index's filter columns: which they are, and how their values become [keys](dbin_core::format::keys).

use dbin_core::format::code::Tid;
use dbin_core::format::keys::{FilterColumn, Key, NULL_KEY, Position};
use dbin_core::limits::MAX_FILTER_COLUMNS;
use pgrx::pg_sys::Oid;
use xxhash_rust::xxh3::xxh3_64;

use crate::pg::datum::Value;
use crate::pg::error::{Code, fail};
use crate::pg::memory::TempContext;
use crate::pg::process::check_interrupts;
use crate::pg::relation::Relation;
use crate::pg::scalar::{Scalar, ScalarType};
use crate::pg::sortable::{Comparator, OwnedValue, SortOrder};
use crate::pg::syscache::{type_and_collation, type_name};

/// A range then passes about one row in a thousand more than it should, and a column of no more values is tested exactly.
const MAX_SPLITTERS: usize = 1_024;
/// The values from which they are chosen: up to twice so many, each of at most so many bytes.
const SAMPLE_VALUES: usize = 4 * MAX_SPLITTERS;
const MAX_SPLITTER_BYTES: usize = 256;

/// Refuses columns of a `table` that cannot be filter columns.
pub fn check_columns(table: &Relation, numbers: &[i16]) {
    if numbers.len() > MAX_FILTER_COLUMNS {
        let message = format!("{} filter columns are more than the limit of {MAX_FILTER_COLUMNS}", numbers.len());
        fail(Code::ERRCODE_TOO_MANY_COLUMNS, message, "Keep those that rule out the most rows.");
    }
    for column in numbers.iter().filter_map(|&number| table.column(number)) {
        if table.is_virtual(column.number) {
            let message = format!("filter column \"{}\" is a virtual generated column", column.name);
            fail(Code::ERRCODE_FEATURE_NOT_SUPPORTED, message, "Make it STORED, or leave it out.");
        }
        if SortOrder::of(column.type_oid, Oid::INVALID).is_none() {
            fail(
                Code::ERRCODE_DATATYPE_MISMATCH,
                format!(
                    "filter column \"{}\" has type {}, which has no order",
                    column.name,
                    type_name(column.type_oid)
                ),
                "Leave it out: a search reads its rows from the table. Filter columns take the types that a B-tree does.",
            );
        }
    }
}

pub struct Filter {
    /// Among the index's columns.
    position: usize,
    /// Among the table's.
    pub number: i16,
    type_oid: Oid,
    collation: Oid,
    scalar: Option<ScalarType>,
    /// As stored. `None` if the column's values no longer compare as they did then.
    fingerprint: Option<u64>,
    splitters: Vec<OwnedValue>,
}

impl Filter {
    /// As the catalog has it now.
    fn new(index: &Relation, position: usize) -> Self {
        let number = index.index_columns()[position];
        let (type_oid, collation) = type_and_collation(index.table(), number);
        let scalar = ScalarType::of(type_oid);
        let mut own = Self { position, number, type_oid, collation, scalar, fingerprint: None, splitters: Vec::new() };
        own.fingerprint =
            scalar.map(|scalar| scalar.family().to_u32().into()).or_else(|| Some(own.order()?.fingerprint()));
        own
    }

    pub fn order(&self) -> Option<SortOrder> {
        SortOrder::of(self.type_oid, self.collation)
    }

    fn key(&self, value: Value) -> Option<Key> {
        self.fingerprint?;
        let position = match self.scalar {
            Some(scalar) => position_of(scalar, scalar, value),
            None => self.rank(&self.order()?.comparator(), value),
        };
        Some(position.key())
    }

    /// Of a constant that an `operator` of the column's order takes. `None` if that cannot be told.
    pub fn position(&self, operator: Oid, constant: Value) -> Option<Position> {
        match self.scalar {
            Some(own) => {
                let other = ScalarType::of(constant.type_oid()).filter(|other| other.family() == own.family())?;
                Some(position_of(own, other, constant))
            }
            None => Some(self.rank(&self.order()?.comparator_for(operator, constant.type_oid())?, constant)),
        }
    }

    fn rank(&self, comparator: &Comparator, value: Value) -> Position {
        let flat = OwnedValue::new(value);
        let found =
            comparator.with(|compare| self.splitters.binary_search_by(|own| compare(own.value(), flat.value())));
        Position::of_rank(found, || comparator.hash(flat.value()))
    }
}

/// Among the keys of a column of the type `own`, for a `value` of the `other` type.
fn position_of(own: ScalarType, other: ScalarType, value: Value) -> Position {
    match other.read(value) {
        Scalar::Float(value) => Position::of_float(value),
        Scalar::Integer(value) => {
            let [least, greatest] = own.counterparts(other, value);
            Position::between(least, greatest)
        }
    }
}

/// Those of one generation.
#[derive(Default)]
pub struct Filters(Vec<Filter>);

impl Filters {
    /// `None` if they cannot be the index's.
    pub fn from_stored(index: &Relation, stored: Vec<FilterColumn>) -> Option<Self> {
        let open = |FilterColumn { position, fingerprint, splitters }| {
            index.index_columns().get(position as usize).filter(|_| position as usize >= index.key_width())?;
            let mut filter = Filter::new(index, position as usize);
            if filter.fingerprint.take_if(|own| *own != fingerprint).is_none() && filter.fingerprint.is_some() {
                let read = splitters.iter().map(|bytes| OwnedValue::from_bytes(bytes, filter.type_oid));
                filter.splitters = read.collect::<Option<_>>()?;
            }
            Some(filter)
        };
        stored.into_iter().map(open).collect::<Option<_>>().map(Self)
    }

    pub fn to_stored(&self) -> Vec<FilterColumn> {
        let stored = |filter: &Filter| FilterColumn {
            position: filter.position as u32,
            fingerprint: filter.fingerprint.unwrap_or(0),
            splitters: filter.splitters.iter().map(|splitter| splitter.bytes().to_vec()).collect(),
        };
        self.0.iter().map(stored).collect()
    }

    pub fn all(&self) -> &[Filter] {
        &self.0
    }

    /// A bit for each whose values no longer compare as they did.
    pub fn changed(&self) -> u32 {
        (0..).zip(&self.0).map(|(column, filter)| u32::from(filter.fingerprint.is_none()) << column).sum()
    }

    /// `values` are those of the index's columns. A column that has changed gets NULL.
    pub fn keys(&self, values: &[Option<Value>]) -> Vec<Key> {
        let key = |filter: &Filter| values[filter.position].and_then(|value| filter.key(value));
        self.0.iter().map(|filter| key(filter).unwrap_or(NULL_KEY)).collect()
    }
}

/// Draws the values from which a new generation's splitters are chosen.
pub struct FilterSample(Vec<Reservoir>);

struct Reservoir {
    filter: Filter,
    /// Each with the hash of its row's TID, which is at most the `bound`.
    values: Vec<(u64, OwnedValue)>,
    bound: u64,
}

impl FilterSample {
    /// For the index's columns from this position on.
    pub fn new(index: &Relation, first: usize) -> Self {
        let reservoir =
            |position| Reservoir { filter: Filter::new(index, position), values: Vec::new(), bound: u64::MAX };
        Self((first..index.index_columns().len()).map(reservoir).collect())
    }

    pub fn observe(&mut self, tid: Tid, values: &[Option<Value>]) {
        for Reservoir { filter, values: kept, bound } in self.0.iter_mut().filter(|own| own.filter.scalar.is_none()) {
            let hash = xxh3_64(&tid.to_ne_bytes());
            let value = values[filter.position].filter(|_| hash <= *bound).map(OwnedValue::new);
            kept.extend(value.filter(|value| value.bytes().len() <= MAX_SPLITTER_BYTES).map(|value| (hash, value)));
            if kept.len() > 2 * SAMPLE_VALUES {
                *bound /= 2;
                kept.retain(|(hash, _)| hash <= bound);
            }
        }
    }

    pub fn finish(self) -> Filters {
        let finish = |Reservoir { mut filter, values, .. }| {
            if let Some(order) = filter.order().filter(|_| !values.is_empty()) {
                let values = values.into_iter().map(|(_, value)| value).collect();
                filter.splitters = TempContext::new().run(|_| quantiles(values, &order.comparator()));
            }
            filter
        };
        Filters(self.0.into_iter().map(finish).collect())
    }
}

/// All the distinct `values` if they are few enough.
fn quantiles(mut values: Vec<OwnedValue>, comparator: &Comparator) -> Vec<OwnedValue> {
    comparator.with(|compare| {
        values.sort_by(|a, b| {
            check_interrupts();
            compare(a.value(), b.value())
        });
        let distinct = 1 + values.windows(2).filter(|pair| compare(pair[0].value(), pair[1].value()).is_ne()).count();
        let step = if distinct > MAX_SPLITTERS { values.len().div_ceil(MAX_SPLITTERS) } else { 1 };
        let mut chosen: Vec<OwnedValue> = values.into_iter().step_by(step).collect();
        chosen.dedup_by(|a, b| compare(a.value(), b.value()).is_eq());
        chosen
    })
}
