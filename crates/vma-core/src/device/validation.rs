//! Collects what the validation layer says.

use std::ffi::c_void;
use std::sync::Arc;

use ash::vk::{self, DebugUtilsMessageTypeFlagsEXT as Kind};
use parking_lot::Mutex;

/// The validation layer's warnings and errors. It outlives the device, whose end reports leaks.
#[derive(Clone, Debug, Default)]
pub struct ValidationLog(pub(super) Arc<Mutex<Vec<String>>>);

impl ValidationLog {
    /// The first 1000 messages.
    pub fn messages(&self) -> Vec<String> {
        self.0.lock().clone()
    }
}

pub(super) unsafe extern "system" fn record_message(
    _: vk::DebugUtilsMessageSeverityFlagsEXT,
    kind: Kind,
    data: *const vk::DebugUtilsMessengerCallbackDataEXT<'_>,
    log: *mut c_void,
) -> vk::Bool32 {
    // SAFETY: the layer passes valid data, and `Owned` keeps the log until the instance is gone.
    let (rule, text, log) = unsafe {
        let log = &*log.cast::<Mutex<Vec<String>>>();
        ((*data).message_id_name_as_c_str(), (*data).message_as_c_str(), log)
    };
    let [rule, text] = [rule, text].map(|part| part.unwrap_or_default().to_string_lossy());
    // The other kinds bring the loader's remarks, and advice for those who have turned that on.
    let counts = kind.contains(Kind::VALIDATION) || rule.contains("BestPractices");
    let mut log = log.lock();
    if counts && log.len() < 1000 {
        // Newer layers leave the name out of messages that quote no rule of the specification.
        log.push(if text.contains(&*rule) { text.into() } else { format!("{rule}: {text}") });
    }
    vk::FALSE
}
