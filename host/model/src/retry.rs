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
    /// The service turns down the credentials, or withholds something that only its operator can give. What
    /// once worked may work again, so this stops a run only at its start.
    Refused(String),
    /// No retry can help.
    Lasting(String),
}

impl Fault {
    /// What went wrong, with any help on further lines.
    pub fn reason(&self) -> &str {
        let (Self::Passing(reason) | Self::Refused(reason) | Self::Lasting(reason)) = self;
        reason
    }

    /// The error that ends the run.
    pub fn stop(self, service: &str) -> anyhow::Error {
        anyhow!("{service}: {}", self.reason())
    }
}

/// Repeats attempts on one service, and keeps `status` and the log told.
pub struct Retry {
    service: String,
    link: Link,
    has_worked: bool,
    /// Whether the run is at its start, where the first success does not tell.
    is_starting: Option<bool>,
    has_logged_refusal: bool,
    /// When the trouble was last logged, while there is some. That of another service on the same link is not
    /// this one's to clear.
    logged_at: Option<Instant>,
}

impl Retry {
    /// `service` names it in messages, as in `Redis at localhost:6379`.
    pub fn new(service: String, link: Link) -> Self {
        Self {
            service,
            link,
            has_worked: false,
            is_starting: None,
            has_logged_refusal: false,
            logged_at: None,
        }
    }

    /// Says whether a refusal stops the run. Without this, one does until an attempt has succeeded, which is too
    /// early for a start of several steps.
    pub fn starting(self, is_starting: bool) -> Self {
        Self { is_starting: Some(is_starting), ..self }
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
                (self.has_worked, self.has_logged_refusal) = (true, false);
                Ok(Some(value))
            }
            Err(fault @ Fault::Lasting(_)) => Err(fault.stop(service)),
            Err(fault @ Fault::Refused(_)) if self.is_starting.unwrap_or(!self.has_worked) => {
                Err(fault.stop(service))
            }
            Err(fault) => {
                let trouble = format!("{service}: {}", fault.reason().lines().next().unwrap_or_default());
                // A refusal needs somebody to act, so an outage that came before it must not hide it.
                let is_news = matches!(fault, Fault::Refused(_)) && !self.has_logged_refusal;
                self.has_logged_refusal |= is_news;
                if is_news || self.logged_at.is_none_or(|at| at.elapsed() >= REMIND_AFTER) {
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
    fn a_refusal_stops_any_step_of_a_start_and_no_step_of_a_restart() {
        let refused = || Err::<(), _>(Fault::Refused("no Write".into()));
        let mut start = Retry::new("Kafka".into(), Link::default()).starting(true);
        start.note(Ok(())).unwrap();
        assert!(start.note(refused()).is_err());
        let mut restart = Retry::new("Kafka".into(), Link::default()).starting(false);
        assert_eq!(restart.note(refused()).unwrap(), None);
    }

    #[test]
    fn the_end_of_the_run_ends_the_wait() {
        let link = Link::default();
        link.give_up_after(Duration::ZERO);
        let outcome = Retry::new("Redis".into(), link).until(|| Err::<(), _>(Fault::Passing("down".into())));
        assert!(outcome.unwrap_err().is::<Abandoned>());
    }
}
