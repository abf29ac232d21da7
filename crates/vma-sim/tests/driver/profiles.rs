//! Profiles load, round-trip, reach the driver, and are refused with the key at fault.

use std::path::PathBuf;

use serde_json::{Value, json};
use vma_sim::{Profile, Simulator};

use crate::rig::Rig;

fn with(key: &str, value: Value) -> String {
    let mut profile =
        json!({"heaps": [{"size": 4096, "flags": 1}], "types": [{"heap": 0, "flags": 7}]});
    profile[key] = value;
    profile.to_string()
}

fn assert_round_trips_and_is_served(profile: Profile) {
    assert_eq!(Profile::from_json(&profile.to_json()).unwrap(), profile);
    let rig = Rig::on(Simulator::new(profile.clone()).unwrap());
    let properties = unsafe { rig.instance.get_physical_device_properties(rig.gpu) };
    assert_eq!(properties.device_name_as_c_str().unwrap().to_str().unwrap(), profile.name);
    assert_eq!(properties.limits.buffer_image_granularity, profile.buffer_image_granularity);
    let memory = unsafe { rig.instance.get_physical_device_memory_properties(rig.gpu) };
    let served =
        memory.memory_types_as_slice().iter().map(|t| (t.heap_index, t.property_flags.as_raw()));
    assert!(served.eq(profile.types.iter().map(|t| (t.heap, t.flags))));
}

#[test]
fn presets_are_valid() {
    for name in Profile::PRESETS.iter().chain(Profile::DRIVER_PRESETS) {
        assert_round_trips_and_is_served(Profile::preset(name).unwrap());
    }
    assert_eq!(Profile::preset("discrete_small_bar").unwrap().heaps[2].size, 256 << 20);
    assert!(Profile::preset("phone").unwrap_err().to_string().contains("mobile"));
}

#[test]
fn the_tables_of_real_gpus_load() {
    let beside = || PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("../../../shared/data");
    let folder =
        std::env::var_os("PYVMA_TEST_DATA").map_or_else(beside, PathBuf::from).join("devices");
    let Ok(files) = std::fs::read_dir(&folder) else {
        return eprintln!("skipped, no test data in {}", folder.display());
    };
    let texts: Vec<_> =
        files.map(|file| std::fs::read_to_string(file.unwrap().path()).unwrap()).collect();
    assert!(!texts.is_empty());
    for text in texts {
        assert_round_trips_and_is_served(Profile::from_json(&text).unwrap());
    }
}

#[test]
fn null_means_absent() {
    let profile = Profile::from_json(&with("api_version", Value::Null)).unwrap();
    assert_eq!((profile.api_version.as_str(), profile.extensions.len()), ("1.3", 0));
}

#[test]
fn errors_name_the_key_on_one_line() {
    for (key, value, phrase) in [
        ("heap\ns", json!(1), "unknown field"),
        ("heaps", json!([]), "heaps: needs 1 to 16"),
        ("heaps", json!([{"size": -1}]), "heaps[0].size"),
        ("heaps", json!([{"size": 1e30}]), "heaps[0].size"),
        ("heaps", json!([{"size": 1, "colour": 1}]), "heaps[0].colour"),
        ("types", Value::Null, "types: needs 1 to 32"),
        ("types", json!(vec![json!({"heap": 0, "flags": 0}); 33]), "types: needs 1 to 32"),
        ("types", json!([{"heap": 1, "flags": 0}]), "types[0].heap"),
        ("types", json!([{"heap": 0}]), "flags"),
        ("format_version", json!(2), "format_version: 2 is newer"),
        ("api_version", json!("1.5"), "api_version"),
        ("device_type", json!("phone"), "device_type"),
        ("name", json!("a\0"), "name"),
        ("extensions", json!(["budget"]), "extensions[0]"),
        ("buffer_image_granularity", json!(3), "buffer_image_granularity"),
        ("non_coherent_atom_size", json!(u64::MAX), "non_coherent_atom_size"),
        ("image_alignment", json!(48), "image_alignment"),
        ("image_tiles", json!([{"size": 0, "alignment": 1}]), "image_tiles[0].size"),
        ("depth_tiles", json!([{"size": 64, "alignment": 48}]), "depth_tiles[0].alignment"),
        ("buffer_memory_type_bits", json!(2), "buffer_memory_type_bits"),
        ("max_memory_allocation_count", json!(-1), "max_memory_allocation_count"),
    ] {
        let message = Profile::from_json(&with(key, value)).unwrap_err().to_string();
        assert!(message.contains(phrase) && !message.contains('\n'), "{message}");
    }
    assert!(Profile::from_json("[]").is_err() && Profile::from_json("{").is_err());
}

#[test]
fn an_edited_profile_is_validated_again() {
    let mut profile = Profile::preset("mobile").unwrap();
    profile.types[0].heap = 9;
    assert!(Simulator::new(profile.clone()).is_err() && Simulator::unchecked(profile).is_err());
}
