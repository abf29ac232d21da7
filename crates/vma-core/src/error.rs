//! The one error type.

use ash::vk;

use crate::metadata::Fault;

/// Why a call failed. Each message names the cause and, where there is one, the remedy.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// No permitted block, heap or virtual block has room.
    #[error("{0}")]
    OutOfDeviceMemory(String),
    /// No memory type has the required properties.
    #[error("{0}")]
    NoMemoryType(String),
    /// An argument is wrong in itself.
    #[error("{0}")]
    InvalidArgument(String),
    /// An object is freed, closed, lost or busy, or the device lacks a feature.
    #[error("{0}")]
    State(String),
    /// A live [`Mapping`](crate::Mapping) pins the memory.
    #[error("{0}")]
    Pinned(String),
    /// A margin was overwritten, or the bookkeeping contradicts itself.
    #[error("{0}")]
    Corruption(String),
    /// [`should_stop`](crate::AllocatorOptions::should_stop) ended a wait. What had been submitted
    /// goes on.
    #[error("a wait for the device was interrupted")]
    Interrupted,
    /// The driver or the loader failed.
    #[error("{message}")]
    Vulkan {
        /// What the driver returned.
        result: vk::Result,
        /// Which call failed, and how.
        message: String,
    },
}

/// The result of every fallible call.
pub type Result<T, E = Error> = std::result::Result<T, E>;

impl Error {
    /// The error for a failed driver call.
    #[cold]
    pub(crate) fn driver(call: &str, result: vk::Result) -> Self {
        let message = format!("{call} failed with VK_{result:?}");
        match result {
            vk::Result::ERROR_OUT_OF_DEVICE_MEMORY | vk::Result::ERROR_TOO_MANY_OBJECTS => {
                Self::OutOfDeviceMemory(message)
            }
            _ => Self::Vulkan { result, message },
        }
    }

    /// Adds to a refusal the name that the caller gave to its subject, if there is one.
    #[cold]
    pub(crate) fn naming(mut self, name: Option<&str>) -> Self {
        if let (Self::InvalidArgument(message) | Self::State(message), Some(name)) =
            (&mut self, name)
        {
            *message = format!("{name:?}: {message}");
        }
        self
    }

    pub(crate) fn is_out_of_memory(&self) -> bool {
        matches!(self, Self::OutOfDeviceMemory(_))
    }

    pub(crate) fn is_device_lost(&self) -> bool {
        matches!(self, Self::Vulkan { result: vk::Result::ERROR_DEVICE_LOST, .. })
    }
}

impl From<Fault> for Error {
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::Unsupported(why) => Self::InvalidArgument(why.into()),
            Fault::Untimely(why) => Self::State(why.into()),
            Fault::Damaged(how) => Self::Corruption(format!("the bookkeeping is damaged: {how}")),
        }
    }
}

/// Names the driver call that produced a result.
pub(crate) trait Called<T> {
    fn called(self, call: &str) -> Result<T>;
}

impl<T> Called<T> for Result<T, vk::Result> {
    #[inline]
    fn called(self, call: &str) -> Result<T> {
        self.map_err(|result| Error::driver(call, result))
    }
}

macro_rules! invalid {
    ($($text:tt)*) => { $crate::error::Error::InvalidArgument(format!($($text)*)) };
}

macro_rules! state {
    ($($text:tt)*) => { $crate::error::Error::State(format!($($text)*)) };
}

macro_rules! out_of_memory {
    ($($text:tt)*) => { $crate::error::Error::OutOfDeviceMemory(format!($($text)*)) };
}

/// Returns an invalid-argument error unless the condition holds.
macro_rules! require {
    ($condition:expr, $($text:tt)*) => {
        let holds: bool = $condition;
        if !holds {
            return Err($crate::error::invalid!($($text)*));
        }
    };
}

pub(crate) use {invalid, out_of_memory, require, state};
