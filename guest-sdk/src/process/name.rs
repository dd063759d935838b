//! The names of a map's entries, as bytes that sort as the names do. Like a state's, the encoding never changes.

use crate::{Date, Duration, State, Timestamp};

/// A type by which the entries of a [`StateMap`](crate::StateMap) are found and sorted: an integer, `bool`,
/// `String`, [`Timestamp`], [`Date`], [`Duration`], or a tuple of up to four of those.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot name the entries of a map",
    note = "use an integer, a string, a time or a tuple of those"
)]
pub trait Name: State + Ord + 'static {
    /// Appends bytes that sort as the names do, and of which none is the start of another's.
    fn write_name(&self, out: &mut Vec<u8>);

    /// Reads one from the front of `bytes`, and moves `bytes` past it. `None` if they do not hold one.
    fn read_name(bytes: &mut &[u8]) -> Option<Self>;
}

pub(super) fn to_bytes<N: Name>(name: &N) -> Vec<u8> {
    let mut bytes = Vec::new();
    name.write_name(&mut bytes);
    bytes
}

pub(super) fn from_bytes<N: Name>(mut bytes: &[u8]) -> Option<N> {
    N::read_name(&mut bytes).filter(|_| bytes.is_empty())
}

/// Big-endian, with the sign bit flipped.
macro_rules! integers {
    ($($type:ty)*) => {$(
        impl Name for $type {
            fn write_name(&self, out: &mut Vec<u8>) {
                out.extend_from_slice(&(self ^ Self::MIN).to_be_bytes());
            }

            fn read_name(bytes: &mut &[u8]) -> Option<Self> {
                Some(Self::from_be_bytes(bytes.split_off(..size_of::<Self>())?.try_into().ok()?) ^ Self::MIN)
            }
        }
    )*};
}

integers!(u8 u16 u32 u64 i8 i16 i32 i64);

macro_rules! wrappers {
    ($($type:ident)*) => {$(
        impl Name for $type {
            fn write_name(&self, out: &mut Vec<u8>) {
                self.0.write_name(out);
            }

            fn read_name(bytes: &mut &[u8]) -> Option<Self> {
                Name::read_name(bytes).map(Self)
            }
        }
    )*};
}

wrappers!(Timestamp Date Duration);

impl Name for bool {
    fn write_name(&self, out: &mut Vec<u8>) {
        out.push((*self).into());
    }

    fn read_name(bytes: &mut &[u8]) -> Option<Self> {
        Self::decode(bytes)
    }
}

/// Each byte plus one, and then a zero. No byte of UTF-8 is 255.
impl Name for String {
    fn write_name(&self, out: &mut Vec<u8>) {
        out.extend(self.bytes().map(|byte| byte + 1).chain([0]));
    }

    fn read_name(bytes: &mut &[u8]) -> Option<Self> {
        let length = bytes.iter().position(|&byte| byte == 0)?;
        Self::from_utf8(bytes.split_off(..=length)?[..length].iter().map(|byte| byte - 1).collect()).ok()
    }
}

impl Name for () {
    fn write_name(&self, _: &mut Vec<u8>) {}

    fn read_name(_: &mut &[u8]) -> Option<Self> {
        Some(())
    }
}

macro_rules! tuples {
    ($(($($part:ident $index:tt),+))*) => {$(
        impl<$($part: Name),+> Name for ($($part,)+) {
            fn write_name(&self, out: &mut Vec<u8>) {
                $(self.$index.write_name(out);)+
            }

            fn read_name(bytes: &mut &[u8]) -> Option<Self> {
                Some(($($part::read_name(bytes)?,)+))
            }
        }
    )*};
}

tuples!((A 0, B 1) (A 0, B 1, C 2) (A 0, B 1, C 2, D 3));

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bytes_sort_as_names_do_and_come_back_whole() {
        let texts = ["", "\0", "\0a", "a", "a\0", "ab", "é", "\u{10FFFF}"];
        let numbers = [i64::MIN, -256, -1, 0, 1, 256, i64::MAX];
        let names: Vec<_> =
            texts.iter().flat_map(|&text| numbers.map(|number| (text.to_owned(), number))).collect();
        assert!(names.is_sorted() && names.iter().map(to_bytes).is_sorted());
        for name in names {
            assert_eq!(from_bytes(&to_bytes(&name)), Some(name));
        }
        assert_eq!(to_bytes(&("a".to_owned(), -2_i16)), [b'b', 0, 0x7F, 0xFE]);
    }
}
