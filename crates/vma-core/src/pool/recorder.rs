//! The file that a recording's pools write to.

use std::collections::HashMap;
use std::fmt;
use std::io::{self, BufWriter, Write};

use crate::lock::Lock;
use crate::metadata::Slot;

/// `None` once it has finished.
pub(crate) struct Recorder(pub Lock<Option<Writer>>);

pub(crate) struct Writer {
    out: BufWriter<Box<dyn Write + Send>>,
    /// The first error, after which nothing more is written.
    outcome: io::Result<()>,
    /// The ID of each live allocation, by its pool's index and its slot, which a move in the pool keeps.
    pub ids: HashMap<(u32, Slot), u64>,
    pub last_id: u64,
}

impl Writer {
    pub fn line(&mut self, text: fmt::Arguments) {
        if self.outcome.is_ok() {
            self.outcome = writeln!(self.out, "{text}");
        }
    }
}

impl Recorder {
    pub fn new(out: Box<dyn Write + Send>, device: &str) -> Self {
        let out = BufWriter::with_capacity(1 << 16, out);
        let mut writer = Writer { out, outcome: Ok(()), ids: HashMap::new(), last_id: 0 };
        writer.line(format_args!("# A pyvma workload, recorded on {device:?}"));
        Self(Lock::new(Some(writer)))
    }

    pub fn is_running(&self) -> bool {
        self.0.lock().is_some()
    }

    pub fn end_frame(&self) {
        if let Some(writer) = &mut *self.0.lock() {
            writer.line(format_args!("n"));
        }
    }

    pub fn finish(&self) -> io::Result<()> {
        let Some(Writer { mut out, outcome, .. }) = self.0.lock().take() else { return Ok(()) };
        let outcome = outcome.and_then(|()| out.flush());
        // Dropping it whole would try to write again.
        drop(out.into_parts());
        outcome
    }
}
