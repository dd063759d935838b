//! Waiting for a service: what is worth another try, and how soon.

use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};

use crate::service::Link;

const FIRST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);
/// A long outage is logged again this often, since its cause may have changed.
const REMIND_AFTER: Duration = Duration::from_secs(60);

/// Why an attempt failed. The text holds no secret.
#[derive(Debug, PartialEq, Eq)]
pub enum Fault {
    /// The service is unreachable, or cannot serve just now.
    Passing(String),
    /// The service turns down the credentials. Those that once worked may work again, so this stops a run
    /// only at its start.
    Refused(String),
    /// No retry can help.
    Lasting(String),
}

impl Fault {
    /// The error that ends the run.
    pub fn stop(self, service: &str) -> anyhow::Error {
        let (Self::Passing(reason) | Self::Refused(reason) | Self::Lasting(reason)) = self;
        anyhow!("{service}: {reason}")
    }
}

/// Repeats attempts on one service, and keeps `status` and the log told.
pub struct Retry {
    service: String,
    link: Link,
    has_worked: bool,
    /// When the trouble was last logged, while there is some. That of another service on the same link is not
    /// this one's to clear.
    logged_at: Option<Instant>,
}

impl Retry {
    /// `service` names it in messages, as in `Redis at localhost:6379`.
    pub fn new(service: String, link: Link) -> Self {
        Self { service, link, has_worked: false, logged_at: None }
    }

    /// Repeats `attempt` with back-off until it succeeds, cannot succeed, or the run ends.
    pub fn until<T>(&mut self, mut attempt: impl FnMut() -> Result<T, Fault>) -> Result<T> {
        let mut pause = FIRST_PAUSE;
        loop {
            if let Some(value) = self.note(attempt())? {
                return Ok(value);
            }
            self.link.pause(pause)?;
            pause = (pause * 2).min(LONGEST_PAUSE);
        }
    }

    /// Reports the outcome of one attempt. `None` means that another is due.
    pub fn note<T>(&mut self, outcome: Result<T, Fault>) -> Result<Option<T>> {
        let service = &self.service;
        match outcome {
            Ok(value) => {
                if self.logged_at.take().is_some() {
                    tracing::info!("{service} is ready");
                    self.link.report(None);
                }
                self.has_worked = true;
                Ok(Some(value))
            }
            Err(fault @ Fault::Lasting(_)) => Err(fault.stop(service)),
            Err(fault @ Fault::Refused(_)) if !self.has_worked => Err(fault.stop(service)),
            Err(Fault::Passing(reason) | Fault::Refused(reason)) => {
                let trouble = format!("{service}: {}", reason.lines().next().unwrap_or_default());
                if self.logged_at.is_none_or(|at| at.elapsed() >= REMIND_AFTER) {
                    tracing::warn!("waiting for {trouble}");
                    self.logged_at = Some(Instant::now());
                }
                self.link.report(Some(trouble));
                Ok(None)
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::service::Abandoned;

    #[test]
    fn a_refusal_stops_the_start_and_is_waited_out_later() {
        let link = Link::default();
        let mut retry = Retry::new("Redis".into(), link.clone());
        let refused = || Err::<(), _>(Fault::Refused("wrong password".into()));
        assert_eq!(retry.note(refused()).unwrap_err().to_string(), "Redis: wrong password");

        retry.note(Ok(())).unwrap();
        assert_eq!(retry.note(refused()).unwrap(), None);
        assert_eq!(link.trouble().unwrap(), "Redis: wrong password");
        retry.note(Ok(())).unwrap();
        assert_eq!(link.trouble(), None);
    }

    #[test]
    fn the_end_of_the_run_ends_the_wait() {
        let link = Link::default();
        link.give_up_after(Duration::ZERO);
        let outcome = Retry::new("Redis".into(), link).until(|| Err::<(), _>(Fault::Passing("down".into())));
        assert!(outcome.unwrap_err().is::<Abandoned>());
    }
}
