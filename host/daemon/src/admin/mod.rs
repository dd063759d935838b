//! The admin HTTP API: the server that `run` starts, and the client that the other commands use.

mod address;
mod api;
mod client;
mod connections;
mod error;
mod guard;
mod server;
mod token;

use std::sync::Arc;

use axum::Router;
use axum::middleware::from_fn_with_state;
use tokio::sync::SetOnce;

use crate::dashboard::{self, History};
use crate::running::Running;
pub use address::Address;
pub use api::SwapRequest;
pub use client::{Client, Daemon};
pub use error::ApiError;
pub use guard::Authorized;
pub use server::{AddressInUse, Server};
use token::Token;

/// What every handler shares. Cheap to clone.
#[derive(Clone)]
pub struct Admin {
    /// Empty while the state is being restored.
    pub engine: Arc<SetOnce<Running>>,
    pub history: History,
    token: Token,
    /// The names, besides `localhost` and IP addresses, by which the server may be called.
    hosts: Arc<[String]>,
}

/// Every route, behind the checks of Host and Origin. A handler that takes a [`guard::Authorized`] needs the token.
fn router(admin: Admin) -> Router {
    api::routes()
        .merge(dashboard::routes())
        .fallback(error::no_such_route)
        .method_not_allowed_fallback(error::no_such_method)
        .layer(from_fn_with_state(admin.clone(), guard::check_caller))
        .with_state(admin)
}
