//! VMA 3's C interface on `vma-core`. This crate converts, and holds no policy.
//!
//! `vma_rs.c` defines each function of the program's own `vk_mem_alloc.h`, and forwards it to the
//! function here that has its name after `rs_`. All of those return a `VkResult`, which the C side
//! drops where VMA has none.
//!
//! **The caller's promise**, which the `unsafe` blocks rely on, is that arguments are as VMA's
//! documentation requires. Null pointers, and handles of allocations and pools, are checked anyway.

#![allow(non_snake_case)]

mod allocations;
mod allocator;
mod defragmentation;
mod host;
mod mapping;
mod options;
mod outcome;
mod pools;
mod resources;
mod setup;
mod statistics;
mod virtual_block;
mod win32;
