//! How many files and sockets the process may have open.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// The usual soft limit of 1,024 is for programs that use `select`, and others are expected to raise it.
pub fn raise_limit() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    // Where it fails, the process runs as before.
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
}
