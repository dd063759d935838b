//! `#[operator]`

use proc_macro2::TokenStream;
use quote::{format_ident, quote};
use syn::parse::Parser;
use syn::{Error, ImplItem, ItemImpl, LitStr, Result, parse_quote};

const EXPECTED: &str = "`#[operator]` goes on an impl of Transform, WindowRule, Aggregate, Reduce, WholeWindow, \
                        Process, TransformOperator, WindowOperator, AggregateOperator, WholeWindowOperator or \
                        ProcessOperator";

pub fn expand(arguments: TokenStream, mut item: ItemImpl) -> Result<TokenStream> {
    let name = name(arguments)?;
    if !item.generics.params.is_empty() {
        return Err(Error::new_spanned(&item.generics, "an operator cannot be generic"));
    }

    let sdk = quote!(::mullion_sdk::__private);
    let operator = item.self_ty.clone();
    let implemented = item.trait_.as_ref().and_then(|(_, path, _)| path.segments.last());
    let implemented = implemented.ok_or_else(|| Error::new_spanned(&operator, EXPECTED))?.ident.clone();
    let (world, runner) = match implemented.to_string().as_str() {
        "Transform" => ("transform", quote!(TransformRunner<#sdk::Short<Self>>)),
        "TransformOperator" => ("transform", quote!(TransformRunner<Self>)),
        "WindowRule" => ("window", quote!(WindowRunner<#sdk::Short<Self>>)),
        "WindowOperator" => ("window", quote!(WindowRunner<Self>)),
        "Aggregate" => ("aggregate", quote!(AggregateRunner<#sdk::Short<Self>>)),
        "AggregateOperator" => ("aggregate", quote!(AggregateRunner<Self>)),
        "Reduce" => ("aggregate", quote!(AggregateRunner<#sdk::Reducing<Self>>)),
        "WholeWindow" => ("aggregate", quote!(AggregateRunner<#sdk::Whole<#sdk::Short<Self>>>)),
        "WholeWindowOperator" => ("aggregate", quote!(AggregateRunner<#sdk::Whole<Self>>)),
        "Process" => ("process", quote!(ProcessRunner<#sdk::Short<Self>>)),
        "ProcessOperator" => ("process", quote!(ProcessRunner<Self>)),
        _ => return Err(Error::new_spanned(implemented, EXPECTED)),
    };
    // A whole window's rows outlive their batch, so they cannot borrow.
    add_row_lifetimes(
        &mut item,
        if implemented == "WholeWindow" { &["Output"] } else { &["Input", "Output"] },
    );
    if world == "process" {
        add_missing_map_types(&mut item);
    }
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
fn add_row_lifetimes(item: &mut ItemImpl, rows: &[&str]) {
    for member in &mut item.items {
        if let ImplItem::Type(row) = member
            && rows.iter().any(|name| row.ident == name)
            && row.generics.params.is_empty()
        {
            row.generics = parse_quote!(<'batch>);
        }
    }
}

/// Spares a process operator that has no map its types.
fn add_missing_map_types(item: &mut ItemImpl) {
    for name in ["Name", "Entry"].map(|name| format_ident!("{name}")) {
        if !item.items.iter().any(|member| matches!(member, ImplItem::Type(given) if given.ident == name)) {
            item.items.push(parse_quote!(type #name = ();));
        }
    }
}
