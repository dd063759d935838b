//! The encoding of numbers, times, options, tuples and arrays.

use super::{Fingerprint, State, put};
use crate::{Date, Duration, Timestamp};

macro_rules! numbers {
    ($($type:ident)*) => {$(
        impl State for $type {
            const FINGERPRINT: Fingerprint = Fingerprint::of(stringify!($type));

            #[inline]
            fn size(&self) -> usize {
                size_of::<Self>()
            }

            #[inline(always)]
            fn encode(&self, out: &mut &mut [u8]) {
                put(&self.to_le_bytes(), out);
            }

            #[inline(always)]
            fn decode(bytes: &mut &[u8]) -> Option<Self> {
                let front;
                (front, *bytes) = bytes.split_first_chunk()?;
                Some(Self::from_le_bytes(*front))
            }
        }
    )*};
}

numbers!(u8 u16 u32 u64 u128 i8 i16 i32 i64 i128 f32 f64);

macro_rules! stored_as_numbers {
    ($($type:ty: $name:literal as $number:ty, $to_number:expr, $from_number:expr;)*) => {$(
        impl State for $type {
            const FINGERPRINT: Fingerprint = Fingerprint::of($name);

            #[inline]
            fn size(&self) -> usize {
                size_of::<$number>()
            }

            #[inline(always)]
            fn encode(&self, out: &mut &mut [u8]) {
                <$number>::encode(&$to_number(*self), out);
            }

            #[inline(always)]
            fn decode(bytes: &mut &[u8]) -> Option<Self> {
                <$number>::decode(bytes).and_then($from_number)
            }
        }
    )*};
}

stored_as_numbers! {
    bool: "bool" as u8, u8::from, |byte| (byte < 2).then_some(byte == 1);
    char: "char" as u32, u32::from, char::from_u32;
    usize: "usize" as u64, |size| size as u64, |size| size.try_into().ok();
    isize: "isize" as i64, |size| size as i64, |size| size.try_into().ok();
    Timestamp: "timestamp" as i64, |time: Self| time.0, |millis| Some(Self(millis));
    Duration: "duration" as i64, |span: Self| span.0, |millis| Some(Self(millis));
    Date: "date" as i32, |date: Self| date.0, |days| Some(Self(days));
}

impl<T: State> State for Option<T> {
    const FINGERPRINT: Fingerprint = Fingerprint::of("option").part(T::FINGERPRINT);

    #[inline]
    fn size(&self) -> usize {
        1 + self.as_ref().map_or(0, T::size)
    }

    #[inline]
    fn encode(&self, out: &mut &mut [u8]) {
        self.is_some().encode(out);
        if let Some(value) = self {
            value.encode(out);
        }
    }

    #[inline]
    fn decode(bytes: &mut &[u8]) -> Option<Self> {
        if bool::decode(bytes)? { T::decode(bytes).map(Some) } else { Some(None) }
    }
}

impl<T: State, const N: usize> State for [T; N] {
    const FINGERPRINT: Fingerprint =
        Fingerprint::of("array").part(Fingerprint(N as u64)).part(T::FINGERPRINT);

    #[inline]
    fn size(&self) -> usize {
        self.iter().map(T::size).sum()
    }

    #[inline]
    fn encode(&self, out: &mut &mut [u8]) {
        self.iter().for_each(|item| item.encode(out));
    }

    #[inline]
    fn decode(bytes: &mut &[u8]) -> Option<Self> {
        let items: [_; N] = std::array::from_fn(|_| T::decode(bytes));
        items.iter().all(Option::is_some).then(|| items.map(|item| item.expect("every item was decoded")))
    }
}

macro_rules! tuples {
    ($(($($item:ident $index:tt),+))*) => {$(
        impl<$($item: State),+> State for ($($item,)+) {
            const FINGERPRINT: Fingerprint = Fingerprint::of("tuple")$(.part($item::FINGERPRINT))+;

            #[inline]
            fn size(&self) -> usize {
                0 $(+ self.$index.size())+
            }

            #[inline]
            fn encode(&self, out: &mut &mut [u8]) {
                $(self.$index.encode(out);)+
            }

            #[inline]
            fn decode(bytes: &mut &[u8]) -> Option<Self> {
                Some(($($item::decode(bytes)?,)+))
            }
        }
    )*};
}

tuples! {
    (A 0)
    (A 0, B 1)
    (A 0, B 1, C 2)
    (A 0, B 1, C 2, D 3)
    (A 0, B 1, C 2, D 3, E 4)
    (A 0, B 1, C 2, D 3, E 4, F 5)
}

impl State for () {
    const FINGERPRINT: Fingerprint = Fingerprint::of("unit");

    fn size(&self) -> usize {
        0
    }

    fn encode(&self, _: &mut &mut [u8]) {}

    fn decode(_: &mut &[u8]) -> Option<Self> {
        Some(())
    }
}
