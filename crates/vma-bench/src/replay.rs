//! Runs a workload on one allocator: checked, timed as a whole, or timed operation by operation.

use std::hint::black_box;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};

use crate::placement::{Checker, Place};
use crate::subjects::Subject;
use crate::workload::{Action, Op, Workload};

/// Times `work`. All that is measured runs inside this function, so callgrind can toggle on it.
#[inline(never)]
pub fn measured<R>(work: impl FnOnce() -> R) -> (R, Duration) {
    let start = Instant::now();
    let result = black_box(work());
    (result, start.elapsed())
}

/// The handle in each slot.
pub type Handles<S> = Vec<Option<<S as Subject>::Handle>>;

pub fn handles<S: Subject>(workload: &Workload) -> Handles<S> {
    // Each is written now, so that the timing takes no page faults for them.
    (0..workload.slots()).map(|_| black_box(None)).collect()
}

/// How far a checked run came, and how long the allocator took over it.
pub struct Checked {
    pub finished: bool,
    pub total: Duration,
    /// The part of `total` that went on the timed operations.
    pub timed: Duration,
}

/// An allocator and its live allocations, which are freed with it.
pub struct Replay<S: Subject> {
    pub subject: S,
    pub handles: Handles<S>,
}

impl<S: Subject> Replay<S> {
    pub fn new(subject: S, workload: &Workload) -> Self {
        Self { subject, handles: handles::<S>(workload) }
    }

    /// The inner loop. Returns how many operations failed.
    #[inline(always)]
    fn apply(&mut self, ops: &[Op]) -> usize {
        let (subject, handles) = (&mut self.subject, &mut self.handles[..]);
        if let Some(failed) = subject.apply(ops) {
            return failed;
        }
        let (mut failed, mut places) = (0, 0u64);
        for op in ops {
            match op.action {
                Action::Free => {
                    let handle = handles[op.slot as usize].take();
                    failed += usize::from(!handle.is_some_and(|handle| subject.free(handle)));
                }
                Action::Frame => subject.start_frame(op.size),
                Action::Allocate | Action::Refuse => match subject.allocate_timed(op) {
                    Some((handle, place)) => {
                        places = places.wrapping_add(place.memory ^ place.offset);
                        handles[op.slot as usize] = Some(handle);
                    }
                    None => failed += 1,
                },
            }
        }
        black_box(places);
        failed
    }

    fn expect(ops: &[Op], failed: usize) -> Result<()> {
        let expected = ops.iter().filter(|op| op.action == Action::Refuse).count();
        ensure!(failed == expected, "{failed} operations failed, not {expected}");
        Ok(())
    }

    pub fn run(&mut self, ops: &[Op]) -> Result<()> {
        Self::expect(ops, self.apply(ops))
    }

    pub fn time(&mut self, ops: &[Op]) -> Result<Duration> {
        let (failed, time) = measured(|| self.apply(ops));
        Self::expect(ops, failed).map(|()| time)
    }

    /// Adds each operation's time to `times`. They include one reading of the clock.
    pub fn time_each(&mut self, ops: &[Op], times: &mut Vec<Duration>) -> Result<()> {
        let mut failed = 0;
        for op in ops.chunks(1) {
            let start = Instant::now();
            failed += self.apply(op);
            times.push(start.elapsed());
        }
        Self::expect(ops, failed)
    }

    /// Checks every placement, until the allocator itself has used up `limit`.
    pub fn check(&mut self, work: &Workload, granularity: u64, limit: Duration) -> Result<Checked> {
        let mut checker = Checker::new(work.slots(), granularity, self.subject.size());
        let mut run = Checked { finished: false, total: Duration::ZERO, timed: Duration::ZERO };
        for (index, op) in work.ops.iter().enumerate() {
            if run.total > limit {
                return Ok(run);
            }
            let time = self
                .check_one(op, &mut checker)
                .with_context(|| format!("operation {}", index + 1))?;
            run.total += time;
            run.timed += if index < work.untimed { Duration::ZERO } else { time };
        }
        Ok(Checked { finished: true, ..run })
    }

    fn check_one(&mut self, op: &Op, checker: &mut Checker) -> Result<Duration> {
        let (slot, start) = (op.slot as usize, Instant::now());
        if op.action == Action::Frame {
            self.subject.start_frame(op.size);
            return Ok(start.elapsed());
        }
        if op.action == Action::Free {
            let freed = self.handles[slot].take().is_some_and(|handle| self.subject.free(handle));
            let time = start.elapsed();
            ensure!(freed, "freeing failed");
            checker.remove(op.slot);
            return Ok(time);
        }
        let (result, time) = (self.subject.allocate(op), start.elapsed());
        match (result, op.action) {
            (None, Action::Refuse) => {}
            (None, _) => bail!("{} bytes aligned to {} were refused", op.size, op.alignment()),
            (Some((handle, _)), Action::Refuse) => {
                self.subject.free(handle);
                bail!("{} bytes were granted where there should be no room", op.size);
            }
            (Some((handle, place)), _) => {
                self.handles[slot] = Some(handle);
                checker.insert(op, place, |other| {
                    self.handles[other as usize].as_ref().is_some_and(|h| self.subject.is_lost(h))
                })?;
            }
        }
        Ok(time)
    }

    /// Checks where the allocations left by `work` are now.
    pub fn check_live(
        &self,
        work: &Workload,
        place_of: impl Fn(&S::Handle) -> Result<Place>,
    ) -> Result<()> {
        let mut checker = Checker::new(work.slots(), 1, self.subject.size());
        for (slot, handle) in self.handles.iter().enumerate() {
            if let Some(handle) = handle {
                checker.insert(work.request(slot), place_of(handle)?, |_| false)?;
            }
        }
        Ok(())
    }
}

impl<S: Subject> Drop for Replay<S> {
    fn drop(&mut self) {
        for handle in self.handles.drain(..).flatten() {
            self.subject.free(handle);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Answers requests from a list, right or wrong.
    struct Scripted(std::array::IntoIter<Option<u64>, 2>);

    impl Subject for Scripted {
        type Handle = ();

        fn allocate(&mut self, _: &Op) -> Option<((), Place)> {
            self.0.next()?.map(|offset| ((), Place { memory: 0, offset }))
        }

        fn free(&mut self, (): ()) -> bool {
            true
        }
    }

    fn replay(second: Option<u64>) -> (Replay<Scripted>, Workload) {
        let mut workload = Workload::default();
        workload.allocate(Op::buffer(32, 16));
        workload.allocate(Op::buffer(32, 16));
        (Replay::new(Scripted([Some(0), second].into_iter()), &workload), workload)
    }

    #[test]
    fn a_checked_run_names_the_faulty_operation() {
        for (second, fault) in [(Some(16), "overlap"), (Some(40), "aligned"), (None, "refused")] {
            let (mut replay, workload) = replay(second);
            let error = format!("{:#}", replay.check(&workload, 1, Duration::MAX).err().unwrap());
            assert!(error.starts_with("operation 2") && error.contains(fault), "{error}");
        }
        let (mut replay, workload) = replay(Some(32));
        assert!(replay.check(&workload, 1, Duration::MAX).unwrap().finished);
    }

    #[test]
    fn a_refusal_gives_no_time() {
        let (mut replay, workload) = replay(None);
        assert!(replay.time(&workload.ops).is_err());
    }
}
