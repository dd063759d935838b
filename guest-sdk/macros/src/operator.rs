//! `#[operator]`

use proc_macro2::TokenStream;
use quote::{format_ident, quote};
use syn::parse::Parser;
use syn::{Error, ImplItem, ItemImpl, LitStr, Result, parse_quote};

const EXPECTED: &str = "`#[operator]` goes on an impl of Transform, WindowRule, Aggregate, TransformOperator, \
                        WindowOperator or AggregateOperator";

pub fn expand(arguments: TokenStream, mut item: ItemImpl) -> Result<TokenStream> {
    let name = name(arguments)?;
    if !item.generics.params.is_empty() {
        return Err(Error::new_spanned(&item.generics, "an operator cannot be generic"));
    }
    add_row_lifetimes(&mut item);

    let sdk = quote!(::mullion_sdk::__private);
    let operator = &item.self_ty;
    let implemented = item.trait_.as_ref().and_then(|(_, path, _)| path.segments.last());
    let implemented = &implemented.ok_or_else(|| Error::new_spanned(operator, EXPECTED))?.ident;
    let (world, runner) = match implemented.to_string().as_str() {
        "Transform" => ("transform", quote!(TransformRunner<#sdk::Short<Self>>)),
        "TransformOperator" => ("transform", quote!(TransformRunner<Self>)),
        "WindowRule" => ("window", quote!(WindowRunner<#sdk::Short<Self>>)),
        "WindowOperator" => ("window", quote!(WindowRunner<Self>)),
        "Aggregate" => ("aggregate", quote!(AggregateRunner<#sdk::Short<Self>>)),
        "AggregateOperator" => ("aggregate", quote!(AggregateRunner<Self>)),
        _ => return Err(Error::new_spanned(implemented, EXPECTED)),
    };
    let world = format_ident!("{world}");

    Ok(quote! {
        #item

        impl #sdk::Operator for #operator {
            type Runner = #sdk::#runner;
            const NAME: &'static str = #name;
            const VERSION: &'static str = ::core::env!("CARGO_PKG_VERSION");
            const SUMMARY: &'static str = ::core::env!("CARGO_PKG_DESCRIPTION");
        }

        // A native build exports nothing, and would otherwise find the whole operator unused.
        const _: ::core::marker::PhantomData<#operator> = ::core::marker::PhantomData;

        #[cfg(target_arch = "wasm32")]
        const _: () = {
            type __Exports = #sdk::Exports<#operator>;
            #sdk::base::export!(__Exports with_types_in #sdk::base);
            #sdk::#world::export!(__Exports with_types_in #sdk::#world);
        };
    })
}

fn name(arguments: TokenStream) -> Result<TokenStream> {
    let mut name = quote!(::core::env!("CARGO_PKG_NAME"));
    let parser = syn::meta::parser(|argument| {
        if !argument.path.is_ident("name") {
            return Err(argument.error("expected `name = \"…\"`"));
        }
        let given: LitStr = argument.value()?.parse()?;
        name = quote!(#given);
        Ok(())
    });
    parser.parse2(arguments)?;
    Ok(name)
}

/// Spares a row that borrows nothing the lifetime that the traits declare.
fn add_row_lifetimes(item: &mut ItemImpl) {
    for member in &mut item.items {
        if let ImplItem::Type(row) = member
            && (row.ident == "Input" || row.ident == "Output")
            && row.generics.params.is_empty()
        {
            row.generics = parse_quote!(<'batch>);
        }
    }
}
