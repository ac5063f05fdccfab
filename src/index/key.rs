//! How the values of a row make its vector: one holds it whole, or each is an element.

use dbin_core::metric::Metric;
use pgrx::pg_sys::Oid;

use crate::pg::coordinate::Coordinate;
use crate::pg::datum::Value;
use crate::pg::error::{Code, OrRaise, fail};
use crate::pg::key_shape::{Part, Parts};
use crate::pg::relation::{Column, Lock, Relation};
use crate::pg::syscache::type_name;
use crate::pg::vector::{VectorError, VectorType, check, check_value};

/// Plain columns side by side.
#[derive(Clone)]
pub struct Spread {
    pub coordinates: Vec<Coordinate>,
    /// What stands in for a NULL in each. Without them, a row that has a NULL has no vector.
    pub means: Option<Vec<f64>>,
}

impl Spread {
    /// Takes one element for each column. `None` if the row has no vector. After an error, `out` is still whole.
    pub fn complete(
        &self,
        elements: impl Iterator<Item = Option<f64>>,
        out: &mut Vec<f64>,
    ) -> Option<Result<(), VectorError>> {
        let mut result = Ok(());
        out.clear();
        for (place, element) in elements.enumerate() {
            out.push(element.or_else(|| Some(self.means.as_ref()?[place]))?);
            result = result.and(element.map_or(Ok(()), |own| check_value(place, own)));
        }
        Some(result)
    }

    pub fn read<'v>(
        &self,
        values: impl Iterator<Item = Option<Value<'v>>>,
        out: &mut Vec<f64>,
    ) -> Option<Result<(), VectorError>> {
        self.complete(values.zip(&self.coordinates).map(|(value, own)| Some(own.read(value?))), out)
    }

    pub fn has_categories(&self) -> bool {
        self.coordinates.iter().any(|own| own.is_category())
    }
}

#[derive(Clone)]
pub enum Form {
    Whole(VectorType),
    Spread(Spread),
}

impl Form {
    /// For values of these types and collations. The error is the place of one that does not fit.
    pub fn of(types: &[(Oid, Oid)]) -> Result<Self, usize> {
        if let [(only, _)] = *types
            && let Some(vector_type) = VectorType::of(only)
        {
            return Ok(Self::Whole(vector_type));
        }
        let coordinate = |(place, &(type_oid, collation))| Coordinate::of(type_oid, collation).ok_or(place);
        Ok(Self::Spread(Spread {
            coordinates: types.iter().enumerate().map(coordinate).collect::<Result<_, _>>()?,
            means: None,
        }))
    }

    /// The error is the place of a column whose type cannot be read.
    pub fn try_columns(columns: &[Column]) -> Result<Self, usize> {
        Self::of(&columns.iter().map(|column| (column.type_oid, column.collation)).collect::<Vec<_>>())
    }

    pub fn of_columns(columns: &[Column]) -> Self {
        Self::try_columns(columns)
            .unwrap_or_else(|place| wrong_type(format!("column \"{}\"", columns[place].name), columns[place].type_oid))
    }

    /// That of the values which PostgreSQL computes for an index's key.
    pub fn stored(index: &Relation) -> Self {
        let types = index.key_types();
        Self::of(&types).unwrap_or_else(|place| {
            let column = Relation::open(index.table(), Lock::Read).column(index.index_columns()[place]);
            let which = column.map(|column| format!("column \"{}\" in ", column.name)).unwrap_or_default();
            wrong_type(format!("{which}the key of index \"{}\"", index.name()), types[place].0)
        })
    }

    pub fn vector_type(&self) -> Option<VectorType> {
        if let Self::Whole(vector_type) = self { Some(*vector_type) } else { None }
    }

    pub fn spread(&self) -> Option<&Spread> {
        if let Self::Spread(spread) = self { Some(spread) } else { None }
    }

    /// Reads a vector, and checks it and its `length`. `None` if the row has none.
    pub fn read<'v>(
        &self,
        mut values: impl Iterator<Item = Option<Value<'v>>>,
        length: Option<usize>,
        out: &mut Vec<f64>,
    ) -> Option<Result<(), VectorError>> {
        Some(match self {
            Self::Whole(vector_type) => vector_type.read(values.next()??, out).and_then(|()| check(out, length)),
            Self::Spread(spread) => spread.read(values, out)?.and(match length {
                Some(expected) if expected != out.len() => Err(VectorError::Length { found: out.len(), expected }),
                _ => Ok(()),
            }),
        })
    }

    /// The `metric` for such rows.
    pub fn measured_by(&self, metric: Metric) -> Metric {
        let coordinates = self.spread().into_iter().flat_map(|spread| &spread.coordinates);
        metric.with_categories(&coordinates.map(|own| own.is_category()).collect::<Vec<_>>()).or_raise()
    }
}

pub fn wrong_type(what: String, type_oid: Oid) -> ! {
    let hint = if VectorType::of(type_oid).is_some() {
        "A vector must be the only column. Name any to filter on in INCLUDE (...), or in the argument filters."
    } else {
        "Use one column of a numeric array, vector or halfvec; or columns of numbers, booleans, dates, times, text or enums."
    };
    fail(Code::ERRCODE_DATATYPE_MISMATCH, format!("{what} has type {}", type_name(type_oid)), hint)
}

/// An index's key as its user sees it, through any function of ours that packs columns into an array.
pub struct Key {
    pub form: Form,
    /// The table's column for each of its values. `None` if any is an expression.
    pub columns: Option<Vec<i16>>,
}

impl Key {
    pub fn is_plain_columns(&self) -> bool {
        self.form.spread().is_some() && self.columns.is_some()
    }

    pub fn of(index: &Relation) -> Self {
        let unpacked = index.key_parts().and_then(|Parts { parts, means }| {
            let coordinate = |part: &Part| Coordinate::of(part.type_oid, part.collation);
            let form =
                Form::Spread(Spread { coordinates: parts.iter().map(coordinate).collect::<Option<_>>()?, means });
            Some(Self { form, columns: parts.iter().map(|part| part.column).collect() })
        });
        unpacked.unwrap_or_else(|| {
            let columns = &index.index_columns()[..index.key_width()];
            Self {
                form: Form::stored(index),
                columns: columns.iter().all(|number| *number > 0).then(|| columns.to_vec()),
            }
        })
    }
}
