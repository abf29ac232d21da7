//! Where the allocations and resources are that have left a pool or come to it.
//!
//! An id names a place in a pool. Callers keep the first that they were given, the *public* id;
//! each later place has a *local* one. A pool that something has been in maps its public id to the
//! local id that it got on arriving there or on leaving, so following the entries leads to it in
//! fewer steps than there are pools. What has never changed pool has no entry.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use crate::handles::Object;

/// An allocation's entries count for as long as it has this. Freeing it thus locks no other pool.
pub(crate) type Alive = Arc<()>;

#[derive(Debug, Default)]
pub(crate) struct Forwarding {
    entries: HashMap<Object, (Object, Weak<()>)>,
    /// How many were left by the last pruning.
    kept: usize,
}

impl Forwarding {
    pub fn get(&self, public: Object) -> Option<Object> {
        self.entries.get(&public).map(|entry| entry.0)
    }

    pub fn insert(&mut self, public: Object, local: Object, alive: &Alive) {
        self.entries.insert(public, (local, Arc::downgrade(alive)));
    }

    /// Drops the entries of what has been freed, once there are twice as many, and returns their ids.
    pub fn prune(&mut self) -> Vec<Object> {
        if self.entries.len() <= 2 * self.kept {
            return Vec::new();
        }
        let freed = self.entries.extract_if(|_, entry| entry.1.strong_count() == 0);
        let freed = freed.map(|(public, _)| public).collect();
        self.kept = self.entries.len();
        freed
    }
}
