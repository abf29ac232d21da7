//! Changes of images' layouts that have been recorded, and may yet be cancelled in any order.
//!
//! An image's own record has the layout after them all, which each call here is given as `tracked`.
//! If that is another, the caller has stated it since, and the changes no longer count.

use std::collections::HashMap;

use ash::vk::{self, ImageLayout as Layout};

#[derive(Clone, Copy, Debug)]
pub(crate) struct Change {
    /// Tells its batch from all other open ones.
    pub batch: usize,
    pub from: Layout,
    pub to: Layout,
    /// Whether it is in the caller's command buffer, which counts as submitted.
    pub is_callers: bool,
}

#[derive(Debug)]
struct History {
    /// The layout before all the changes.
    base: Option<Layout>,
    changes: Vec<Change>,
}

impl History {
    fn after(&self, counts: impl Fn(&Change) -> bool) -> Option<Layout> {
        self.changes.iter().rfind(|change| counts(change)).map(|change| change.to).or(self.base)
    }
}

#[derive(Debug, Default)]
pub(crate) struct Layouts(HashMap<vk::Image, History>);

impl Layouts {
    fn history(&mut self, image: vk::Image, tracked: Option<Layout>) -> &mut History {
        let stated = || History { base: tracked, changes: Vec::new() };
        let history = self.0.entry(image).or_insert_with(stated);
        if history.after(|_| true) != tracked {
            *history = stated();
        }
        history
    }

    /// The layout that a submission made now would find.
    pub fn on_queue(&mut self, image: vk::Image, tracked: Option<Layout>) -> Option<Layout> {
        self.history(image, tracked).after(|change| change.is_callers)
    }

    /// A batch's changes of an image, in order.
    pub fn changes(
        &mut self,
        image: vk::Image,
        tracked: Option<Layout>,
        batch: usize,
    ) -> impl Iterator<Item = &Change> {
        self.history(image, tracked).changes.iter().filter(move |change| change.batch == batch)
    }

    pub fn add(&mut self, image: vk::Image, tracked: Option<Layout>, change: Change) {
        let changes = &mut self.history(image, tracked).changes;
        match changes.last_mut() {
            Some(last) if last.batch == change.batch => last.to = change.to,
            _ => changes.push(change),
        }
    }

    /// Ends a batch's changes, and returns the layout to track from now on.
    pub fn end(
        &mut self,
        image: vk::Image,
        tracked: Option<Layout>,
        batch: usize,
        has_run: bool,
    ) -> Option<Layout> {
        let History { base, changes } = self.history(image, tracked);
        if let Some(last) = changes.iter().rposition(|change| change.batch == batch && has_run) {
            // What was recorded earlier into the caller's command buffers has run before it.
            let is_over = |&(index, change): &(usize, &Change)| {
                change.is_callers && (index < last || !changes[last].is_callers)
            };
            *base = Some(changes[last].to);
            *changes =
                changes.iter().enumerate().filter(|one| !is_over(one)).map(|one| *one.1).collect();
        }
        changes.retain(|change| change.batch != batch);
        let layout = changes.last().map(|change| change.to).or(*base);
        if changes.is_empty() {
            self.0.remove(&image);
        }
        layout
    }
}
