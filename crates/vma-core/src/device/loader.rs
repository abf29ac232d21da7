//! Finds and opens the Vulkan loader.

use std::env::{consts::OS, var_os};
use std::ffi::OsString;
use std::path::{Path, PathBuf};

use ash::vk;

use crate::error::{Error, Result, require};

fn unusable(message: String) -> Error {
    Error::Vulkan { result: vk::Result::ERROR_INCOMPATIBLE_DRIVER, message }
}

pub(super) fn no_driver(cause: &str) -> Error {
    let packages = match OS {
        "macos" => "the Vulkan SDK, or Homebrew's vulkan-loader and molten-vk",
        "windows" => "it comes with your GPU's driver",
        _ => "on Debian: libvulkan1 and mesa-vulkan-drivers",
    };
    unusable(format!("{cause}. Install a Vulkan driver ({packages}), or use a simulated device"))
}

/// Where the loader may be on the system `os`, best first. The system searches for a bare name.
fn candidates(os: &str, variable: impl Fn(&'static str) -> Option<OsString>) -> Vec<PathBuf> {
    match os {
        "windows" => vec!["vulkan-1.dll".into()],
        "android" | "fuchsia" => vec!["libvulkan.so".into()],
        "ios" => vec!["libvulkan.dylib".into()],
        // No loader comes with macOS, and its own search need not reach those that users install.
        "macos" => {
            let name = "libvulkan.1.dylib";
            let chosen = ["VULKAN_SDK", "HOMEBREW_PREFIX"].into_iter().filter_map(variable);
            // A relative prefix would load code from the working directory.
            let chosen = chosen.map(PathBuf::from).filter(|prefix| prefix.has_root());
            let prefixes = chosen.chain(["/usr/local", "/opt/homebrew"].map(PathBuf::from));
            let mut all: Vec<PathBuf> = vec!["libvulkan.dylib".into(), name.into()];
            for path in prefixes.map(|prefix| prefix.join("lib").join(name)) {
                if !all.contains(&path) {
                    all.push(path);
                }
            }
            all
        }
        _ => vec!["libvulkan.so.1".into()],
    }
}

/// Opens the first of `paths` that is a loader. The inner error says what was wrong with each.
///
/// # Safety
///
/// Each library must be safe to load.
#[cfg(feature = "loaded")]
unsafe fn first_of(paths: &[PathBuf]) -> Result<Result<ash::Entry, String>> {
    let mut causes = Vec::new();
    for path in paths {
        // SAFETY: the caller's promise.
        let cause = match unsafe { ash::Entry::load_from(path) } {
            Ok(entry) => {
                // ash would stand a function that panics in for a missing one.
                let needed = [c"vkCreateInstance", c"vkEnumerateInstanceExtensionProperties"];
                let missing = needed.into_iter().find(|name| {
                    // SAFETY: these functions are looked up without an instance.
                    unsafe { entry.get_instance_proc_addr(vk::Instance::null(), name.as_ptr()) }
                        .is_none()
                });
                let Some(name) = missing else { return Ok(Ok(entry)) };
                format!("it has no {}", name.to_string_lossy())
            }
            Err(ash::LoadingError::MissingEntryPoint(_)) => {
                "it has no vkGetInstanceProcAddr".into()
            }
            Err(cause) => cause.to_string(),
        };
        let prefix = format!("{}: ", path.display());
        causes.push(format!("{prefix}{}", cause.strip_prefix(&prefix).unwrap_or(&cause)));
    }
    Ok(Err(causes.join("; ")))
}

#[cfg(not(feature = "loaded"))]
unsafe fn first_of(_: &[PathBuf]) -> Result<Result<ash::Entry, String>> {
    Err(crate::error::state!(
        "opening the Vulkan loader needs vma-core's `loaded` feature; enable it, or give \
         Device::from_handles a get_instance_proc_addr"
    ))
}

/// Opens the system's loader.
pub(super) fn load_loader() -> Result<ash::Entry> {
    // SAFETY: these are the Vulkan loader's own names, and it is made to be loaded at run time.
    unsafe { first_of(&candidates(OS, var_os)) }?
        .map_err(|causes| no_driver(&format!("the Vulkan loader could not be opened ({causes})")))
}

/// Opens this loader and no other.
///
/// # Safety
///
/// As [`OpenOptions::loader`](super::OpenOptions::loader).
pub(super) unsafe fn load_loader_at(path: &Path) -> Result<ash::Entry> {
    // To the system, no name means the program itself.
    require!(!path.as_os_str().is_empty(), "the loader's path is empty");
    // SAFETY: the caller's promise.
    unsafe { first_of(&[path.into()]) }?.map_err(|cause| {
        unusable(format!(
            "the given Vulkan loader could not be opened ({cause}). Give the path of the loader's \
             library, or none to search for it"
        ))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn search(os: &str, variables: &[(&str, &str)]) -> Vec<PathBuf> {
        let find = |name| variables.iter().find(|pair| pair.0 == name).map(|pair| pair.1.into());
        candidates(os, find)
    }

    #[test]
    fn macos_tries_its_own_search_then_the_sdk_and_homebrew_then_their_usual_places() {
        let expected = [
            "libvulkan.dylib",
            "libvulkan.1.dylib",
            "/sdk/macOS/lib/libvulkan.1.dylib",
            "/brew/lib/libvulkan.1.dylib",
            "/usr/local/lib/libvulkan.1.dylib",
            "/opt/homebrew/lib/libvulkan.1.dylib",
        ];
        let variables = [("HOMEBREW_PREFIX", "/brew"), ("VULKAN_SDK", "/sdk/macOS")];
        assert_eq!(search("macos", &variables), expected.map(PathBuf::from));
    }

    #[test]
    fn empty_relative_and_repeated_prefixes_add_nothing() {
        for prefix in ["", "sdk", "/usr/local/"] {
            assert_eq!(search("macos", &[("VULKAN_SDK", prefix)]), search("macos", &[]));
        }
    }

    #[test]
    fn other_systems_have_one_name_and_ignore_the_sdk() {
        let names =
            [("linux", "libvulkan.so.1"), ("android", "libvulkan.so"), ("windows", "vulkan-1.dll")];
        for (os, name) in names {
            assert_eq!(search(os, &[("VULKAN_SDK", "/sdk")]), [PathBuf::from(name)]);
        }
    }

    #[test]
    #[cfg(feature = "loaded")]
    fn a_search_that_fails_names_each_place_that_it_tried() {
        // SAFETY: there are no such libraries.
        let found = unsafe { first_of(&["/absent/one".into(), "/absent/two".into()]) };
        let causes = found.unwrap().err().unwrap();
        assert!(causes.starts_with("/absent/one: ") && causes.contains("; /absent/two: "));
    }
}
