//! Where an allocation lives, and what is happening to it. Only a placed one can move or be
//! evicted, so only that state has a motion.

/// Where an allocation lives.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum State {
    /// Among the ranges of a block.
    Placed(Motion),
    /// In a block of its own, which the ranges know nothing of.
    Dedicated,
    /// Nowhere.
    Lost,
}

/// A placed allocation's part in a move.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Motion {
    Idle,
    /// The source of a move.
    Moving(Copying),
    /// The destination of a move.
    Reserved,
    /// A destination whose pass is being ended; other uses wait.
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

impl State {
    pub const IDLE: Self = Self::Placed(Motion::Idle);

    pub fn is_source(self) -> bool {
        matches!(self, Self::Placed(Motion::Moving(_)))
    }

    pub fn is_destination(self) -> bool {
        matches!(self, Self::Placed(Motion::Reserved | Motion::Sealed))
    }

    /// Whether a move has it to itself for a moment.
    pub fn is_being_copied(self) -> bool {
        matches!(self, Self::Placed(Motion::Moving(Copying::Now) | Motion::Sealed))
    }

    pub fn is_recorded(self) -> bool {
        self == Self::Placed(Motion::Moving(Copying::Recorded))
    }

    /// Holds other uses off either end of a move that the caller has copied, or lets them in again.
    pub fn seal(&mut self, sealed: bool) {
        if let Self::Placed(motion) = self {
            *motion = match (*motion, sealed) {
                (Motion::Moving(Copying::ByCaller), true) => Motion::Moving(Copying::Now),
                (Motion::Moving(Copying::Now), false) => Motion::Moving(Copying::ByCaller),
                (Motion::Reserved, true) => Motion::Sealed,
                (Motion::Sealed, false) => Motion::Reserved,
                (other, _) => other,
            };
        }
    }
}

impl Default for State {
    fn default() -> Self {
        Self::IDLE
    }
}
