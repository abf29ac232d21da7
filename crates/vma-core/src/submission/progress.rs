//! How far one batch has got.

use std::collections::VecDeque;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use super::contents::Submission;
use crate::error::{Error, Result};
use crate::lock::{Lock, rank};

/// Any thread may complete a batch's submissions, and they complete in order.
#[derive(Debug, Default)]
pub(crate) struct Progress {
    /// Locked while a fence is waited for, so only those who need this batch wait for each other.
    pub(super) pending: Lock<VecDeque<Submission>, { rank::BATCH }>,
    /// The staging that they hold.
    pub(super) staged: AtomicU64,
    pub last_serial: AtomicU64,
    /// Whether no submission is to follow.
    is_sealed: AtomicBool,
    /// Whether all have completed too.
    pub(super) is_over: AtomicBool,
    /// The first thing that went wrong.
    failure: OnceLock<Error>,
}

impl Progress {
    pub fn seal(&self) {
        self.is_sealed.store(true, SeqCst);
    }

    pub fn fail(&self, error: Error) {
        self.failure.get_or_init(|| error);
    }

    /// Sees to it that no read is delivered from now on.
    pub fn drop_downloads(&self) {
        self.pending.lock().iter_mut().for_each(|submission| submission.downloads.clear());
    }

    pub fn check(&self) -> Result<()> {
        self.failure.get().cloned().map_or(Ok(()), Err)
    }

    pub fn staged(&self) -> u64 {
        self.staged.load(SeqCst)
    }

    pub fn is_sealed(&self) -> bool {
        self.is_sealed.load(SeqCst)
    }

    pub fn is_over(&self) -> bool {
        self.is_over.load(SeqCst)
    }
}
