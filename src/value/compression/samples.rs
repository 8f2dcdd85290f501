//! Values set aside to train a dictionary on, and to judge it by.

/// A dictionary helps most with the start of a value, and a few long ones must not crowd out the rest.
const LONGEST: usize = 4096;
/// One value in this many is kept from the trainer, to be the test.
const TEST_EVERY: usize = 8;
const TEST_BYTES: usize = 32 << 10;

/// Values that lie end to end.
#[derive(Default)]
pub struct Series {
    pub bytes: Vec<u8>,
    pub lengths: Vec<usize>,
}

impl Series {
    fn push(&mut self, value: &[u8]) {
        self.bytes.extend_from_slice(value);
        self.lengths.push(value.len());
    }

    pub fn iter(&self) -> impl Iterator<Item = &[u8]> {
        let mut rest = &self.bytes[..];
        self.lengths.iter().map_while(move |&len| rest.split_off(..len))
    }
}

/// The default wants none.
#[derive(Default)]
pub struct Samples {
    wanted_bytes: usize,
    pub training: Series,
    pub test: Series,
}

impl Samples {
    pub fn wanting(bytes: usize) -> Self {
        Self { wanted_bytes: bytes, ..Self::default() }
    }

    pub fn are_wanted(&self) -> bool {
        self.wanted_bytes > 0
    }

    pub fn are_complete(&self) -> bool {
        self.training.bytes.len() >= self.wanted_bytes
    }

    pub fn allocated(&self) -> usize {
        self.training.bytes.capacity() + self.test.bytes.capacity()
    }

    pub(super) fn offer(&mut self, value: &[u8]) {
        if self.are_complete() {
            return;
        }
        let sample = &value[..value.len().min(LONGEST)];
        let number = self.training.lengths.len() + self.test.lengths.len();
        if number.is_multiple_of(TEST_EVERY) && self.test.bytes.len() < TEST_BYTES {
            self.test.push(sample);
        } else {
            self.training.bytes.reserve_exact(self.wanted_bytes + LONGEST - self.training.bytes.len());
            self.training.push(sample);
        }
    }
}
