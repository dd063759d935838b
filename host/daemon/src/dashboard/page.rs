//! The page's files, which are part of the binary.

use axum::Router;
use axum::http::header;
use axum::routing::get;

use crate::admin::Admin;

/// Nothing but our own files runs or loads, and the browser refuses to turn any string into markup.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'; trusted-types 'none'";

macro_rules! assets {
    ($media_type:literal: $($name:literal),+) => {
        [$((concat!("/assets/", $name), $media_type, include_str!(concat!("assets/", $name)))),+]
    };
}

pub(super) fn routes() -> Router<Admin> {
    let scripts = assets!("text/javascript": "api.js", "changes.js", "charts.js", "dom.js", "format.js", "graph.js",
        "main.js", "members.js", "notices.js", "operators.js", "plan.js", "progress.js", "records.js", "tables.js");
    let files = [("/", "text/html", include_str!("assets/index.html"))]
        .into_iter()
        .chain(assets!("text/css": "page.css", "figures.css"))
        .chain(assets!("image/svg+xml": "icon.svg"))
        .chain(scripts);
    files.fold(Router::new(), |router, (path, media_type, text)| {
        let headers = [
            (header::CONTENT_TYPE, format!("{media_type}; charset=utf-8")),
            (header::CONTENT_SECURITY_POLICY, POLICY.into()),
        ];
        router.route(path, get((headers, text)))
    })
}
