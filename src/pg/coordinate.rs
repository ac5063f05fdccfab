//! Turns the value of a plain column into one element of a vector. The same value always gives the same number, whatever the
//! session's settings.

use dbin_core::categories::code_of;
use pgrx::pg_sys::{self, Oid};

use super::datum::Value;
use super::guard::attempt;
use super::memory::Memory;
use super::scalar::{DAY, Scalar, ScalarType};
use super::syscache::{base_type, is_string_or_enum, type_name};
use super::vector::Number;
use super::vector_text::{excerpt, parse_number};

/// PostgreSQL counts from 2000.
const DAYS_FROM_1970: f64 = 10_957.0;
/// As in most currencies. A session's `lc_monetary` may say otherwise, but must not move a row.
const CENTS: f64 = 100.0;

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Number(Number),
    Money,
    /// A boolean, a date or a time.
    Scalar(ScalarType),
    Interval,
    Category,
}

#[derive(Clone, Copy)]
pub struct Coordinate {
    kind: Kind,
    /// Under any domains.
    type_oid: Oid,
    collation: Oid,
}

/// The type's own, by which equal values have one hash. That of an enum's value outlasts a change of its label.
fn hash_function(type_oid: Oid) -> Option<*mut pg_sys::FmgrInfo> {
    // SAFETY: a catalog lookup, whose entry is never freed.
    let function = unsafe {
        let entry = pg_sys::lookup_type_cache(type_oid, pg_sys::TYPECACHE_HASH_EXTENDED_PROC_FINFO as i32);
        (&raw mut (*entry).hash_extended_proc_finfo, (*entry).hash_extended_proc)
    };
    (function.1 != Oid::INVALID).then_some(function.0)
}

impl Coordinate {
    pub fn of(type_oid: Oid, collation: Oid) -> Option<Self> {
        let type_oid = base_type(type_oid);
        let kind = match type_oid {
            pg_sys::MONEYOID => Kind::Money,
            pg_sys::INTERVALOID => Kind::Interval,
            pg_sys::OIDOID => return None,
            _ => (Number::of(type_oid).map(Kind::Number))
                .or_else(|| ScalarType::of(type_oid).map(Kind::Scalar))
                .or_else(|| {
                    let is_label = type_oid == pg_sys::UUIDOID || is_string_or_enum(type_oid);
                    (is_label && hash_function(type_oid).is_some()).then_some(Kind::Category)
                })?,
        };
        let collation = if collation == Oid::INVALID { pg_sys::DEFAULT_COLLATION_OID } else { collation };
        Some(Self { kind, type_oid, collation })
    }

    pub fn is_number(self) -> bool {
        matches!(self.kind, Kind::Number(_))
    }

    pub fn is_category(self) -> bool {
        self.kind == Kind::Category
    }

    /// For a value of its type.
    pub fn read(self, value: Value) -> f64 {
        assert!(value.is(self.type_oid));
        match self.kind {
            Kind::Number(number) => number.read(value),
            Kind::Money => value.datum().value() as i64 as f64 / CENTS,
            Kind::Scalar(ScalarType::Date) => match value.datum().value() as i32 {
                i32::MIN => f64::NEG_INFINITY,
                i32::MAX => f64::INFINITY,
                days => f64::from(days) + DAYS_FROM_1970,
            },
            Kind::Scalar(scalar) => match (scalar, scalar.read(value)) {
                (_, Scalar::Float(own)) => own,
                (ScalarType::Boolean, Scalar::Integer(own)) => own as f64,
                (ScalarType::Time, Scalar::Integer(own)) => own as f64 / DAY as f64,
                (_, Scalar::Integer(i64::MIN)) => f64::NEG_INFINITY,
                (_, Scalar::Integer(i64::MAX)) => f64::INFINITY,
                (_, Scalar::Integer(own)) => own as f64 / DAY as f64 + DAYS_FROM_1970,
            },
            // SAFETY: an interval is passed as a pointer to one.
            Kind::Interval => days_in(unsafe { value.datum().cast_mut_ptr::<pg_sys::Interval>().read_unaligned() }),
            Kind::Category => {
                let (function, seed) = (hash_function(self.type_oid).expect("it was looked up"), 0_i64.into());
                // SAFETY: the function takes a value of the type and a seed, and returns a bigint.
                code_of(
                    unsafe { pg_sys::FunctionCall2Coll(function, self.collation, value.datum(), seed) }.value() as u64
                )
            }
        }
    }

    /// For a value of any type. The error says why it does not fit.
    pub fn convert(self, value: Value) -> Result<f64, String> {
        match Number::of(value.type_oid()) {
            _ if value.is(self.type_oid) => Ok(self.read(value)),
            Some(number) if self.is_number() => Ok(number.read(value)),
            // As in a cast, the padding is no part of the value.
            _ if value.is(pg_sys::BPCHAROID) => self.parse(value.to_text().trim_end_matches(' ')),
            _ => self.parse(&value.to_text()),
        }
    }

    /// For a value as text. A number may have a fraction that its column could not hold.
    pub fn parse(self, text: &str) -> Result<f64, String> {
        const DATA_EXCEPTIONS: &str = "22";
        let read = || Memory::with_current(|memory| self.read(Value::parse(text, self.type_oid, memory)));
        let checked = |read: &(dyn Fn() -> f64 + std::panic::RefUnwindSafe)| {
            attempt(|sqlstate| sqlstate.starts_with(DATA_EXCEPTIONS), read)
        };
        match (self.kind, parse_number(text)) {
            (Kind::Number(Number::Real), Some(own)) if (own as f32).is_finite() => Ok((own as f32).into()),
            (Kind::Number(_), Some(own)) => Ok(own),
            (Kind::Number(_), None) => Err(format!("\"{}\" is not a number", excerpt(text))),
            // Money's own input would take the point for whatever the locale has it mean.
            (Kind::Money, Some(own)) => checked(&|| Memory::with_current(|memory| self.read(money(own, memory)))),
            (Kind::Category, _)
                if matches!(self.type_oid, pg_sys::TEXTOID | pg_sys::VARCHAROID) && !text.contains('\0') =>
            {
                Ok(read())
            }
            _ if text.contains('\0') => {
                Err(format!("a value of type {} cannot hold a zero byte", type_name(self.type_oid)))
            }
            _ => checked(&read),
        }
    }
}

fn money(amount: f64, memory: Memory) -> Value {
    let numeric = Value::parse(&amount.to_string(), pg_sys::NUMERICOID, memory);
    // SAFETY: the cast takes a numeric, and returns money by value.
    unsafe {
        let cast = pgrx::direct_function_call_as_datum(pg_sys::numeric_cash, &[Some(numeric.datum())]);
        Value::new(cast.expect("a number converts to money"), pg_sys::MONEYOID)
    }
}

/// As `extract(epoch FROM …)` counts them.
fn days_in(pg_sys::Interval { time, day, month }: pg_sys::Interval) -> f64 {
    const YEAR: f64 = 365.25;
    const MONTH: f64 = 30.0;
    match (month, day, time) {
        (i32::MIN, i32::MIN, i64::MIN) => f64::NEG_INFINITY,
        (i32::MAX, i32::MAX, i64::MAX) => f64::INFINITY,
        _ => YEAR * f64::from(month / 12) + MONTH * f64::from(month % 12) + f64::from(day) + time as f64 / DAY as f64,
    }
}
