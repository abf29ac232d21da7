//! The model draws all that the product has. The lists are read from the product, so that a new
//! profile key, option or flag fails here until the model draws it.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;
use vma_core::{AllocationFlags as Flags, MemoryUsage};
use vma_sim::{Profile, Simulator};

use crate::model::operation::{ALGORITHMS, Operation};
use crate::model::setup::Setup;
use crate::model::wishes::Wishes;
use crate::random::{PAGES, play};

/// The values seen for each name.
#[derive(Default)]
struct Seen(BTreeMap<String, BTreeSet<String>>);

impl Seen {
    fn note(&mut self, name: String, value: impl std::fmt::Debug) {
        self.0.entry(name).or_default().insert(format!("{value:?}"));
    }

    fn note_profile(&mut self, profile: &Profile) {
        let json: Value = serde_json::from_str(&profile.to_json()).unwrap();
        for (place, keys) in profile_keys() {
            let objects = json.get(place).and_then(Value::as_array);
            for object in objects.map_or(std::slice::from_ref(&json), Vec::as_slice) {
                if objects.is_some() || *place == "profile" {
                    keys.iter()
                        .for_each(|key| self.note(format!("{place} {key}"), object.get(key)));
                }
            }
        }
    }
}

macro_rules! note_fields {
    ($seen:ident, $place:literal, $options:expr, $($field:ident)*) => {
        $($seen.note(format!("{} {}", $place, stringify!($field)), &$options.$field);)*
    };
}

/// The keys of a profile and of its lists' entries, which the error for an unknown one names.
fn profile_keys() -> &'static [(&'static str, Vec<String>)] {
    static KEYS: std::sync::LazyLock<[(&str, Vec<String>); 4]> = std::sync::LazyLock::new(|| {
        ["profile", "heaps", "types", "queue_families"].map(|place| {
            let json = match place {
                "profile" => r#"{"?": 0}"#.to_owned(),
                _ => format!(r#"{{"{place}": [{{"?": 0}}]}}"#),
            };
            let error = Profile::from_json(&json).unwrap_err().to_string();
            let keys: Vec<_> = error.split('`').skip(3).step_by(2).map(str::to_owned).collect();
            assert!(keys.len() >= 2, "{error}");
            (place, keys)
        })
    });
    &*KEYS
}

fn public_fields(structure: &str) -> Vec<String> {
    let source = include_str!("../../src/options.rs");
    let (_, rest) = source.split_once(&format!("pub struct {structure}")).unwrap();
    let lines = rest.lines().take_while(|line| *line != "}");
    let names = lines.filter_map(|line| line.strip_prefix("    pub ")?.split_once(':'));
    names.map(|(name, _)| format!("{structure} {name}")).collect()
}

#[test]
fn the_model_draws_every_key_option_and_flag() {
    let seen = RefCell::new(Seen::default());
    play("drawn".into(), 60, |header, operations| {
        let (mut seen, setup) = (seen.borrow_mut(), Setup::new(header, &ALGORITHMS, &PAGES));
        seen.note_profile(&setup.profile);
        note_fields!(seen, "AllocatorOptions", setup.allocator, policy preferred_block_size
            heap_size_limits keep_empty_blocks frames_in_use debug_margin detect_corruption
            debug_fill);
        seen.note("AllocationOptions pool".into(), setup.pool.is_some());
        if let Some(pool) = &setup.pool {
            note_fields!(seen, "PoolOptions", pool, algorithm block_size min_blocks max_blocks
                name min_alignment priority ignore_granularity frames_in_use export);
        }
        let device = Simulator::new(setup.profile.clone()).unwrap().open().unwrap();
        for operation in operations.iter().take(40) {
            let Operation::Allocate(ask) = operation else { continue };
            let options = Wishes::new(ask, &device, &setup, false).options;
            note_fields!(seen, "AllocationOptions", options, memory_usage flags required
                preferred min_alignment priority movable name user_data export);
            for (name, flag) in Flags::all().iter_names() {
                seen.note(name.into(), options.flags.contains(flag));
            }
        }
        Default::default()
    });
    let seen = seen.into_inner().0;
    let mut names =
        ["AllocatorOptions", "PoolOptions", "AllocationOptions"].map(public_fields).concat();
    names.extend(Flags::all().iter_names().map(|(name, _)| name.to_owned()));
    for (place, keys) in profile_keys() {
        names.extend(keys.iter().map(|key| format!("{place} {key}")));
    }
    names.retain(|name| seen.get(name).is_none_or(|values| values.len() < 2));
    // These are the same in every run: the model observes, never waits long, and tests one of two
    // memory types.
    let mut fixed = vec!["AllocatorOptions observer", "AllocatorOptions should_stop"];
    fixed.push("PoolOptions memory_type");
    fixed.push("AllocationOptions memory_type_bits");
    if !cfg!(unix) {
        fixed.push("AllocationOptions export");
    }
    fixed.push("profile format_version");
    assert_eq!(names, fixed);
    let usages = (0..).map_while(MemoryUsage::from_raw).count();
    assert_eq!(seen["AllocationOptions memory_usage"].len(), usages);
}
