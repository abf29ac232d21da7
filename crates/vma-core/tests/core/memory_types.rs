//! The choice of memory type, against VMA's on real devices' tables.

use std::collections::HashMap;
use std::fs::read_to_string;

use vma_core::ash::vk;
use vma_core::{AllocationFlags, AllocationOptions, BufferInfo, Error, MemoryUsage};
use vma_sim::{Profile, Simulator};

use crate::rig::{allocator, test_data};

#[test]
fn every_choice_is_the_one_that_vma_makes() {
    let Some(data) = test_data() else { return };
    let table = read_to_string(data.join("memory-type-choices.csv")).unwrap();
    let (mut allocators, mut wrong) = (HashMap::new(), Vec::new());
    for row in table.lines().skip(1) {
        let (device, numbers) = row.split_once(',').unwrap();
        let numbers: Vec<_> =
            numbers.split(',').map(|n| n.parse::<i64>().unwrap() as u32).collect();
        let [usage, flags, buffer_usage, required, preferred, bits, expected] = numbers[..] else {
            panic!("a malformed row: {row}")
        };
        let allocator = allocators.entry(device).or_insert_with(|| {
            let text = read_to_string(data.join(format!("devices/{device}.json"))).unwrap();
            allocator(&Simulator::new(Profile::from_json(&text).unwrap()).unwrap().open().unwrap())
        });
        let options = AllocationOptions::default()
            .memory_usage(MemoryUsage::from_raw(usage).unwrap())
            .flags(AllocationFlags::from_bits_retain(flags))
            .required(vk::MemoryPropertyFlags::from_raw(required))
            .preferred(vk::MemoryPropertyFlags::from_raw(preferred))
            .memory_type_bits(bits);
        let info = BufferInfo::new(1024, vk::BufferUsageFlags::from_raw(buffer_usage));
        let found = match buffer_usage {
            0 => allocator.find_memory_type(&options),
            _ => allocator.find_memory_type_for_buffer(&info, &options),
        };
        match found {
            Ok(found) if found == expected => {}
            Err(Error::NoMemoryType(_)) if expected == u32::MAX => {}
            _ => wrong.push(format!("{row}: {found:?}")),
        }
    }
    assert_eq!(table.lines().count(), 903);
    assert!(wrong.is_empty(), "{} rows differ:\n{}", wrong.len(), wrong.join("\n"));
}
