//! Builder methods for option structs, which are non-exhaustive so that they can grow.

/// Defines `fn field(self, value) -> Self` for each field; `Some` marks the optional ones.
macro_rules! setters {
    ($($field:ident: $type:ty $(=> $wrap:ident)?),* $(,)?) => {$(
        #[doc = concat!("Sets [`", stringify!($field), "`](#structfield.", stringify!($field), ").")]
        #[must_use]
        #[inline]
        pub fn $field(mut self, $field: $type) -> Self {
            self.$field = $($wrap)?($field);
            self
        }
    )*};
}

pub(crate) use setters;
