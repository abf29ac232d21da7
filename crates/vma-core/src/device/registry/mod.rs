//! What the Vulkan registry says of each device feature and extension.

mod rows;
mod table;

pub(super) use rows::{Bits, Extension, Structure};
use table::{EXTENSIONS, STRUCTURES};

pub(super) fn extension(name: &str) -> Option<&'static Extension> {
    EXTENSIONS.binary_search_by_key(&name, |one| one.name).ok().map(|index| &EXTENSIONS[index])
}

pub(super) fn extension_names() -> impl Iterator<Item = &'static str> {
    EXTENSIONS.iter().map(|one| one.name)
}

pub(super) fn feature_names() -> impl Iterator<Item = &'static str> {
    STRUCTURES.iter().flat_map(|one| one.features).copied()
}

/// The features of an extension.
pub(super) fn structure_of(extension: &str) -> Option<&'static Structure> {
    STRUCTURES.iter().find(|one| one.extensions.contains(&extension))
}

/// Each structure that has a feature, and its place there. The one to prefer comes first.
pub(super) fn places_of(feature: &str) -> impl Iterator<Item = (&'static Structure, usize)> {
    let index = move |one: &Structure| one.features.iter().position(|&name| name == feature);
    STRUCTURES.iter().filter_map(move |one| Some((one, index(one)?)))
}

/// The name that takes the fewest edits to reach, whatever the case and the underscores.
pub(super) fn nearest<'a>(name: &str, names: impl Iterator<Item = &'a str>) -> Option<&'a str> {
    let letters = |name: &str| name.to_lowercase().replace('_', "").into_bytes();
    let wanted = letters(name);
    names.min_by_key(|other| {
        let mut row = Vec::from_iter(0..=wanted.len());
        for letter in letters(other) {
            let mut diagonal = row[0];
            row[0] += 1;
            for (index, &own) in wanted.iter().enumerate() {
                let replaced = diagonal + usize::from(own != letter);
                diagonal = row[index + 1];
                row[index + 1] = replaced.min(diagonal.min(row[index]) + 1);
            }
        }
        row[wanted.len()]
    })
}
