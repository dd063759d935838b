//! The operators that come with Mullion. They are components like any other.

/// Names and components in order of name, as the build script lists them.
static BUILT_INS: &[(&str, &[u8])] = include!(concat!(env!("OUT_DIR"), "/built_ins.rs"));

/// The component of the built-in operator with this name.
pub fn built_in(name: &str) -> Option<&'static [u8]> {
    BUILT_INS.iter().find(|(known, _)| *known == name).map(|(_, bytes)| *bytes)
}

/// The names of the built-in operators, in order.
pub fn built_in_names() -> impl Iterator<Item = &'static str> {
    BUILT_INS.iter().map(|(name, _)| *name)
}
