//! The derives and the attribute of `mullion-sdk`, which re-exports them.

mod operator;
mod row;
mod settings;
mod state;

use proc_macro::TokenStream;
use syn::{Error, parse_macro_input};

/// Makes a struct's fields the columns of a row, by their names and types.
///
/// The struct may have one lifetime, for fields that borrow as `&str` or `&[u8]`. `#[row(rename = "…")]`
/// gives a field's column another name.
#[proc_macro_derive(Row, attributes(row))]
pub fn derive_row(item: TokenStream) -> TokenStream {
    row::expand(&parse_macro_input!(item)).unwrap_or_else(Error::into_compile_error).into()
}

/// Lets the host store a struct or an enum, all of whose fields are `State`. The type must not contain
/// itself.
#[proc_macro_derive(State)]
pub fn derive_state(item: TokenStream) -> TokenStream {
    state::expand(&parse_macro_input!(item)).unwrap_or_else(Error::into_compile_error).into()
}

/// Makes a struct's fields an operator's settings, or an enum's variants the choices of one, in `snake_case`.
///
/// A field's doc comment and type go into the operator's manifest. It is required, unless it is an `Option`
/// or has `#[setting(default = …)]` with a string, number or bool as the pipeline file would have it.
#[proc_macro_derive(Settings, attributes(setting))]
pub fn derive_settings(item: TokenStream) -> TokenStream {
    settings::expand(&parse_macro_input!(item)).unwrap_or_else(Error::into_compile_error).into()
}

/// Makes the `impl` of an operator trait the one operator that its crate exports.
///
/// Its name is the crate's, unless `#[operator(name = "…")]` gives another. Its version and summary are the
/// crate's version and description. `type Input = T` stands for `type Input<'a> = T`, and likewise `Output`.
/// A process operator's `Name` and `Entry` are `()` where it leaves them out.
#[proc_macro_attribute]
pub fn operator(arguments: TokenStream, item: TokenStream) -> TokenStream {
    operator::expand(arguments.into(), parse_macro_input!(item))
        .unwrap_or_else(Error::into_compile_error)
        .into()
}
