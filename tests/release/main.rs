//! What a release has promised to go on reading and offering. `README.md` says what is kept here, and why.

mod fixture;
mod interface;
mod make;
mod model;
mod stored;
