//! The operations of a run. Any `STEP` bytes are one, so proptest and libFuzzer can both make them.

use vma_core::{
    Algorithm, AllocationFlags as Flags, DefragmentationAlgorithm as Effort, MoveOperation,
    PassOptions, ResourceKind as Kind,
};

pub const STEP: usize = 12;
pub const ALGORITHMS: [Algorithm; 3] = [Algorithm::Tlsf, Algorithm::Linear, Algorithm::Buddy];
pub const EFFORTS: [Effort; 4] = [Effort::Fast, Effort::Balanced, Effort::Full, Effort::Extensive];

pub fn pick<T: Copy>(choices: &[T], by: u8) -> T {
    choices[usize::from(by) % choices.len()]
}

#[derive(Clone, Copy, Debug)]
pub enum Operation {
    Allocate(Ask),
    /// An index among the live allocations, oldest first, modulo their number.
    Free(usize),
    FreeNewest,
    /// Frees every allocation whose index is a multiple of this.
    Thin(usize),
    Rewrite(usize),
    Touch(usize),
    /// Takes a view, or lets go of the one that is held.
    Pin(usize),
    /// Starts a frame in a pool, and grows a virtual block.
    Advance(u8),
    Defragment(Plan),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Form {
    Bare,
    Buffer,
    Image,
}

/// A request, relative to the size of a block.
#[derive(Clone, Copy, Debug)]
pub struct Ask {
    share: u16,
    scale: u8,
    alignment: u8,
    strategy: u8,
    pub kind: Kind,
    pub form: Form,
    pub is_mapped: bool,
    pub can_be_lost: bool,
    pub evicts: bool,
    /// Each may add an option, a flag or a link.
    pub twists: [u8; 4],
}

impl Ask {
    pub fn size(&self, block: u64) -> u64 {
        let part =
            |shift: u8| (((u128::from(block) * u128::from(self.share)) >> 16) >> shift) as u64;
        match self.scale {
            0 => u64::MAX - u64::from(self.share % 32),
            1 => block.saturating_sub(u64::from(self.share % 32)),
            2..32 => block >> (3 + self.scale % 6),
            _ => part(2 + self.scale % 7),
        }
        .max(1)
    }

    pub fn alignment(&self, block: u64, may_be_odd: bool) -> u64 {
        match self.alignment {
            0 => 1 << 63,
            1 if may_be_odd => u64::MAX,
            2..48 if may_be_odd => pick(&[3, 12, 100, block / 37 + 1], self.alignment),
            48..80 => (block >> (3 + self.alignment % 6)).next_power_of_two(),
            _ => pick(&[1, 1, 4, 16, 64, 256], self.alignment),
        }
    }

    pub fn flags(&self, has_upper: bool) -> Flags {
        if has_upper && self.strategy < 24 {
            return Flags::UPPER_ADDRESS;
        }
        let strategies = [
            Flags::empty(),
            Flags::STRATEGY_MIN_MEMORY,
            Flags::STRATEGY_MIN_TIME,
            Flags::STRATEGY_MIN_OFFSET,
        ];
        pick(&strategies, self.strategy)
    }
}

#[derive(Clone, Copy, Debug)]
pub enum Level {
    Passes,
    Copied,
    Recorded,
}

/// What the caller does about a move.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Answer {
    Set(MoveOperation),
    FreeSource,
}

#[derive(Clone, Copy, Debug)]
pub struct Plan {
    pub effort: Effort,
    pub level: Level,
    pub max_moves: Option<u64>,
    byte_shift: Option<u8>,
    /// Whether the device copies where the host could.
    pub on_device: bool,
    /// Whether the caller allocates while a pass is open.
    pub intrudes: bool,
    answers: u8,
}

impl Plan {
    pub fn max_bytes(&self, block: u64) -> Option<u64> {
        self.byte_shift.map(|shift| (block >> shift).max(1))
    }

    pub fn pass_options(&self, block: u64) -> PassOptions {
        let mut options = PassOptions::default().algorithm(self.effort);
        options.max_allocations_per_pass = self.max_moves;
        options.max_bytes_per_pass = self.max_bytes(block);
        options
    }

    pub fn answer(&self, turn: usize) -> Answer {
        match (self.answers, (turn * 5 + usize::from(self.answers)) % 11) {
            (0..16, _) | (128.., 0 | 1) => Answer::Set(MoveOperation::Ignore),
            (128.., 2) => Answer::Set(MoveOperation::Destroy),
            (128.., 3) => Answer::FreeSource,
            _ => Answer::Set(MoveOperation::Copy),
        }
    }

    pub fn moves_once(&self) -> bool {
        matches!(self.effort, Effort::Fast | Effort::Balanced)
    }
}

impl From<[u8; STEP]> for Operation {
    fn from([action, a, b, c, d, e, f, g, twists @ ..]: [u8; STEP]) -> Self {
        let index = usize::from(a);
        match action {
            0..150 => Self::Allocate(Ask {
                share: u16::from_le_bytes([a, b]),
                scale: c,
                alignment: d,
                strategy: e,
                kind: pick(
                    &[
                        Kind::Buffer,
                        Kind::ImageOptimal,
                        Kind::Buffer,
                        Kind::ImageLinear,
                        Kind::ImageOptimal,
                        Kind::Unknown,
                    ],
                    f,
                ),
                form: match f {
                    0..176 => Form::Bare,
                    176..232 => Form::Buffer,
                    232.. => Form::Image,
                },
                is_mapped: g % 16 == 0,
                can_be_lost: g % 4 != 0,
                evicts: g >= 64,
                twists,
            }),
            150..185 => Self::Free(index),
            185..200 => Self::Free(0),
            200..206 => Self::FreeNewest,
            206..209 => Self::Thin(2 + index % 3),
            209..217 => Self::Rewrite(index),
            217..227 => Self::Touch(index),
            227..233 => Self::Pin(index),
            233..249 => Self::Advance(a),
            249.. => Self::Defragment(Plan {
                effort: pick(&EFFORTS, a),
                level: pick(&[Level::Passes, Level::Copied, Level::Recorded], b),
                max_moves: (c >= 170).then_some(1 + u64::from(c % 5)),
                byte_shift: (d >= 170).then_some(2 + d % 5),
                on_device: e % 2 == 1,
                intrudes: f >= 170,
                answers: g,
            }),
        }
    }
}
