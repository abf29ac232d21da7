//! Judging a command buffer. A command that breaks a rule is recorded and, if need be, skipped.

use std::collections::HashMap;

use ash::prelude::VkResult;
use ash::vk;

use super::backlog::HeldWork;
use super::effects::Effect;
use super::hazards::{Hazards, Used};
use super::{Command, CommandPool, barriers, copies, fills};
use crate::QueueFamily;
use crate::driver::{Call, Driver, REFUSED};
use crate::memory::Memory;
use crate::resources::{Image, Resource, ResourceId, Sharing};

/// What a command can reach.
pub struct Execution<'a> {
    pub call: Call<'a>,
    pub pool: &'a CommandPool,
    pub resources: &'a mut HashMap<ResourceId, Resource>,
    pub memories: &'a mut HashMap<vk::DeviceMemory, Memory>,
    pub hazards: &'a mut Hazards,
    pub held: Option<&'a mut HeldWork>,
}

/// Where a resource is, in memory that is alive.
#[derive(Clone, Copy)]
pub struct Bound {
    pub id: ResourceId,
    pub memory: vk::DeviceMemory,
    pub offset: u64,
    pub size: u64,
}

/// A refusal skips one command or barrier. Any other error fails the submission.
pub fn go_on(outcome: VkResult<()>) -> VkResult<()> {
    outcome.or_else(|error| if error == REFUSED { Ok(()) } else { Err(error) })
}

impl<'a> Execution<'a> {
    pub fn run(&mut self, commands: &[Command]) -> VkResult<()> {
        commands.iter().try_for_each(|command| {
            self.call.name = command.name();
            go_on(match command {
                Command::Barrier(dependency) => barriers::execute(self, dependency),
                Command::Fill(fill) => fills::execute(self, fill),
                _ => copies::execute(self, command),
            })
        })
    }

    /// Changes bytes: at once, or when the held batch runs.
    pub fn perform(&mut self, effect: Effect) -> VkResult<()> {
        let Some(held) = &mut self.held else { return effect.apply(self.memories) };
        held.effects.push(effect);
        Ok(())
    }

    pub fn family(&self) -> &'a QueueFamily {
        let driver: &'a Driver = self.call.driver;
        &driver.families[self.pool.family as usize]
    }

    /// Finds a resource that a command names, and notes its use.
    pub fn bound(&mut self, id: impl Into<ResourceId>) -> VkResult<Bound> {
        let (call, id, family) = (&self.call, id.into(), self.pool.family);
        let Resource { info, sharing, .. } = call.find(self.resources, id)?;
        require!(call, info.binding.is_some(), "{id:?} is not bound");
        let (memory, offset) = info.binding.ok_or(REFUSED)?;
        call.find(self.memories, memory)?;
        let families = &info.queue_families;
        check!(
            call,
            families.is_empty() || families.contains(&family),
            "{id:?} is shared by queue families {families:?}, which omit {family}"
        );
        self.hazards.uses(Used::Resource(id));
        self.hazards.uses(Used::Memory(memory));
        let bound = Bound { id, memory, offset, size: info.size };
        if let Some(held) = self.held.as_mut().filter(|_| *sharing != Sharing::Temporary) {
            held.resources.push(bound);
        }
        Ok(bound)
    }

    pub fn image(&self, bound: Bound) -> VkResult<&Image> {
        self.call.find(self.resources, bound.id)?.image.as_ref().ok_or(REFUSED)
    }

    pub fn image_mut(&mut self, bound: Bound) -> VkResult<&mut Image> {
        self.call.find_mut(self.resources, bound.id)?.image.as_mut().ok_or(REFUSED)
    }

    pub fn memory_mut(&mut self, bound: Bound) -> VkResult<&mut Memory> {
        self.call.find_mut(self.memories, bound.memory)
    }
}
