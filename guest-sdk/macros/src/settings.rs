//! `#[derive(Settings)]`

use proc_macro2::TokenStream;
use quote::{ToTokens, quote};
use syn::ext::IdentExt;
use syn::{Data, DataEnum, DeriveInput, Error, Expr, ExprLit, Field, Fields, Ident, Lit, Meta, Result};

pub fn expand(item: &DeriveInput) -> Result<TokenStream> {
    if !item.generics.params.is_empty() {
        return Err(Error::new_spanned(&item.generics, "settings cannot be generic"));
    }
    match &item.data {
        Data::Struct(data) => table(&item.ident, &data.fields),
        Data::Enum(data) => choices(&item.ident, data),
        Data::Union(_) => Err(Error::new_spanned(&item.ident, "settings are a struct or an enum")),
    }
}

fn table(settings: &Ident, fields: &Fields) -> Result<TokenStream> {
    let sdk = quote!(::mullion_sdk);
    let (mut names, mut takes, mut infos) = (Vec::new(), Vec::new(), Vec::new());
    for field in fields {
        let ident = field.ident.as_ref().ok_or_else(|| Error::new_spanned(field, "settings need names"))?;
        let (name, ty) = (ident.unraw().to_string(), &field.ty);
        let mut summary = doc_lines(field);
        let (default, required) = match default(field)? {
            Some(written) => {
                summary.push(format!(
                    "The default is {}.",
                    written.to_token_stream().to_string().replace("- ", "-")
                ));
                let literal = literal(&written)?;
                (quote!(::core::option::Option::Some(#literal)), quote!(false))
            }
            None => {
                (quote!(::core::option::Option::None), quote!(<#ty as #sdk::Setting>::absent().is_none()))
            }
        };
        let summary = summary.join(" ");
        takes.push(quote!(#ident: table.take::<#ty>(#name, #default)?));
        infos.push(quote! {
            #sdk::__private::SettingInfo {
                name: #name.into(),
                data_type: <#ty as #sdk::Setting>::type_name(),
                required: #required,
                summary: #summary.into(),
            }
        });
        names.push(name);
    }
    Ok(quote! {
        #[automatically_derived]
        impl #sdk::Setting for #settings {
            fn type_name() -> ::std::string::String {
                "table".into()
            }

            fn parse(literal: #sdk::Literal) -> #sdk::Result<Self> {
                let mut table = #sdk::__private::Table::open(literal, &[#(#names),*])?;
                #sdk::Result::Ok(Self { #(#takes),* })
            }
        }

        #[automatically_derived]
        impl #sdk::Settings for #settings {
            fn describe() -> ::std::vec::Vec<#sdk::__private::SettingInfo> {
                ::std::vec![#(#infos),*]
            }
        }
    })
}

fn choices(setting: &Ident, data: &DataEnum) -> Result<TokenStream> {
    if let Some(variant) = data.variants.iter().find(|variant| !matches!(variant.fields, Fields::Unit)) {
        return Err(Error::new_spanned(variant, "a setting's choices cannot have fields"));
    }
    let variants: Vec<_> = data.variants.iter().map(|variant| &variant.ident).collect();
    let names: Vec<_> = variants.iter().map(|variant| snake_case(variant)).collect();
    let type_name = format!("one of {}", names.join(", "));
    let indices = 0..variants.len();
    Ok(quote! {
        #[automatically_derived]
        impl ::mullion_sdk::Setting for #setting {
            fn type_name() -> ::std::string::String {
                #type_name.into()
            }

            fn parse(literal: ::mullion_sdk::Literal) -> ::mullion_sdk::Result<Self> {
                ::mullion_sdk::Result::Ok(match ::mullion_sdk::__private::choice(&literal, &[#(#names),*])? {
                    #(#indices => Self::#variants,)*
                    _ => ::core::unreachable!(),
                })
            }
        }
    })
}

fn default(field: &Field) -> Result<Option<Lit>> {
    let mut default = None;
    for attribute in field.attrs.iter().filter(|attribute| attribute.path().is_ident("setting")) {
        attribute.parse_nested_meta(|argument| {
            if !argument.path.is_ident("default") {
                return Err(argument.error("expected `default = …`"));
            }
            default = Some(argument.value()?.parse()?);
            Ok(())
        })?;
    }
    Ok(default)
}

fn literal(written: &Lit) -> Result<TokenStream> {
    match written {
        Lit::Str(text) => Ok(quote!(::mullion_sdk::Literal::Text(#text.into()))),
        Lit::Int(number) => Ok(quote!(::mullion_sdk::Literal::Int(#number))),
        Lit::Float(number) => Ok(quote!(::mullion_sdk::Literal::Float(#number))),
        Lit::Bool(truth) => Ok(quote!(::mullion_sdk::Literal::Bool(#truth))),
        _ => Err(Error::new_spanned(written, "a default is a string, a number or a bool")),
    }
}

fn doc_lines(field: &Field) -> Vec<String> {
    let lines = field.attrs.iter().filter_map(|attribute| match &attribute.meta {
        Meta::NameValue(doc) if doc.path.is_ident("doc") => match &doc.value {
            Expr::Lit(ExprLit { lit: Lit::Str(line), .. }) => Some(line.value().trim().to_owned()),
            _ => None,
        },
        _ => None,
    });
    lines.filter(|line| !line.is_empty()).collect()
}

fn snake_case(variant: &Ident) -> String {
    let mut name = String::new();
    for letter in variant.unraw().to_string().chars() {
        if letter.is_uppercase() && !name.is_empty() {
            name.push('_');
        }
        name.extend(letter.to_lowercase());
    }
    name
}
