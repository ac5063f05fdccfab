//! Lookups in PostgreSQL's caches of the catalog.

use std::ffi::{CStr, c_char};

use pgrx::pg_sys::{self, Oid};

use super::encoding::{from_server, quote_name};

macro_rules! lookups {
    ($($(#[$doc:meta])* $visibility:vis fn $name:ident($($argument:ident: $kind:ty),*) -> $result:ty = $function:ident;)*) => {$(
        $(#[$doc])*
        $visibility fn $name($($argument: $kind),*) -> $result {
            // SAFETY: it takes no pointer, and either raises an error or has an answer for an object that is not there.
            unsafe { pg_sys::$function($($argument),*) }
        }
    )*};
}

lookups! {
    /// The type under any domains.
    pub fn base_type(type_oid: Oid) -> Oid = getBaseType;
    /// -1 for a varlena.
    pub(super) fn type_length(type_oid: Oid) -> i16 = get_typlen;
    /// Whether the role `member` can do all that `role` can.
    pub fn has_rights_of(member: Oid, role: Oid) -> bool = has_privs_of_role;
    pub fn function_of_operator(operator: Oid) -> Oid = get_opcode;
    pub(super) fn schema_of_function(function: Oid) -> Oid = get_func_namespace;
    pub(super) fn is_deterministic(collation: Oid) -> bool = get_collation_isdeterministic;
    /// A domain over one counts too.
    pub(super) fn is_row_type(type_oid: Oid) -> bool = type_is_rowtype;
    fn type_category(type_oid: Oid) -> c_char = TypeCategory;
    /// 0 if there is no such relation.
    pub(super) fn relkind(relation: Oid) -> c_char = get_rel_relkind;
    fn element_or_invalid(type_oid: Oid) -> Oid = get_element_type;
    fn table_of_type_or_invalid(type_oid: Oid) -> Oid = get_typ_typrelid;
    fn table_of_index_or_invalid(index: Oid, missing_ok: bool) -> Oid = IndexGetRelation;
}

fn valid(oid: Oid) -> Option<Oid> {
    (oid != Oid::INVALID).then_some(oid)
}

/// `None` for a type that is not an array.
pub fn element_type(type_oid: Oid) -> Option<Oid> {
    valid(element_or_invalid(type_oid))
}

pub(super) fn is_string_or_enum(type_oid: Oid) -> bool {
    matches!(type_category(type_oid) as u8, pg_sys::TYPCATEGORY_STRING | pg_sys::TYPCATEGORY_ENUM)
}

pub fn table_of_row_type(type_oid: Oid) -> Option<Oid> {
    valid(table_of_type_or_invalid(type_oid))
}

/// The table that an index belongs to. `None` for anything but an index.
pub fn table_of(index: Oid) -> Option<Oid> {
    valid(table_of_index_or_invalid(index, true))
}

/// `lookup` is one of PostgreSQL's that return a new C string, or null for an object that is not there.
fn name(lookup: unsafe fn(Oid) -> *mut c_char, oid: Oid) -> Option<String> {
    // SAFETY: only this file's functions call this one, each with such a lookup.
    unsafe { lookup(oid).as_ref().map(|name| from_server(name)) }
}

pub fn type_name(type_oid: Oid) -> String {
    name(pg_sys::format_type_be, type_oid).unwrap_or_default()
}

pub fn function_name(function: Oid) -> Option<String> {
    name(pg_sys::get_func_name, function)
}

pub(super) fn collation_name(collation: Oid) -> Option<String> {
    name(pg_sys::get_collation_name, collation)
}

pub(super) fn relation_name(relation: Oid) -> Option<String> {
    name(pg_sys::get_rel_name, relation)
}

pub fn database_exists(database: Oid) -> bool {
    // SAFETY: a catalog lookup. The name is not converted, since it may be in another database's encoding.
    !unsafe { pg_sys::get_database_name(database) }.is_null()
}

/// Quoted for use in SQL.
pub(super) fn schema_name(schema: Oid) -> String {
    quote_name(&name(pg_sys::get_namespace_name, schema).expect("the schema of an object in use exists"))
}

/// That of this process, quoted if it must be.
pub fn database_name() -> String {
    quote_name(&name(pg_sys::get_database_name, super::process::database().into()).expect("it is in use"))
}

pub fn type_and_collation(table: Oid, column: i16) -> (Oid, Oid) {
    let (mut type_oid, mut collation) = (Oid::INVALID, Oid::INVALID);
    // SAFETY: a catalog lookup, which writes to the three.
    unsafe { pg_sys::get_atttypetypmodcoll(table, column, &mut type_oid, &mut 0, &mut collation) };
    (type_oid, collation)
}

/// With its parameter.
pub(super) fn input_function(type_oid: Oid) -> (Oid, Oid) {
    let (mut function, mut parameter) = (Oid::INVALID, Oid::INVALID);
    // SAFETY: a catalog lookup, which writes to the two.
    unsafe { pg_sys::getTypeInputInfo(type_oid, &mut function, &mut parameter) };
    (function, parameter)
}

pub fn operator_input_types(operator: Oid) -> [Oid; 2] {
    let [mut left, mut right] = [Oid::INVALID; 2];
    // SAFETY: a catalog lookup, which writes to the two.
    unsafe { pg_sys::op_input_types(operator, &mut left, &mut right) };
    [left, right]
}

/// If there is none, that is an error unless `missing_ok`.
pub fn access_method_named(name: &CStr, missing_ok: bool) -> Oid {
    // SAFETY: a catalog lookup.
    unsafe { pg_sys::get_index_am_oid(name.as_ptr(), missing_ok) }
}

pub fn has_catalog(name: &CStr) -> bool {
    // SAFETY: a catalog lookup.
    unsafe { pg_sys::get_relname_relid(name.as_ptr(), Oid::from_u32(pg_sys::PG_CATALOG_NAMESPACE)) != Oid::INVALID }
}

/// Whether the function is written in C, which only a superuser can do.
pub fn is_compiled(function: Oid) -> bool {
    /// Their OIDs in `pg_language`.
    const INTERNAL_AND_C: [usize; 2] = [12, 13];
    let (cache, column) = (pg_sys::SysCacheIdentifier::PROCOID as i32, pg_sys::Anum_pg_proc_prolang as i16);
    // SAFETY: the row is read before it is released, and the field is passed by value.
    unsafe {
        let row = pg_sys::SearchSysCache1(cache, function.into());
        !row.is_null() && {
            let language = pg_sys::SysCacheGetAttr(cache, row, column, &mut false).value();
            pg_sys::ReleaseSysCache(row);
            INTERNAL_AND_C.contains(&language)
        }
    }
}
