//! Giving an allocation a new place.

mod forwarding;
mod places;
mod route;

pub(crate) use forwarding::{Forwarding, Names};
pub(crate) use route::{Route, Rules, is_tied, obstacle};
