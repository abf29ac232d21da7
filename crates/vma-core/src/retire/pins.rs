//! A pool's part in retirement: holding a place for something that is dead to its owner.

use crate::error::{Result, state};
use crate::handles::PoolId;
use crate::metadata::{Slot, State};
use crate::pool::Pool;

/// An allocation, or an alias on one, that awaits its end. The slot is pinned until then.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Retired {
    pub pool: PoolId,
    slot: Slot,
    alias: Option<u32>,
}

impl Pool {
    /// Whether a retirement of it, or of one of its aliases, is pending.
    pub fn is_awaited(&self, slot: Slot) -> bool {
        self.detail(slot).is_some_and(|detail| detail.awaited > 0)
    }

    /// Ends the id of an allocation that nothing is copying, or of the alias with that key.
    pub fn begin_retirement(&mut self, slot: Slot, alias: Option<u32>) -> Result<Retired> {
        let state = self.state(slot);
        // A pass drops the move of a source that has ended, but would recreate an alias.
        let is_moving = matches!(state, State::Placed(_)) && state != State::IDLE;
        if state.is_destination() || state.is_recorded() || (is_moving && alias.is_some()) {
            return Err(state!(
                "{} is part of a move; end the defragmentation's pass first",
                self.describe(slot)
            ));
        }
        if alias.is_none() {
            self.check_no_views(slot)?;
        }
        self.edit(slot, |detail| detail.awaited += 1);
        match alias {
            Some(key) => self.revoke(key),
            None => self.free_when_unpinned(slot),
        }
        Ok(Retired { pool: self.id, slot, alias })
    }

    /// Carries a retirement out, come what may. The error tells of a damaged margin.
    pub fn end_retirement(&mut self, Retired { slot, alias, .. }: Retired) -> Result<()> {
        if let Some(key) = alias {
            self.destroy_alias(key);
        }
        self.edit(slot, |detail| detail.awaited -= 1);
        self.candidates.forget_failure();
        let is_last = self.is_retired(slot) && !self.is_held(slot);
        let scrubbed = if is_last { self.scrub(slot) } else { Ok(()) };
        self.collect(slot);
        scrubbed
    }
}
