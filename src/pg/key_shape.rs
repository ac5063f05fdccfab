//! What an index's key is made of: several values side by side, or one vector.

use pgrx::pg_sys::{self, Oid};

use super::nodes::{Expr, links};
use super::syscache::{function_name, is_compiled};
use super::vector::{Number, read_doubles};

links! { 'n;
    FuncExpr { pub arguments: args -> Vec<Expr<'n>>, }
    ArrayExpr { elements: elements -> Vec<Expr<'n>>, }
    RowExpr { pub fields: args -> Vec<Expr<'n>>, }
    ConvertRowtypeExpr { pub argument: arg -> Expr<'n>, }
}

/// One of the values.
#[derive(Clone)]
pub struct Part {
    /// The table's column that it is, unless it is an expression.
    pub column: Option<i16>,
    pub type_oid: Oid,
    pub collation: Oid,
}

/// The values that one of our functions makes a vector of.
#[derive(Clone)]
pub struct Parts {
    pub parts: Vec<Part>,
    /// What stands in for a NULL in each.
    pub means: Option<Vec<f64>>,
}

impl<'n> Expr<'n> {
    /// Its arguments, if it is a call of our function with this `name`. Only a superuser can make one in C, so that can be believed.
    pub fn as_call_of(self, name: &str) -> Option<Vec<Expr<'n>>> {
        let call = self.downcast::<pg_sys::FuncExpr>()?;
        (function_name(call.funcid)? == name && is_compiled(call.funcid)).then(|| call.arguments())
    }

    fn as_part(self) -> Part {
        Part {
            column: self.column().filter(|number| *number > 0),
            type_oid: self.type_oid(),
            collation: self.collation(),
        }
    }

    /// The column of numbers that it casts, or else itself.
    fn uncast(self) -> Self {
        let cast = self
            .downcast::<pg_sys::FuncExpr>()
            .filter(|own| own.funcformat != pg_sys::CoercionForm::COERCE_EXPLICIT_CALL);
        let column = cast.and_then(|cast| cast.arguments().first().copied());
        column.filter(|own| own.column().is_some() && Number::of(own.type_oid()).is_some()).unwrap_or(self)
    }
}

impl Parts {
    /// For `dbin_row(ARRAY[…])` and `dbin_columns(ROW(…), means)`.
    pub(super) fn of(key: Expr) -> Option<Self> {
        if let Some(arguments) = key.as_call_of("dbin_row") {
            let elements = arguments.first()?.downcast::<pg_sys::ArrayExpr>().filter(|own| !own.multidims)?.elements();
            return Some(Self { parts: elements.into_iter().map(|own| own.uncast().as_part()).collect(), means: None });
        }
        let arguments = key.as_call_of("dbin_columns")?;
        let fields = arguments.first()?.downcast::<pg_sys::RowExpr>()?.fields();
        let means = match arguments.get(1) {
            Some(means) => means.downcast::<pg_sys::Const>().map(|_| means.literal())?,
            None => None,
        };
        let means = means.map(read_doubles).transpose().ok()?.map(|(means, _)| means);
        means.as_ref().is_none_or(|means| means.len() == fields.len()).then_some(())?;
        Some(Self { parts: fields.into_iter().map(Expr::as_part).collect(), means })
    }
}
