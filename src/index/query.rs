//! Reads a query in any of its forms: a vector, text, JSON, or a row.

use dbin_core::limits::MAX_DIMENSIONS;
use pgrx::pg_sys::{self, Oid};
use serde_json::{Map, Value as Json};

use super::definition::label_column;
use super::key::{Form, Key, Spread};
use super::source::KeyReader;
use crate::pg::coordinate::Coordinate;
use crate::pg::datum::Value;
use crate::pg::error::{Code, fail};
use crate::pg::expression::Getter;
use crate::pg::heap::with_row;
use crate::pg::memory::Memory;
use crate::pg::record::{Record, RowType};
use crate::pg::relation::{Column, Lock, Relation};
use crate::pg::syscache::{base_type, element_type, type_name};
use crate::pg::vector::{Number, VectorError, VectorType, check};
use crate::pg::vector_text::{self, excerpt, trim};

/// `None` for a query that is NULL, or that has a NULL where a row would then have no vector.
pub type Read = Result<Option<Vec<f64>>, VectorError>;

pub struct QueryReader {
    table: Oid,
    index: Oid,
    key: Key,
    /// The last type of row that it has read, and the numbers there of the key's columns.
    last_row: Option<(RowType, Vec<i16>)>,
}

pub fn is_text(type_oid: Oid) -> bool {
    matches!(base_type(type_oid), pg_sys::TEXTOID | pg_sys::VARCHAROID | pg_sys::BPCHAROID | pg_sys::UNKNOWNOID)
}

fn is_json(type_oid: Oid) -> bool {
    matches!(base_type(type_oid), pg_sys::JSONOID | pg_sys::JSONBOID)
}

