//! Windows that belong to one key: its [`sessions`], or its count or global windows, which are [`counted`].

mod counted;
mod record;
mod sessions;
mod update;
mod windows;

pub(crate) use record::KeyWindows;
pub(super) use windows::UnalignedWindows;
