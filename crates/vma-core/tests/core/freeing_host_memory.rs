//! The caller takes imported host memory away once it is freed, so each way to free it waits for
//! the submitted batch that uses it.

use std::ptr::NonNull;

use vma_core::ash::vk;
use vma_core::{AllocationOptions, Allocator, Buffer, Error, Import, Result};

use crate::rig::{allocator, assert_clean, buffer_info, simulator};

const SIZE: usize = 65536;

#[repr(align(65536))]
struct Pages([u8; SIZE]);

fn import(allocator: &Allocator, pages: &mut Pages) -> Buffer {
    let start = NonNull::from(&mut pages.0).cast();
    // SAFETY: each test's pages outlive its allocator.
    let options = unsafe { AllocationOptions::default().import(Import::HostPointer(start)) };
    allocator.create_buffer(&buffer_info(SIZE as u64), &options).unwrap()
}

/// The simulator counts a submission as running until it is waited for, and objects to a free then.
fn waits_for_a_submitted_batch(end: impl Fn(&Allocator, &Buffer) -> Result<()>) {
    let (simulator, mut pages) = (simulator("discrete"), Box::new(Pages([0; SIZE])));
    let allocator = allocator(&simulator.open().unwrap());
    let (buffer, mut batch) = (import(&allocator, &mut pages), allocator.transfers().unwrap());
    batch.fill(buffer.id, 0, vk::WHOLE_SIZE, 0x0707_0707).unwrap();
    let _ticket = batch.submit().unwrap();
    end(&allocator, &buffer).unwrap();
    assert_clean(&simulator);
    assert!(pages.0 == [7; SIZE]);
}

#[test]
fn freeing_waits() {
    waits_for_a_submitted_batch(|allocator, buffer| allocator.free(buffer.allocation.id));
}

#[test]
fn destroying_waits() {
    waits_for_a_submitted_batch(|allocator, buffer| allocator.destroy(buffer.id));
}

#[test]
fn dropping_an_owner_waits() {
    waits_for_a_submitted_batch(|allocator, buffer| {
        drop(allocator.own(buffer.id));
        Ok(())
    });
    waits_for_a_submitted_batch(|allocator, buffer| {
        drop(allocator.own(buffer.allocation.id));
        Ok(())
    });
}

#[test]
fn an_open_batch_cannot_be_waited_for_so_both_calls_refuse() {
    let (simulator, mut pages) = (simulator("discrete"), Box::new(Pages([0; SIZE])));
    let allocator = allocator(&simulator.open().unwrap());
    let (buffer, mut batch) = (import(&allocator, &mut pages), allocator.transfers().unwrap());
    batch.fill(buffer.id, 0, vk::WHOLE_SIZE, 0).unwrap();
    assert!(matches!(allocator.free(buffer.allocation.id), Err(Error::Pinned(_))));
    assert!(matches!(allocator.destroy(buffer.id), Err(Error::Pinned(_))));
    batch.cancel();
    allocator.destroy(buffer.id).unwrap();
    assert_eq!((simulator.memory_objects(), simulator.violations().len()), (0, 0));
}
