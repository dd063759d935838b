//! Serves a bounded number of connections, so that callers cannot take the descriptors that the stream needs.
//!
//! A connection is *busy* while a request of its own is being handled, and otherwise *idle*. When all places are
//! taken, a new connection gets that of the one that has been idle for longest. So idle ones lock nobody out.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use parking_lot::Mutex;
use rustix::process::{Resource, getrlimit};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::SetOnce;
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep, timeout};

/// How long answers that are on their way may delay the end of the process.
const FAREWELL: Duration = Duration::from_secs(2);
/// The wait before another look for a free place or descriptor.
const PAUSE: Duration = Duration::from_millis(10);

/// What connections may take.
#[derive(Clone, Copy)]
pub(super) struct Limits {
    connections: usize,
    /// A connection that sends no whole request head for this long is closed.
    idle: Duration,
    /// How long an idle and a busy connection keep their places though another waits. A burst of requests thus queues.
    idle_grace: Duration,
    busy_grace: Duration,
}

impl Limits {
    /// Those that leave the stream nearly all of the process's descriptors.
    pub(super) fn of_process() -> Self {
        let descriptors = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
        Self {
            connections: (descriptors / 16).clamp(4, 256) as usize,
            idle: Duration::from_secs(30),
            idle_grace: Duration::from_millis(100),
            busy_grace: Duration::from_secs(2),
        }
    }
}

/// What a connection does, and since when. The least gives up its place first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Activity {
    Idle(Instant),
    Busy(Instant),
}

struct Connection {
    activity: Arc<Mutex<Activity>>,
    task: JoinHandle<()>,
}

/// Serves until `stop` is set.
pub(super) async fn serve(listener: TcpListener, router: Router, limits: Limits, stop: Arc<SetOnce<()>>) {
    let mut open = Vec::new();
    let accept = async {
        loop {
            let Ok((stream, _)) = listener.accept().await else {
                sleep(PAUSE).await;
                continue;
            };
            make_room(&mut open, limits).await;
            let activity = Arc::new(Mutex::new(Activity::Idle(Instant::now())));
            let task = tokio::spawn(converse(stream, router.clone(), limits, activity.clone(), stop.clone()));
            open.push(Connection { activity, task });
        }
    };
    tokio::select! { () = accept => {}, _ = stop.wait() => {} }
    drop(listener);
    let all_ended = async {
        for connection in open {
            drop(connection.task.await);
        }
    };
    _ = timeout(FAREWELL, all_ended).await;
}

async fn make_room(open: &mut Vec<Connection>, limits: Limits) {
    loop {
        // A connection whose request has come must get to read it, or it would pass for idle.
        tokio::task::yield_now().await;
        open.retain(|connection| !connection.task.is_finished());
        let activities = open.iter().map(|connection| *connection.activity.lock());
        let Some((activity, index)) = activities.zip(0..).min().filter(|_| open.len() >= limits.connections)
        else {
            return;
        };
        let has_had_its_time = match activity {
            Activity::Idle(since) => since.elapsed() >= limits.idle_grace,
            Activity::Busy(since) => since.elapsed() >= limits.busy_grace,
        };
        if has_had_its_time {
            let Connection { task, .. } = open.swap_remove(index);
            task.abort();
            // Its descriptor is free only once it has ended.
            drop(task.await);
            return;
        }
        sleep(PAUSE).await;
    }
}

async fn converse(
    stream: TcpStream,
    router: Router,
    limits: Limits,
    activity: Arc<Mutex<Activity>>,
    stop: Arc<SetOnce<()>>,
) {
    drop(stream.set_nodelay(true));
    let router = TowerToHyperService::new(router);
    let service = service_fn(move |request| {
        *activity.lock() = Activity::Busy(Instant::now());
        let (response, activity) = (router.call(request), activity.clone());
        async move {
            let response = response.await;
            *activity.lock() = Activity::Idle(Instant::now());
            response
        }
    });
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(limits.idle);
    let mut connection = pin!(http.serve_connection(TokioIo::new(stream), service));
    tokio::select! {
        _ = connection.as_mut() => return,
        _ = stop.wait() => connection.as_mut().graceful_shutdown(),
    }
    drop(connection.await);
}

