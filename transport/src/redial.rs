//! The pause between attempts at a connection that is to be kept up.

use std::{fmt::Display, time::Duration};

pub struct Redial {
    interval: Duration,
    last_complaint: String,
}

impl Default for Redial {
    fn default() -> Self {
        Self::every(Duration::from_millis(200))
    }
}

impl Redial {
    pub fn every(interval: Duration) -> Self {
        Self { interval, last_complaint: String::new() }
    }

    /// The next failure is news, whatever it is.
    pub fn succeeded(&mut self) {
        self.last_complaint.clear();
    }

    /// Calls `warn` unless the last attempt failed alike. The next is due when the result is ready.
    pub fn failed(&mut self, error: impl Display, warn: impl FnOnce(&str)) -> tokio::time::Sleep {
        let complaint = format!("{error:#}");
        if complaint != self.last_complaint {
            warn(&complaint);
            self.last_complaint = complaint;
        }
        tokio::time::sleep(self.interval)
    }
}
