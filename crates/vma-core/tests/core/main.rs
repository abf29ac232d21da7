//! The allocator through its public API, on the simulated driver and on a real one.

mod binds_and_maps;
mod conveniences;
mod counted_maps;
mod defragmentation;
mod devices;
mod disturbed_passes;
mod drawn;
mod entry_points;
mod external;
mod faults;
mod freeing_host_memory;
mod host_memory;
mod images;
mod memory_types;
mod migration;
mod model;
mod random;
mod release1;
mod release2;
mod retirement;
mod rig;
mod ring;
mod slow_driver;
mod stopping;
mod threads;
mod transfers;
