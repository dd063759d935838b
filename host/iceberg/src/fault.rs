//! Which errors are worth another try, and how they read.

use std::collections::BTreeMap;
use std::error::Error;
use std::io;

use mullion_model::pipeline::Secret;
use mullion_model::retry::Fault;

/// Parts of the names of properties whose values are secret.
const SECRET_WORDS: [&str; 7] = ["secret", "token", "credential", "password", "key-id", "sse.key", "header."];
/// A shorter value would match ordinary words, and hiding those would give it away.
const SHORTEST_SECRET: usize = 4;

/// What a catalog's client knows of an error.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Trouble {
    #[error("another writer has changed it")]
    Conflict,
    #[error("{0}")]
    Unreachable(String),
    #[error("{0}")]
    Refused(String),
}

/// Sorts errors, and keeps secrets out of their text, which may quote a server.
pub(crate) struct FaultClassifier {
    secrets: Vec<String>,
}

impl FaultClassifier {
    pub(crate) fn new(properties: &BTreeMap<String, Secret>) -> Self {
        let secrets =
            properties.iter().filter(|(name, _)| SECRET_WORDS.iter().any(|word| name.contains(word)));
        // A credential is `ID:SECRET`, and a header may be `SCHEME SECRET`.
        let last_parts = secrets.filter_map(|(_, Secret(value))| value.rsplit([':', ' ']).next());
        Self { secrets: last_parts.filter(|part| part.len() >= SHORTEST_SECRET).map(String::from).collect() }
    }

    pub(crate) fn fault(&self, error: &anyhow::Error) -> Fault {
        let kind = error.chain().find_map(kind).unwrap_or(Fault::Lasting);
        let mut parts: Vec<String> = error.chain().filter_map(describe).collect();
        parts.dedup_by(|later, earlier| earlier.contains(later.as_str()));
        kind(self.secrets.iter().fold(parts.join(": "), |text, secret| text.replace(secret, "***")))
    }
}

/// Whether a file was not there, which another writer's upkeep explains if the table has changed.
pub(crate) fn is_missing_file(error: &anyhow::Error) -> bool {
    let mut causes = error.chain().filter_map(|cause| cause.downcast_ref::<opendal::Error>());
    causes.any(|error| error.kind() == opendal::ErrorKind::NotFound)
}

fn kind(cause: &(dyn Error + 'static)) -> Option<fn(String) -> Fault> {
    if let Some(trouble) = cause.downcast_ref::<Trouble>() {
        return Some(if let Trouble::Refused(_) = trouble { Fault::Refused } else { Fault::Passing });
    }
    cause.downcast_ref::<opendal::Error>().map(storage_kind)
}

/// OpenDAL calls most errors `Unexpected`, and its retry layer marks them all alike, so this looks at their causes.
fn storage_kind(error: &opendal::Error) -> fn(String) -> Fault {
    use io::ErrorKind::{
        FileTooLarge, InvalidFilename, InvalidInput, IsADirectory, NotADirectory, ReadOnlyFilesystem,
    };
    let on_disk = error.source().and_then(|cause| cause.downcast_ref::<io::Error>()).map(io::Error::kind);
    let causes = || std::iter::successors(error.source(), |&cause| cause.source());
    let has_code =
        |codes: &[&str]| codes.iter().any(|code| error.message().contains(&format!("code: {code:?}")));
    match (error.kind(), status(error)) {
        (opendal::ErrorKind::PermissionDenied, _) | (_, Some(401)) => Fault::Refused,
        (opendal::ErrorKind::RateLimited, _) | (_, Some(408 | 409 | 499)) => Fault::Passing,
        (opendal::ErrorKind::Unexpected, Some(300..=499 | 501)) => {
            if has_code(&["RequestTimeout", "IncompleteBody", "BadDigest"]) {
                Fault::Passing
            } else if has_code(&["ExpiredToken", "InvalidToken", "TokenRefreshRequired"]) {
                Fault::Refused
            } else {
                Fault::Lasting
            }
        }
        (opendal::ErrorKind::Unexpected, _) => match on_disk {
            Some(FileTooLarge | InvalidFilename | InvalidInput | IsADirectory | NotADirectory) => {
                Fault::Lasting
            }
            Some(ReadOnlyFilesystem) => Fault::Refused,
            _ if ["building http request", "request url is invalid"].contains(&error.message()) => {
                Fault::Lasting
            }
            // It has found no credentials.
            _ if error.message() == "signing http request" => Fault::Refused,
            _ if causes().any(|cause| is_about_tls(&cause.to_string())) => Fault::Refused,
            _ => Fault::Passing,
        },
        _ => Fault::Lasting,
    }
}

/// The HTTP status of S3's answer, which OpenDAL gives only in the error's text.
fn status(error: &opendal::Error) -> Option<u16> {
    error.to_string().split_once("response: Parts { status: ")?.1.get(..3)?.parse().ok()
}

/// Whether an error says that a server's certificate is not trusted. The TLS libraries have no common type for that.
pub(crate) fn is_about_tls(text: &str) -> bool {
    ["certificate verify failed", "invalid peer certificate"].iter().any(|words| text.contains(words))
}

/// One link of a chain. These libraries' errors would each repeat all their causes, and a response's headers.
fn describe(cause: &(dyn Error + 'static)) -> Option<String> {
    if let Some(error) = cause.downcast_ref::<iceberg::Error>() {
        let only_wraps = cause.source().is_some_and(|source| source.is::<opendal::Error>());
        return (!only_wraps).then(|| error.message().into());
    }
    if let Some(error) = cause.downcast_ref::<opendal::Error>() {
        let kind = status(error).map_or_else(|| error.kind().to_string(), |status| format!("HTTP {status}"));
        return Some(format!("storage: {} ({kind})", error.message()));
    }
    let only_wraps = cause.is::<parquet::errors::ParquetError>() && cause.source().is_some();
    (!only_wraps).then(|| cause.to_string())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn finding_no_credentials_for_s3_is_a_refusal() {
        let error = opendal::raw::new_request_sign_error(anyhow::anyhow!("no credentials")).into();
        assert!(matches!(FaultClassifier::new(&BTreeMap::new()).fault(&error), Fault::Refused(_)));
    }

    #[test]
    fn a_server_that_quotes_a_secret_does_not_get_it_into_the_log() {
        let properties = BTreeMap::from([("credential".into(), Secret("mullion:hunter2".into()))]);
        let error = Trouble::Refused("hunter2 is not the secret of mullion".into()).into();
        assert_eq!(
            FaultClassifier::new(&properties).fault(&error),
            Fault::Refused("*** is not the secret of mullion".into())
        );
    }
}
