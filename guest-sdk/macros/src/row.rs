//! `#[derive(Row)]`

use proc_macro2::TokenStream;
use quote::{quote, quote_spanned};
use syn::ext::IdentExt;
use syn::spanned::Spanned;
use syn::{Data, DeriveInput, Error, Field, GenericParam, Lifetime, LitStr, Result, parse_quote};

pub fn expand(item: &DeriveInput) -> Result<TokenStream> {
    let Data::Struct(data) = &item.data else {
        return Err(Error::new_spanned(&item.ident, "a row is a struct with named fields"));
    };
    let batch = batch_lifetime(item)?;
    let row = &item.ident;
    let (_, generics, _) = item.generics.split_for_impl();
    let sdk = quote!(::mullion_sdk::__private);

    let mut names = Vec::new();
    for field in &data.fields {
        let name = column_name(field)?;
        if names.contains(&name) {
            return Err(Error::new_spanned(field, format!("two columns are named \"{name}\"")));
        }
        names.push(name);
    }
    let members: Vec<_> = data.fields.members().collect();
    let indices: Vec<_> = (0..members.len()).collect();
    let values: Vec<_> = data
        .fields
        .iter()
        .map(|Field { ty, .. }| quote_spanned!(ty.span()=> <#ty as ::mullion_sdk::Value>))
        .collect();

    Ok(quote! {
        #[automatically_derived]
        impl<#batch> ::mullion_sdk::Row<#batch> for #row #generics {
            const COLUMNS: &'static [(&'static str, ::mullion_sdk::DataType)] = &[#((#names, #values::TYPE)),*];

            #[inline(always)]
            fn read(
                columns: &[#sdk::ColumnView<#batch>],
                row: usize,
            ) -> ::core::result::Result<Self, &'static str> {
                ::core::result::Result::Ok(Self {
                    #(#members: #values::read(&columns[#indices], row).ok_or(#names)?),*
                })
            }

            #[inline]
            fn write(&self, columns: &mut [#sdk::ColumnBuilder], row: usize) {
                #(#values::write(&self.#members, &mut columns[#indices], row);)*
            }
        }
    })
}

fn batch_lifetime(item: &DeriveInput) -> Result<Lifetime> {
    match item.generics.params.iter().collect::<Vec<_>>()[..] {
        [] => Ok(parse_quote!('batch)),
        [GenericParam::Lifetime(parameter)] => Ok(parameter.lifetime.clone()),
        _ => Err(Error::new_spanned(&item.generics, "a row may have one lifetime, and no other parameter")),
    }
}

fn column_name(field: &Field) -> Result<String> {
    let ident = field.ident.as_ref().ok_or_else(|| Error::new_spanned(field, "a row's fields need names"))?;
    let mut name = ident.unraw().to_string();
    for attribute in field.attrs.iter().filter(|attribute| attribute.path().is_ident("row")) {
        attribute.parse_nested_meta(|argument| {
            if !argument.path.is_ident("rename") {
                return Err(argument.error("expected `rename = \"…\"`"));
            }
            name = argument.value()?.parse::<LitStr>()?.value();
            Ok(())
        })?;
    }
    Ok(name)
}
