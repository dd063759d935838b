//! Every failure of the API is `{ "error": { "code", "message", "help" } }`.

use axum::Json;
use axum::extract::rejection::{BytesRejection, PathRejection, QueryRejection};
use axum::http::{Method, StatusCode, Uri, header};
use axum::response::{IntoResponse, Response};
use mullion_engine::request::RequestError;
use mullion_model::Diagnostic;
use serde::{Deserialize, Serialize};

use crate::reload::ReloadError;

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

/// The kinds of failure.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Code {
    BadRequest,
    Unauthorized,
    Forbidden,
    NotFound,
    MethodNotAllowed,
    Conflict,
    TooLarge,
    UnsupportedMediaType,
    Refused,
    InvalidPipeline,
    Internal,
    NotRunning,
}

impl Code {
    fn status(self) -> StatusCode {
        match self {
            Self::BadRequest => StatusCode::BAD_REQUEST,
            Self::Unauthorized => StatusCode::UNAUTHORIZED,
            Self::Forbidden => StatusCode::FORBIDDEN,
            Self::NotFound => StatusCode::NOT_FOUND,
            Self::MethodNotAllowed => StatusCode::METHOD_NOT_ALLOWED,
            Self::Conflict => StatusCode::CONFLICT,
            Self::TooLarge => StatusCode::PAYLOAD_TOO_LARGE,
            Self::UnsupportedMediaType => StatusCode::UNSUPPORTED_MEDIA_TYPE,
            Self::Refused | Self::InvalidPipeline => StatusCode::UNPROCESSABLE_ENTITY,
            Self::Internal => StatusCode::INTERNAL_SERVER_ERROR,
            Self::NotRunning => StatusCode::SERVICE_UNAVAILABLE,
        }
    }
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
        let challenge = (self.code == Code::Unauthorized).then_some([(header::WWW_AUTHENTICATE, "Bearer")]);
        (self.code.status(), challenge, Json(Failure { error: self })).into_response()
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

impl From<ReloadError> for ApiError {
    fn from(error: ReloadError) -> Self {
        match error {
            ReloadError::Invalid(mut error) => {
                let help = error.help.take();
                // The message goes on with the file's line, as `mullion check` shows it.
                Self { code: Code::InvalidPipeline, message: error.to_string(), help }
            }
            ReloadError::Request(error) => error.into(),
        }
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
