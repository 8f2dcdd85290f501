//! Which of a command's arguments are keys, and what it does with them.

use bitflags::bitflags;

use crate::resp::{Argv, number};

bitflags! {
    /// Redis's key-spec flags, in its order.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Access: u16 {
        const RO = 1;
        const RW = 1 << 1;
        const OW = 1 << 2;
        const RM = 1 << 3;
        /// Returns, copies or uses the user's data, not just its size or type.
        const ACCESS = 1 << 4;
        const UPDATE = 1 << 5;
        const INSERT = 1 << 6;
        const DELETE = 1 << 7;
        /// A shard channel.
        const NOT_KEY = 1 << 8;
        const INCOMPLETE = 1 << 9;
        const VARIABLE_FLAGS = 1 << 10;
    }
}

/// The usual combinations.
impl Access {
    pub const READ: Self = Self::RO.union(Self::ACCESS);
    pub const MODIFY: Self = Self::RW.union(Self::UPDATE);
    pub const READ_MODIFY: Self = Self::MODIFY.union(Self::ACCESS);
    pub const ADD: Self = Self::RW.union(Self::INSERT);
    pub const TRIM: Self = Self::RW.union(Self::DELETE);
    pub const POP: Self = Self::TRIM.union(Self::ACCESS);
    pub const OVERWRITE: Self = Self::OW.union(Self::UPDATE);
    pub const CREATE: Self = Self::OW.union(Self::INSERT);
    pub const REMOVE: Self = Self::RM.union(Self::DELETE);
}

#[derive(Clone, Copy)]
pub enum KeySpec {
    Range {
        first: usize,
        last: isize,
        step: usize,
    },
    Counted {
        index: usize,
        step: usize,
    },
    Keyword {
        keyword: &'static str,
        from: usize,
        half: bool,
    },
    /// Keys that no rule can find, such as those that SORT makes from a pattern.
    Unknown,
}

/// Gives the index and access of each key. The command has the right arity, but may be wrong otherwise.
pub type KeyFinder = fn(Argv) -> Vec<(usize, Access)>;

#[derive(Clone, Copy)]
pub struct Keys {
    specs: [Option<(KeySpec, Access)>; 3],
    finder: Option<KeyFinder>,
    /// The index of the one key that `leading` finds, as for most commands; zero if it may find none or more.
    pub sole_leading: usize,
}

impl Keys {
    pub(super) const NONE: Self = Self { specs: [None; 3], finder: None, sole_leading: 0 };

    pub(super) const fn with(mut self, spec: KeySpec, access: Access) -> Self {
        let mut free = 0;
        while self.specs[free].is_some() {
            free += 1;
        }
        self.specs[free] = Some((spec, access));
        if let (0, KeySpec::Range { first, last, .. }) = (free, spec)
            && last == first as isize
        {
            self.sole_leading = first;
        }
        self
    }

    pub(super) const fn found_by(self, finder: KeyFinder) -> Self {
        Self { finder: Some(finder), ..self }
    }

    pub fn specs(&self) -> impl Iterator<Item = (KeySpec, Access)> {
        self.specs.iter().flatten().copied()
    }

    /// The indexes of the keys that the first spec finds without reading any argument.
    #[inline]
    pub fn leading(&self, argument_count: usize) -> impl ExactSizeIterator<Item = usize> + Clone + use<> {
        let (first, end, step) = match self.specs[0] {
            Some((KeySpec::Range { first, last, step }, _)) => (first, range_end(last, argument_count), step),
            _ => (0, 0, 1),
        };
        let span = end.saturating_sub(first);
        (0..if step == 1 { span } else { span.div_ceil(step) }).map(move |nth| first + nth * step)
    }

    /// The index and access of each key; None if a count of keys is not valid.
    pub fn find(&self, argv: Argv) -> Option<Vec<(usize, Access)>> {
        if let Some(finder) = self.finder {
            return Some(finder(argv));
        }
        let mut found = Vec::new();
        for (spec, access) in self.specs().filter(|(_, access)| !access.contains(Access::NOT_KEY)) {
            let (first, end, step) = spec.locate(argv)?;
            found.extend((first..end).step_by(step).map(|index| (index, access)));
        }
        Some(found)
    }
}

#[inline]
fn range_end(last: isize, argument_count: usize) -> usize {
    if last < 0 {
        argument_count.saturating_add_signed(last + 1)
    } else {
        argument_count.min(last as usize + 1)
    }
}

impl KeySpec {
    /// The first index, the one past the last, and the step.
    fn locate(self, argv: Argv) -> Option<(usize, usize, usize)> {
        match self {
            Self::Range { first, last, step } => Some((first, range_end(last, argv.len()), step)),
            Self::Unknown => Some((0, 0, 1)),
            Self::Counted { index, step } => {
                let count = usize::try_from(number::parse_integer(argv.get(index)?)?).ok()?;
                let end = count.checked_mul(step)?.checked_add(index + 1).filter(|&end| end <= argv.len())?;
                Some((index + 1, end, step))
            }
            Self::Keyword { keyword, from, half } => {
                let found =
                    argv.iter().skip(from).position(|word| word.eq_ignore_ascii_case(keyword.as_bytes()));
                let first = found.map_or(argv.len(), |offset| from + offset + 1);
                let left = argv.len() - first;
                Some((first, first + if half { left / 2 } else { left.min(1) }, 1))
            }
        }
    }
}
