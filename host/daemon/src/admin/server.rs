//! Listens, on a thread of its own, for as long as the run lasts.

use std::io::ErrorKind;
use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;
use std::thread::{self, JoinHandle};

use anyhow::{Result, anyhow};
use tokio::sync::SetOnce;

use super::connections::{self, Limits};
use super::token::{Token, TokenFile};
use super::{Address, Admin, router};
use crate::dashboard::History;
use crate::running::Running;

/// Requests that wait for the engine run on these. They may call a guest, which needs the stack.
const BLOCKING_THREADS: usize = 32;
const STACK_BYTES: usize = 8 << 20;

/// Something else listens there.
#[derive(Debug, thiserror::Error)]
#[error(
    "the admin address {0} is in use, perhaps by another daemon\n  \
     help: give this one its own with --admin HOST:PORT; port 0 picks a free one"
)]
pub struct AddressInUse(Address);

/// The running API, which ends when this is dropped.
pub struct Server {
    bound: SocketAddr,
    link: String,
    engine: Arc<SetOnce<Running>>,
    stop: Arc<SetOnce<()>>,
    thread: Option<JoinHandle<()>>,
    token_file: Option<TokenFile>,
}

impl Server {
    /// Starts before the engine, so that a taken address fails the run at once and probes are answered during a long
    /// restore. `hosts` are further names by which it may be called.
    pub fn start(address: &Address, hosts: &[String]) -> Result<Self> {
        let given = Token::from_environment()?;
        let listener = listen(address)?;
        let bound = listener.local_addr()?;
        let token = given.clone().map_or_else(Token::random, Ok)?;
        let token_file = given.is_none().then(|| TokenFile::leave(&token, bound)).transpose()?;

        let (engine, stop) = (Arc::new(SetOnce::new()), Arc::new(SetOnce::new()));
        let hosts = hosts.iter().chain([&address.host]).cloned().collect();
        let link =
            format!("http://{bound}/{}", if given.is_none() { token.fragment() } else { String::new() });
        let history = History::default();
        let router = router(Admin { engine: engine.clone(), history: history.clone(), token, hosts });
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .thread_name("admin-request")
            .thread_stack_size(STACK_BYTES)
            .max_blocking_threads(BLOCKING_THREADS)
            .build()?;
        runtime.spawn(history.record(engine.clone()));
        listener.set_nonblocking(true)?;
        let listener = runtime.block_on(async { tokio::net::TcpListener::from_std(listener) })?;
        let serve = connections::serve(listener, router, Limits::of_process(), stop.clone());
        let thread = thread::Builder::new().name("admin".into()).spawn(move || {
            runtime.block_on(serve);
            runtime.shutdown_background();
        })?;

        let path = token_file.as_ref().map(|file| tracing::field::debug(&file.0));
        tracing::info!(url = %format_args!("http://{bound}"), token_file = path, "the admin API is listening");
        if !bound.ip().is_loopback() {
            tracing::warn!("the admin API is not on loopback, and its token crosses the network unencrypted");
        }
        Ok(Self { bound, link, engine, stop, thread: Some(thread), token_file })
    }

    /// Where it listens.
    pub fn address(&self) -> SocketAddr {
        self.bound
    }

    /// The dashboard's URL. It holds the token if that was made for this run, and never the user's own.
    pub fn link(&self) -> &str {
        &self.link
    }

    /// Lets the requests that wait for the engine go on.
    pub fn attach(&self, engine: Running) {
        drop(self.engine.set(engine));
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        // First, since the next daemon may write its own as soon as the address is free.
        self.token_file = None;
        let _ = self.stop.set(());
        drop(self.thread.take().map(JoinHandle::join));
    }
}

fn listen(address: &Address) -> Result<TcpListener> {
    // Only one of a name's addresses, or a second daemon would quietly take the next.
    let first = address.resolve()?.into_iter().min_by_key(|address| address.is_ipv6());
    TcpListener::bind(first.as_slice()).map_err(|error| match error.kind() {
        ErrorKind::AddrInUse => AddressInUse(address.clone()).into(),
        _ => anyhow!("cannot listen on the admin address {address}: {error}"),
    })
}
