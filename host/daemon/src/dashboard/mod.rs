//! What the daemon shows of itself: the page, its history and recent rows, Prometheus's metrics, and the probes.
//!
//! All of it is read from the engine's status registry on the admin thread, so no reader can hold up the stream.

mod exposition;
mod history;
mod metrics;
mod page;

use std::collections::BTreeMap;

use axum::extract::rejection::QueryRejection;
use axum::extract::{Query, State};
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use axum::routing::get;
use axum::{Json, Router};
use serde::Deserialize;
use serde_json::Value;

use crate::admin::{Admin, ApiError, Authorized};
use crate::running::Running;
pub use history::{Excerpt, History, Rates};

/// The routes outside `/v1`.
pub fn routes() -> Router<Admin> {
    page::routes()
        .route("/metrics", get(scrape))
        .route("/healthz", get("ok\n"))
        .route("/readyz", get(readiness))
}

async fn scrape(State(admin): State<Admin>) -> impl IntoResponse {
    let status = admin.engine.get().map(Running::own_status);
    ([(header::CONTENT_TYPE, exposition::CONTENT_TYPE)], metrics::render(status.as_ref()))
}

async fn readiness(State(admin): State<Admin>) -> (StatusCode, String) {
    match admin.engine.get().map_or(Some("The state is being restored.".into()), Running::unreadiness) {
        Some(reason) => (StatusCode::SERVICE_UNAVAILABLE, format!("{reason}\n")),
        None => (StatusCode::OK, "ok\n".into()),
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct HistoryQuery {
    #[serde(default)]
    after: u64,
}

/// `GET /v1/history`.
pub async fn history(
    State(admin): State<Admin>,
    query: Result<Query<HistoryQuery>, QueryRejection>,
) -> Result<Json<Excerpt>, ApiError> {
    Ok(Json(admin.history.after(query?.after)))
}

/// `GET /v1/recent`.
pub async fn recent(_: Authorized, State(admin): State<Admin>) -> Json<BTreeMap<String, Vec<Value>>> {
    Json(admin.engine.wait().await.recent_rows())
}
