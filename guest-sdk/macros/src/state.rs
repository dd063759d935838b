//! `#[derive(State)]`

use proc_macro2::TokenStream;
use quote::{format_ident, quote, quote_spanned};
use syn::ext::IdentExt;
use syn::spanned::Spanned;
use syn::{Data, DataEnum, DeriveInput, Error, Field, Fields, Member, Result, parse_quote};

/// The bodies of the trait's items, for a struct, one variant, or a whole enum.
struct Bodies {
    fingerprint: TokenStream,
    /// Match arms on `self`.
    size: TokenStream,
    /// Match arms on `self`.
    encode: TokenStream,
    decode: TokenStream,
}

pub fn expand(item: &DeriveInput) -> Result<TokenStream> {
    let Bodies { fingerprint, size, encode, decode } = match &item.data {
        Data::Struct(data) => of_fields(&quote!(Self), &data.fields, None),
        Data::Enum(data) if !data.variants.is_empty() => of_enum(data),
        _ => return Err(Error::new_spanned(&item.ident, "a state is a struct, or an enum with variants")),
    };
    let state = &item.ident;
    let mut generics = item.generics.clone();
    generics
        .type_params_mut()
        .for_each(|parameter| parameter.bounds.push(parse_quote!(::mullion_sdk::State)));
    let (parameters, arguments, bounds) = generics.split_for_impl();

    Ok(quote! {
        #[automatically_derived]
        impl #parameters ::mullion_sdk::State for #state #arguments #bounds {
            const FINGERPRINT: ::mullion_sdk::Fingerprint = #fingerprint;

            #[inline]
            fn size(&self) -> usize {
                match self { #size }
            }

            #[inline(always)]
            fn encode(&self, out: &mut &mut [u8]) {
                match self { #encode }
            }

            #[inline(always)]
            fn decode(bytes: &mut &[u8]) -> ::core::option::Option<Self> {
                ::core::option::Option::Some(#decode)
            }
        }
    })
}

fn of_fields(path: &TokenStream, fields: &Fields, variant: Option<usize>) -> Bodies {
    let members: Vec<_> = fields.members().collect();
    let names = members.iter().map(|member| match member {
        Member::Named(name) => name.unraw().to_string(),
        Member::Unnamed(place) => place.index.to_string(),
    });
    let values: Vec<_> = (0..members.len()).map(|index| format_ident!("field_{index}")).collect();
    let states: Vec<_> = fields
        .iter()
        .map(|Field { ty, .. }| quote_spanned!(ty.span()=> <#ty as ::mullion_sdk::State>))
        .collect();
    let pattern = quote!(#path { #(#members: #values),* });
    let tag_size = variant.map_or(quote!(0), |index| quote!(::mullion_sdk::__private::length_size(#index)));
    let tag = variant.map(|index| quote!(::mullion_sdk::__private::encode_length(#index, out);));
    Bodies {
        fingerprint: quote!(::mullion_sdk::Fingerprint::of("struct")#(.word(#names).part(#states::FINGERPRINT))*),
        size: quote!(#pattern => #tag_size #(+ #states::size(#values))*,),
        encode: quote!(#pattern => { #tag #(#states::encode(#values, out);)* }),
        decode: quote!(#path { #(#members: #states::decode(bytes)?),* }),
    }
}

fn of_enum(data: &DataEnum) -> Bodies {
    let mut fingerprint = quote!(::mullion_sdk::Fingerprint::of("enum"));
    let (mut size, mut encode, mut decode) = (quote!(), quote!(), quote!());
    for (index, variant) in data.variants.iter().enumerate() {
        let ident = &variant.ident;
        let name = ident.unraw().to_string();
        let one = of_fields(&quote!(Self::#ident), &variant.fields, Some(index));
        let (layout, value) = (one.fingerprint, one.decode);
        fingerprint.extend(quote!(.word(#name).part(#layout)));
        size.extend(one.size);
        encode.extend(one.encode);
        decode.extend(quote!(#index => #value,));
    }
    let decode = quote! {
        match ::mullion_sdk::__private::decode_length(bytes)? {
            #decode
            _ => return ::core::option::Option::None,
        }
    };
    Bodies { fingerprint, size, encode, decode }
}