#[cfg(test)]
mod tests {
    use std::io::{Read, Write};
    use std::net::{SocketAddr, TcpStream};
    use std::sync::mpsc;

    use axum::routing::get;
    use tokio::runtime::Runtime;

    use super::*;

    /// Only ends a test that hangs.
    const LONG: Duration = Duration::from_secs(180);
    const LIMITS: Limits = Limits {
        connections: 2,
        idle: Duration::from_secs(3600),
        idle_grace: Duration::from_millis(100),
        busy_grace: LONG,
    };

    /// A server whose `/held` answers once `release` is set.
    struct Rig {
        address: SocketAddr,
        release: Arc<SetOnce<()>>,
        is_held: mpsc::Receiver<()>,
        _runtime: Runtime,
    }

    impl Rig {
        fn new(limits: Limits) -> Self {
            let runtime =
                tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
            let (release, (tell, is_held)) = (Arc::new(SetOnce::new()), mpsc::channel());
            let released = release.clone();
            let held = move || async move {
                tell.send(()).unwrap();
                released.wait().await;
                "released"
            };
            let router = Router::new().route("/", get("at once")).route("/held", get(held));
            let listener = runtime.block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
            let address = listener.local_addr().unwrap();
            runtime.spawn(serve(listener, router, limits, Arc::default()));
            Self { address, release, is_held, _runtime: runtime }
        }

        fn send(&self, text: &str) -> TcpStream {
            let mut stream = TcpStream::connect(self.address).unwrap();
            stream.set_read_timeout(Some(LONG)).unwrap();
            stream.write_all(text.as_bytes()).unwrap();
            stream
        }

        fn hold(&self) -> TcpStream {
            let stream = self.send("GET /held HTTP/1.0\r\n\r\n");
            self.is_held.recv().unwrap();
            stream
        }
    }

    /// All that comes until the server hangs up.
    fn answer(mut stream: TcpStream) -> String {
        let mut text = String::new();
        stream.read_to_string(&mut text).unwrap();
        text
    }

    #[test]
    fn a_connection_is_closed_when_it_is_silent_before_within_or_after_a_request_but_not_while_it_waits() {
        let rig = Rig::new(Limits { connections: 9, idle: Duration::from_millis(500), ..LIMITS });
        let held = rig.hold();
        let [before, within, after] =
            ["", "GET / HTTP/1.1\r\nhost", "GET / HTTP/1.1\r\nhost: a\r\n\r\n"].map(|text| rig.send(text));
        assert_eq!([answer(before), answer(within)], ["", ""]);
        assert!(answer(after).ends_with("at once"));
        rig.release.set(()).unwrap();
        assert!(answer(held).ends_with("released"));
    }

    #[test]
    fn an_idle_connection_gives_up_its_place_before_an_older_busy_one() {
        let rig = Rig::new(LIMITS);
        let (held, idle) = (rig.hold(), rig.send(""));
        assert!(answer(rig.send("GET / HTTP/1.0\r\n\r\n")).ends_with("at once"));
        assert_eq!(answer(idle), "");
        rig.release.set(()).unwrap();
        assert!(answer(held).ends_with("released"));
    }

    #[test]
    fn requests_that_never_end_lock_nobody_out() {
        let rig = Rig::new(Limits { busy_grace: Duration::from_millis(100), ..LIMITS });
        let (first, second) = (rig.hold(), rig.hold());
        assert!(answer(rig.send("GET / HTTP/1.0\r\n\r\n")).ends_with("at once"));
        rig.release.set(()).unwrap();
        assert_eq!(answer(first), "");
        assert!(answer(second).ends_with("released"));
    }
}
