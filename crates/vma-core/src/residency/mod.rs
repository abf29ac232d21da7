//! What gives way when memory is short: spills to worse memory, and lost allocations.

mod balance;
mod eviction;
mod spills;
