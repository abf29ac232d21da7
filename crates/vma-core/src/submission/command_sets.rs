//! The allocator's command buffers and fences, which are kept from one submission to the next.

use std::collections::HashSet;

use crate::device::{CommandSet, Device};
use crate::error::Result;
use crate::lock::Lock;

/// Enough for a few threads with a few submissions in flight each.
const MOST_IDLE: usize = 16;

#[derive(Default)]
struct Lists {
    idle: Vec<CommandSet>,
    lent: HashSet<CommandSet>,
}

/// They are destroyed under the lock, so that none is left once `close` has returned.
#[derive(Default)]
pub(crate) struct CommandSets(Lock<Lists>);

impl CommandSets {
    /// Lends a command set that has begun. The caller holds `Shared::in_use`.
    pub fn begin(&self, device: &Device) -> Result<CommandSet> {
        let idle = self.0.lock().idle.pop();
        let command_set = idle.map_or_else(|| device.create_command_set(), Ok)?;
        self.0.lock().lent.insert(command_set);
        device.begin(command_set).inspect_err(|_| self.take_back(device, command_set, false))?;
        Ok(command_set)
    }

    /// Only one whose work `has_run` is in a state to begin again.
    pub fn take_back(&self, device: &Device, command_set: CommandSet, has_run: bool) {
        let mut lists = self.0.lock();
        if !lists.lent.remove(&command_set) {
            return;
        }
        if has_run && lists.idle.len() < MOST_IDLE {
            lists.idle.push(command_set);
        } else {
            device.destroy_command_set(command_set);
        }
    }

    pub fn is_empty(&self) -> bool {
        let lists = self.0.lock();
        lists.idle.is_empty() && lists.lent.is_empty()
    }

    pub fn trim(&self, device: &Device) {
        self.0
            .lock()
            .idle
            .drain(..)
            .for_each(|command_set| device.destroy_command_set(command_set));
    }

    pub fn close(&self, device: &Device) {
        let Lists { idle, lent } = &mut *self.0.lock();
        idle.drain(..).chain(lent.drain()).for_each(|one| device.destroy_command_set(one));
    }
}
