//! A map or an unmap must have its memory object to itself. Binds may share it.

use std::sync::Arc;

use ash::vk;

use crate::rig::*;

const BINDS: [&str; 4] =
    ["vkBindBufferMemory", "vkBindImageMemory", "vkBindBufferMemory2", "vkBindImageMemory2"];
const MAPS: [&str; 2] = ["vkMapMemory", "vkUnmapMemory"];

fn make(rig: &Rig, call: &str, memory: vk::DeviceMemory, offset: u64) {
    let (buffer, image) = (rig.buffer(&buffer_info(64)), rig.image(&image_info(4)));
    let device = &rig.device;
    unsafe {
        let _ = match call {
            "vkBindBufferMemory" => device.bind_buffer_memory(buffer, memory, offset),
            "vkBindImageMemory" => device.bind_image_memory(image, memory, offset),
            "vkBindBufferMemory2" => {
                let info = vk::BindBufferMemoryInfo::default().buffer(buffer);
                device.bind_buffer_memory2(&[info.memory(memory).memory_offset(offset)])
            }
            "vkBindImageMemory2" => {
                let info = vk::BindImageMemoryInfo::default().image(image);
                device.bind_image_memory2(&[info.memory(memory).memory_offset(offset)])
            }
            "vkMapMemory" => rig.map(memory).map(drop),
            _ => return device.unmap_memory(memory),
        };
    }
}

/// The violations from making `inner` in the middle of `outer`.
fn overlapped(outer: &str, inner: &'static str, is_same_memory: bool) -> Vec<String> {
    let rig = Arc::new(preset("integrated"));
    let first = rig.memory(8192, 1);
    let second = if is_same_memory { first } else { rig.memory(8192, 1) };
    // The inner call takes effect first.
    if inner == "vkUnmapMemory" {
        rig.map(second).unwrap();
    }
    if outer == "vkUnmapMemory" && !(is_same_memory && inner == "vkMapMemory") {
        rig.map(first).unwrap();
    }
    let shared = rig.clone();
    rig.sim().during_next_memory_call(move || make(&shared, inner, second, 4096));
    make(&rig, outer, first, 0);
    assert!(rig.sim().calls()[inner] > 0);
    rig.sim().violations()
}

#[test]
fn a_map_or_an_unmap_overlaps_with_no_other_call_on_its_memory() {
    let with_binds = MAPS.into_iter().flat_map(|map| BINDS.map(|bind| (map, bind)));
    for (one, other) in with_binds.chain([(MAPS[0], MAPS[1])]) {
        for (outer, inner) in [(one, other), (other, one)] {
            let found = overlapped(outer, inner, true);
            let names_both = |text: &String| {
                text.starts_with(&format!("{inner}:")) && text.contains(&format!("of {outer} at"))
            };
            assert!(found.len() == 1 && names_both(&found[0]), "{inner} in {outer}: {found:?}");
            assert_eq!(overlapped(outer, inner, false), [""; 0]);
        }
    }
}

#[test]
fn binds_to_one_memory_object_may_overlap() {
    for (outer, inner) in BINDS.into_iter().flat_map(|outer| BINDS.map(|inner| (outer, inner))) {
        assert_eq!(overlapped(outer, inner, true), [""; 0]);
    }
}

#[test]
fn a_call_that_has_failed_is_over() {
    let rig = preset("integrated");
    let memory = rig.memory(8192, 1);
    rig.sim().fail("vkMapMemory", 0, 1, vk::Result::ERROR_MEMORY_MAP_FAILED).unwrap();
    assert!(rig.map(memory).is_err());
    rig.buffer_at(64, memory, 0);
    rig.reported(&[]);
}
