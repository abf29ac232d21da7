//! Recording a live program's workload, for `pyvma replay`.

use std::fmt;
use std::io::{self, Write};
use std::sync::Arc;

use crate::allocator::{Allocator, Shared};
use crate::error::{Result, state};
use crate::lock::Lock;
use crate::pool::Recorder;

/// A recording in progress. Dropping it ends it too, but hides a failure to write.
#[must_use = "the recording ends when this is dropped"]
pub struct Recording(Arc<Recorder>);

impl Recording {
    /// Ends the recording, and returns the first error that writing met. The allocator's own
    /// calls never fail for one.
    pub fn finish(self) -> io::Result<()> {
        self.0.finish()
    }
}

impl Drop for Recording {
    fn drop(&mut self) {
        let _ = self.0.finish();
    }
}

impl fmt::Debug for Recording {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Recording").finish_non_exhaustive()
    }
}

impl Allocator {
    /// Writes a workload to `out`: the allocations that are live, then each allocation, free and
    /// new frame. `out` is buffered here, and must not call the allocator, whose locks are held.
    ///
    /// It fails, with nothing written, while another recording runs.
    pub fn recording(&self, out: impl Write + Send + 'static) -> Result<Recording> {
        // This keeps new pools out until each old one has joined.
        let _admin = self.0.admin.lock();
        self.check_open()?;
        if self.0.running_recorder().is_some() {
            return Err(state!(
                "this allocator is being recorded already; end that recording first"
            ));
        }
        let recorder = Arc::new(Recorder::new(Box::new(out), &self.device().properties().name));
        self.0.pools.each().for_each(|mut pool| pool.record_to(recorder.clone()));
        *self.0.recorder.get_or_init(|| Lock::new(recorder.clone())).lock() = recorder.clone();
        Ok(Recording(recorder))
    }
}

impl Shared {
    /// It takes no lock in a program that has never recorded.
    #[inline(always)]
    pub(crate) fn running_recorder(&self) -> Option<Arc<Recorder>> {
        Some(self.recorder.get()?.lock().clone()).filter(|recorder| recorder.is_running())
    }
}
