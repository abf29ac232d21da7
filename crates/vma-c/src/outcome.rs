//! The edge of each call: null pointers, result codes, the log, and panics.

use std::ffi::{CString, c_char};
use std::io::Write;
use std::mem::MaybeUninit;
use std::panic::{AssertUnwindSafe, catch_unwind};

use ash::vk::Result as Code;
use vma_core::Error;

/// Why a call failed. It is boxed, so that a result costs a call that succeeds next to nothing.
pub struct Failure(Box<Cause>);

enum Cause {
    Core(Error),
    Misuse(Option<Code>, String),
    Answer(Code),
}

impl From<Error> for Failure {
    #[cold]
    #[inline(never)]
    fn from(error: Error) -> Self {
        Self(Box::new(Cause::Core(error)))
    }
}

impl Failure {
    /// Misuse that is seen here.
    #[cold]
    #[inline(never)]
    pub fn misuse(why: &str) -> Self {
        Self(Box::new(Cause::Misuse(None, why.into())))
    }

    /// Misuse for which VMA has a code of its own.
    #[cold]
    pub fn coded(code: Code, why: String) -> Self {
        Self(Box::new(Cause::Misuse(Some(code), why)))
    }

    /// One of the call's documented answers.
    #[cold]
    #[inline(never)]
    pub fn answer(code: Code) -> Self {
        Self(Box::new(Cause::Answer(code)))
    }

    /// For the calls that document a refusal as the answer "not supported here".
    pub fn unless_unsupported(error: Error) -> Self {
        match error {
            Error::State(_) | Error::InvalidArgument(_) => {
                Self::answer(Code::ERROR_FEATURE_NOT_PRESENT)
            }
            other => other.into(),
        }
    }
}

pub type Result<T = ()> = std::result::Result<T, Failure>;

/// Where a call puts a result.
pub type Out<'a, T> = Option<&'a mut MaybeUninit<T>>;

/// An argument that must not be null.
#[inline(always)]
pub fn given<T>(argument: Option<T>) -> Result<T> {
    argument.ok_or_else(|| Failure::misuse("a required pointer or handle is null"))
}

/// A required result, which holds `failed` unless the call goes on to succeed.
#[inline(always)]
pub fn preset<T>(out: Out<'_, T>, failed: T) -> Result<&mut T> {
    Ok(given(out)?.write(failed))
}

/// An array argument.
///
/// # Safety
///
/// `first` must be null, or point to `count` values that stay unchanged for `'a`.
pub unsafe fn array<'a, T>(first: *const T, count: usize) -> Option<&'a [T]> {
    // SAFETY: the caller's promise.
    let listed = || unsafe { std::slice::from_raw_parts(first, count) };
    if count == 0 { Some(&[]) } else { (!first.is_null()).then(listed) }
}

/// An array of results.
///
/// # Safety
///
/// `first` must be null, or point to room for `count` values that nothing else uses for `'a`.
pub unsafe fn out_array<'a, T>(first: *mut T, count: usize) -> Option<&'a mut [MaybeUninit<T>]> {
    // SAFETY: the caller's promise.
    let listed = || unsafe { std::slice::from_raw_parts_mut(first.cast(), count) };
    if count == 0 { Some(&mut []) } else { (!first.is_null()).then(listed) }
}

/// As in `vma_rs.c`.
#[derive(Clone, Copy)]
#[repr(C)]
pub enum Topic {
    Misuse,
    Leak,
    /// A failure that a correct program can meet, such as a lack of memory.
    Refusal,
}

/// The log function of `vma_rs.c`. A call that has no handle to find it by writes to stderr.
#[derive(Clone, Copy, Default)]
#[repr(transparent)]
pub struct Log(Option<extern "C" fn(Topic, *const c_char)>);

impl Log {
    pub fn write(self, topic: Topic, message: &str) {
        match self.0 {
            Some(log) => log(topic, CString::new(message).unwrap_or_default().as_ptr()),
            None => drop(writeln!(std::io::stderr(), "vma_rs: {message}")),
        }
    }

    #[cold]
    #[inline(never)]
    fn report(self, call: &str, refused: Code, failure: Failure) -> Code {
        let (topic, code, why) = match *failure.0 {
            Cause::Answer(code) => return code,
            Cause::Misuse(code, why) => (Topic::Misuse, code.unwrap_or(refused), why),
            Cause::Core(error) => {
                let (topic, code) = match error {
                    Error::OutOfDeviceMemory(_) => {
                        (Topic::Refusal, Code::ERROR_OUT_OF_DEVICE_MEMORY)
                    }
                    Error::NoMemoryType(_) => (Topic::Refusal, Code::ERROR_FEATURE_NOT_PRESENT),
                    Error::Vulkan { result, .. } => (Topic::Refusal, result),
                    Error::Corruption(_) => (Topic::Misuse, Code::ERROR_UNKNOWN),
                    _ => (Topic::Misuse, refused),
                };
                (topic, code, error.to_string())
            }
        };
        self.write(topic, &format!("{call}: {why}"));
        code
    }

    /// Runs the body of a call. `refused` is its code for misuse.
    #[inline(always)]
    pub fn guard(self, call: &str, refused: Code, body: impl FnOnce() -> Result) -> Code {
        let reported = || match body() {
            Ok(()) => Code::SUCCESS,
            Err(failure) => self.report(call, refused, failure),
        };
        // The panic hook has told of the cause.
        catch_unwind(AssertUnwindSafe(reported)).unwrap_or(Code::ERROR_UNKNOWN)
    }
}

/// The code for misuse where VMA has none, or where the call returns nothing.
pub const MISUSE: Code = Code::ERROR_VALIDATION_FAILED_EXT;
