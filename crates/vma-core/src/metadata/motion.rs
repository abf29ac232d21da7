//! An allocation's part in a move.

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Motion {
    #[default]
    Idle,
    Source(Copying),
    Destination,
    /// A destination that we are filling or committing; other uses wait.
    Sealed,
}

/// Who has the contents of a move's source.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Copying {
    /// The caller, who goes on using it meanwhile.
    ByCaller,
    /// We do; other uses wait.
    Now,
    /// The caller's command buffer, for as long as they like; other uses fail.
    Recorded,
}

impl Motion {
    pub fn is_source(self) -> bool {
        matches!(self, Self::Source(_))
    }

    pub fn is_destination(self) -> bool {
        matches!(self, Self::Destination | Self::Sealed)
    }

    /// Whether a move has it to itself for a moment.
    pub fn is_being_copied(self) -> bool {
        matches!(self, Self::Source(Copying::Now) | Self::Sealed)
    }

    pub fn is_recorded(self) -> bool {
        self == Self::Source(Copying::Recorded)
    }

    /// Holds other uses off either end of a move that the caller has copied, or lets them in again.
    pub fn seal(&mut self, sealed: bool) {
        *self = match (*self, sealed) {
            (Self::Source(Copying::ByCaller), true) => Self::Source(Copying::Now),
            (Self::Source(Copying::Now), false) => Self::Source(Copying::ByCaller),
            (Self::Destination, true) => Self::Sealed,
            (Self::Sealed, false) => Self::Destination,
            (other, _) => other,
        };
    }
}