/// One element or field of a query.
#[derive(Clone, Copy)]
enum Given<'a> {
    Value(Value<'a>),
    Json(&'a Json),
}

impl<'a> Given<'a> {
    fn json(json: &'a Json) -> Option<Self> {
        (!json.is_null()).then_some(Self::Json(json))
    }

    fn to_text(self) -> String {
        match self {
            Self::Value(value) => value.to_text(),
            Self::Json(Json::String(text)) => text.clone(),
            Self::Json(other) => other.to_string(),
        }
    }

    fn to_coordinate(self, coordinate: Coordinate) -> Result<f64, String> {
        match self {
            Self::Value(value) => coordinate.convert(value),
            Self::Json(json @ (Json::Array(_) | Json::Object(_))) => {
                Err(format!("{} is not a single value", excerpt(&json.to_string())))
            }
            Self::Json(_) => coordinate.parse(&self.to_text()),
        }
    }
}

impl QueryReader {
    pub fn new(index: &Relation) -> Self {
        Self { table: index.table(), index: index.oid(), key: Key::of(index), last_row: None }
    }

    /// For a query that a table holds, in one column or with one element in each.
    pub fn read_fields(&mut self, fields: &[Option<Value>]) -> Read {
        let is_element = |value: Value| match &self.key.form {
            Form::Whole(_) => Number::of(value.type_oid()).is_some(),
            Form::Spread(own) => own.coordinates.len() == 1 && Coordinate::of(value.type_oid(), Oid::INVALID).is_some(),
        };
        match *fields {
            [Some(only)] if !is_element(only) => self.read(only),
            [None] if self.key.form.spread().is_none_or(|own| own.coordinates.len() > 1) => Ok(None),
            _ if self.key.form.spread().is_none() && fields.iter().any(Option::is_none) => Ok(None),
            _ => self.by_place(&fields.iter().map(|field| field.map(Given::Value)).collect::<Vec<_>>()),
        }
    }

    pub fn read(&mut self, query: Value) -> Read {
        let type_oid = query.type_oid();
        if let Some(vector_type) = VectorType::of(type_oid) {
            let mut values = Vec::new();
            return match (vector_type.read(query, &mut values), self.key.form.spread()) {
                (Err(VectorError::Null(_)), Some(_)) => {
                    let element = |value: Value| Number::of(value.type_oid()).expect("it is a vector").read(value);
                    self.of_numbers(query.map_elements(|value| value.map(element)))
                }
                (read, Some(spread)) if spread.has_categories() => read.and(Err(VectorError::NeedsNames)),
                (read, _) => read.and_then(|()| check(&values, None)).map(|()| Some(values)),
            };
        }
        if is_text(type_oid) || is_json(type_oid) {
            return self.of_text(&query.to_text());
        }
        Memory::with_current(|memory| {
            if let Some(record) = Record::of(query, memory) {
                self.of_record(&record)
            } else if element_type(base_type(type_oid)).is_some() {
                self.by_place(&query.elements(memory).into_iter().map(|own| own.map(Given::Value)).collect::<Vec<_>>())
            } else if self.key.form.spread().is_some_and(|own| own.coordinates.len() == 1) {
                self.by_place(&[Some(Given::Value(query))])
            } else {
                fail(
                    Code::ERRCODE_DATATYPE_MISMATCH,
                    format!("the query has type {}", type_name(type_oid)),
                    "Give a numeric array, a vector, a halfvec, text such as '[1,2]', a JSON object by column name, or a row.",
                )
            }
        })
    }

    fn of_text(&mut self, text: &str) -> Read {
        let text = trim(text);
        let are_numbers = self.key.form.spread().is_none_or(|own| own.coordinates.iter().all(|own| own.is_number()));
        let numbers = vector_text::parse(text);
        let has_categories = self.key.form.spread().is_some_and(Spread::has_categories);
        let numbers = match numbers {
            _ if text == "null" => return Ok(None),
            Ok(numbers) if !has_categories => return self.of_numbers(numbers),
            other => other,
        };
        let is_named = text.starts_with('{') && text.contains(':') && (text.contains(['"', '\'']) || are_numbers);
        match serde_json::from_str(text) {
            Ok(Json::Object(fields)) => self.of_object(&fields),
            // As pandas writes a frame of one row.
            Ok(Json::Array(items)) if matches!(items[..], [Json::Object(_)]) => self.of_text(&items[0].to_string()),
            Ok(Json::Array(items)) if !are_numbers => self.by_place(&items.iter().map(Given::json).collect::<Vec<_>>()),
            // As a client sends an object that it has encoded twice.
            Ok(Json::String(inner)) => self.of_text(&inner),
            Err(fault) if is_named && !text.contains("}/") => Err(VectorError::Json(fault.to_string())),
            _ if are_numbers => numbers.map(|_| None),
            _ => Err(VectorError::NeedsNames),
        }
    }

    /// For elements that are coordinates already.
    fn of_numbers(&self, numbers: Vec<Option<f64>>) -> Read {
        let mut values = Vec::with_capacity(numbers.len());
        match &self.key.form {
            Form::Spread(spread) if spread.has_categories() => Err(VectorError::NeedsNames),
            Form::Spread(spread) => {
                check_count(spread, numbers.len())?;
                spread.complete(numbers.into_iter(), &mut values).transpose().map(|read| read.map(|()| values))
            }
            Form::Whole(vector_type) => {
                for (place, number) in numbers.into_iter().enumerate() {
                    values.push(number.ok_or(VectorError::Null(place))?);
                }
                vector_type.round(&mut values);
                check(&values, None).map(|()| Some(values))
            }
        }
    }

    /// For values in the order of the key's.
    fn by_place(&self, given: &[Option<Given>]) -> Read {
        let Form::Spread(spread) = &self.key.form else {
            let double = Coordinate::of(pg_sys::FLOAT8OID, Oid::INVALID).expect("it is a number");
            let number =
                |own: Given| own.to_coordinate(double).map_err(|_| VectorError::Syntax(excerpt(&own.to_text())));
            let numbers = given.iter().take(MAX_DIMENSIONS + 1).map(|own| own.map(number).transpose());
            return self.of_numbers(numbers.collect::<Result<_, _>>()?);
        };
        check_count(spread, given.len())?;
        let element = |(place, (given, &coordinate)): (usize, (&Option<Given>, _))| {
            given.map(|own| own.to_coordinate(coordinate)).transpose().map_err(|why| self.unfit(place, why))
        };
        let elements: Vec<_> =
            given.iter().zip(&spread.coordinates).enumerate().map(element).collect::<Result<_, _>>()?;
        let mut values = Vec::with_capacity(elements.len());
        match spread.complete(elements.into_iter(), &mut values).transpose() {
            Err(VectorError::Value(place, value)) => Err(self.unfit(place, format!("{value:e} is not within ±1e100"))),
            read => read.map(|read| read.map(|()| values)),
        }
    }

    fn unfit(&self, place: usize, why: String) -> VectorError {
        let name = self.key.columns.as_ref().map(|_| format!("column \"{}\"", self.columns()[place].name));
        VectorError::Unfit { part: name.unwrap_or_else(|| format!("element {}", place + 1)), why }
    }

    /// Those that a query by name must have.
    fn columns(&self) -> Vec<Column> {
        let table = Relation::open(self.table, Lock::Read);
        let numbers = self.key.columns.clone().unwrap_or_else(|| Relation::open(self.index, Lock::Read).key_columns());
        if numbers.contains(&0) {
            return table.columns().collect();
        }
        numbers.into_iter().filter_map(|number| table.column(number)).collect()
    }

    fn of_object(&mut self, fields: &Map<String, Json>) -> Read {
        let (table, columns) = (Relation::open(self.table, Lock::Read), self.columns());
        let wanted = || columns.iter().map(|column| column.name.clone()).collect();
        let unknown = fields.keys().find(|name| columns.iter().all(|column| column.name != **name));
        // A whole row, as from `to_jsonb`, has no mistake in it. It may come from a table that lacks our `cluster_id`.
        let is_row = || {
            let is_there = |own: &Column| fields.contains_key(&own.name);
            table.columns().filter(is_there).count() == fields.len()
                && table.columns().all(|own| is_there(&own) || Some(own.number) == label_column(&table))
        };
        if let Some(name) = unknown.filter(|_| !is_row()) {
            return Err(VectorError::UnknownName { name: excerpt(name), wanted: wanted() });
        }
        let field = |Column { name, .. }: &Column| {
            fields
                .get(name)
                .map(Given::json)
                .ok_or_else(|| VectorError::AbsentName { name: name.clone(), wanted: wanted() })
        };
        self.by_column(&columns.iter().map(field).collect::<Result<Vec<_>, _>>()?)
    }

    /// It may have other fields too. One without names, as from `ROW(…)`, has the key's values in order.
    pub fn of_record(&mut self, record: &Record) -> Read {
        if self.last_row.as_ref().is_none_or(|(row_type, _)| *row_type != record.row_type) {
            let (fields, columns) = (record.row_type.columns(), self.columns());
            let is_unnamed =
                fields.len() == columns.len() && fields.iter().all(|own| own.name == format!("f{}", own.number));
            let number = |(place, Column { name, .. }): (usize, &Column)| {
                let field =
                    fields.iter().find(|field| field.name == *name).or(fields.get(place).filter(|_| is_unnamed));
                let wanted = || columns.iter().map(|column| column.name.clone()).collect();
                field
                    .map(|field| field.number)
                    .ok_or_else(|| VectorError::AbsentName { name: name.clone(), wanted: wanted() })
            };
            self.last_row = Some((record.row_type, columns.iter().enumerate().map(number).collect::<Result<_, _>>()?));
        }
        let numbers = self.last_row.iter().flat_map(|(_, numbers)| numbers);
        self.by_column(&numbers.map(|&number| record.get(number).map(Given::Value)).collect::<Vec<_>>())
    }

    /// For a value for each of the [columns](Self::columns).
    fn by_column(&mut self, given: &[Option<Given>]) -> Read {
        match (&self.key, given) {
            (Key { columns: None, .. }, _) => Ok(self.evaluate(given)),
            (Key { form: Form::Spread(_), .. }, _) => self.by_place(given),
            (_, [Some(Given::Value(vector))]) if VectorType::of(vector.type_oid()).is_some() => self.read(*vector),
            (_, [Some(other)]) => self.of_numbers(vector_text::parse(&other.to_text())?),
            _ => Ok(None),
        }
    }

    /// Computes a key that has an expression, as if for a row of the table.
    fn evaluate(&self, given: &[Option<Given>]) -> Option<Vec<f64>> {
        let (table, index) = (Relation::open(self.table, Lock::Read), Relation::open(self.index, Lock::Read));
        index.check_may_evaluate(&table);
        Memory::with_current(|memory| {
            let mut fields = vec![None; table.width() as usize];
            for (Column { number, type_oid, .. }, given) in self.columns().into_iter().zip(given) {
                fields[number as usize - 1] = given.map(|given| match given {
                    Given::Value(value) if value.type_oid() == type_oid => value,
                    Given::Json(Json::Array(_)) if element_type(base_type(type_oid)).is_some() => {
                        Value::parse(&given.to_text().replace('[', "{").replace(']', "}"), type_oid, memory)
                    }
                    _ => Value::parse(&given.to_text(), type_oid, memory),
                });
            }
            let (mut getters, mut reader) = (Getter::keys_of(&index), KeyReader::new(&index, None));
            with_row(&table, &fields, |row| {
                reader.read_any(getters.iter_mut().map(|getter| getter.get(row)), None).map(<[f64]>::to_vec)
            })
        })
    }
}

fn check_count(spread: &Spread, found: usize) -> Result<(), VectorError> {
    let expected = spread.coordinates.len();
    if found == expected { Ok(()) } else { Err(VectorError::Length { found, expected }) }
}
