//! The built-in types that are numbers underneath, and compare as those do.

use pgrx::pg_sys::{self, Oid};

use super::datum::Value;
use super::syscache::base_type;

const MICROSECONDS: i64 = 1_000_000;
pub(super) const DAY: i64 = 24 * 3_600 * MICROSECONDS;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ScalarType {
    Boolean,
    Small,
    Integer,
    Big,
    Oid,
    Real,
    Double,
    Time,
    Date,
    Timestamp,
    TimestampWithZone,
}

pub enum Scalar {
    /// A date or a timestamp is in microseconds since 2000. The two ends stand for all that lies past them.
    Integer(i64),
    Float(f64),
}

impl ScalarType {
    pub fn of(type_oid: Oid) -> Option<Self> {
        Some(match base_type(type_oid) {
            pg_sys::BOOLOID => Self::Boolean,
            pg_sys::INT2OID => Self::Small,
            pg_sys::INT4OID => Self::Integer,
            pg_sys::INT8OID => Self::Big,
            pg_sys::OIDOID => Self::Oid,
            pg_sys::FLOAT4OID => Self::Real,
            pg_sys::FLOAT8OID => Self::Double,
            pg_sys::TIMEOID => Self::Time,
            pg_sys::DATEOID => Self::Date,
            pg_sys::TIMESTAMPOID => Self::Timestamp,
            pg_sys::TIMESTAMPTZOID => Self::TimestampWithZone,
            _ => return None,
        })
    }

    /// The widest of the types that have operators to compare them with this one.
    pub fn family(self) -> Oid {
        match self {
            Self::Boolean => pg_sys::BOOLOID,
            Self::Small | Self::Integer | Self::Big => pg_sys::INT8OID,
            Self::Oid => pg_sys::OIDOID,
            Self::Real | Self::Double => pg_sys::FLOAT8OID,
            Self::Time => pg_sys::TIMEOID,
            Self::Date | Self::Timestamp | Self::TimestampWithZone => pg_sys::TIMESTAMPOID,
        }
    }

    /// `value` has the type that `self` was made from.
    pub fn read(self, value: Value) -> Scalar {
        let word = value.datum().value() as u64;
        Scalar::Integer(match self {
            Self::Boolean => (word as u8 != 0).into(),
            Self::Small => (word as i16).into(),
            Self::Integer => (word as i32).into(),
            Self::Oid => (word as u32).into(),
            Self::Big | Self::Time | Self::Timestamp | Self::TimestampWithZone => word as i64,
            Self::Date => i64::from(word as i32).saturating_mul(DAY),
            Self::Real => return Scalar::Float(f32::from_bits(word as u32).into()),
            Self::Double => return Scalar::Float(f64::from_bits(word)),
        })
    }

    /// The least and the greatest value of this type that may stand for `value`, which has the `other` type of its family.
    /// They differ near a change of the clocks, if only one of the types has a time zone.
    pub fn counterparts(self, other: Self, value: i64) -> [i64; 2] {
        /// No change of the clocks has been larger.
        const NEAR: i64 = DAY + DAY / 24;
        let [own_has_zone, other_has_zone] = [self, other].map(|each| each == Self::TimestampWithZone);
        if own_has_zone == other_has_zone || [i64::MIN, i64::MAX].contains(&value) {
            return [value; 2];
        }
        let sign = if own_has_zone { -1 } else { 1 };
        let instant = if other_has_zone { Some(value) } else { utc_offset(value).map(|offset| value - offset) };
        let near =
            [-NEAR, 0, NEAR].map(|step| Some(value.saturating_add(sign * utc_offset(instant?.checked_add(step)?)?)));
        match near {
            [Some(a), Some(b), Some(c)] => [a.min(b).min(c), a.max(b).max(c)],
            _ => [i64::MIN, i64::MAX],
        }
    }
}

/// That of the session's time zone at an instant, in microseconds.
fn utc_offset(instant: i64) -> Option<i64> {
    const SECONDS_FROM_1970: i64 = 946_684_800;
    let seconds = instant.div_euclid(MICROSECONDS) + SECONDS_FROM_1970;
    // SAFETY: the session has a zone, and the result is null or a static struct.
    unsafe { pg_sys::pg_localtime(&seconds, pg_sys::session_timezone).as_ref() }
        .map(|time| time.tm_gmtoff * MICROSECONDS)
}
