//! Every failure of the API is `{ "error": { "code", "message", "help" } }`.

use axum::Json;
use axum::extract::rejection::{BytesRejection, PathRejection, QueryRejection};
use axum::http::{Method, StatusCode, Uri, header};
use axum::response::{IntoResponse, Response};
use mullion_engine::request::RequestError;
use mullion_model::Diagnostic;
use serde::{Deserialize, Serialize};

/// Why a request was not carried out.
#[derive(Debug, Serialize, Deserialize)]
pub struct ApiError {
    pub code: Code,
    pub message: String,
    pub help: Option<String>,
}

/// The body of a failure.
#[derive(Serialize, Deserialize)]
pub(super) struct Failure {
    pub(super) error: ApiError,
}

/// The kinds of failure, each with its HTTP status.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[repr(u16)]
pub enum Code {
    BadRequest = 400,
    Unauthorized = 401,
    Forbidden = 403,
    NotFound = 404,
    MethodNotAllowed = 405,
    Conflict = 409,
    TooLarge = 413,
    UnsupportedMediaType = 415,
    Refused = 422,
    Internal = 500,
    NotRunning = 503,
}

impl ApiError {
    pub fn new(code: Code, message: impl Into<String>) -> Self {
        Self { code, message: message.into(), help: None }
    }

    pub fn help(self, help: impl Into<String>) -> Self {
        Self { help: Some(help.into()), ..self }
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        let status = StatusCode::from_u16(self.code as u16).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
        let challenge = (self.code == Code::Unauthorized).then_some([(header::WWW_AUTHENTICATE, "Bearer")]);
        (status, challenge, Json(Failure { error: self })).into_response()
    }
}

impl From<RequestError> for ApiError {
    fn from(error: RequestError) -> Self {
        let (code, Diagnostic { message, help, .. }) = match error {
            RequestError::NotFound(reason) => (Code::NotFound, reason),
            RequestError::Refused(reason) => (Code::Refused, reason),
            RequestError::Conflict(reason) => (Code::Conflict, reason),
            RequestError::Unavailable(reason) => (Code::NotRunning, reason),
            RequestError::Ended => (Code::NotRunning, Diagnostic::new(error.to_string())),
        };
        Self { code, message, help }
    }
}

impl From<PathRejection> for ApiError {
    fn from(rejection: PathRejection) -> Self {
        Self::new(Code::BadRequest, rejection.body_text())
    }
}

impl From<QueryRejection> for ApiError {
    fn from(rejection: QueryRejection) -> Self {
        Self::new(Code::BadRequest, rejection.body_text())
    }
}

impl From<BytesRejection> for ApiError {
    fn from(rejection: BytesRejection) -> Self {
        let is_too_large = rejection.status() == StatusCode::PAYLOAD_TOO_LARGE;
        Self::new(if is_too_large { Code::TooLarge } else { Code::BadRequest }, rejection.body_text())
    }
}

pub(super) async fn no_such_route(uri: Uri) -> ApiError {
    ApiError::new(Code::NotFound, format!("there is no route {}", uri.path()))
        .help("GET /v1 lists the routes")
}

pub(super) async fn no_such_method(method: Method, uri: Uri) -> ApiError {
    ApiError::new(Code::MethodNotAllowed, format!("{} does not take {method}", uri.path()))
}
