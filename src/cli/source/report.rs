//! What the check has found, and how it is printed.

use std::fmt;

/// Each line is printable: the source's own text in it has been quoted.
#[derive(Default)]
pub struct Report {
    pub heading: String,
    /// Data that cannot be copied, and what clients use that would stop working.
    pub obstacles: Vec<String>,
    /// What the source would not tell.
    pub gaps: Vec<String>,
    pub notes: Vec<String>,
}

impl Report {
    pub fn is_clear(&self) -> bool {
        self.obstacles.is_empty() && self.gaps.is_empty()
    }
}

impl fmt::Display for Report {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(formatter, "{}", self.heading)?;
        for (title, lines) in [
            ("Would not carry over", &self.obstacles),
            ("Could not be checked", &self.gaps),
            ("Worth knowing", &self.notes),
        ] {
            if !lines.is_empty() {
                writeln!(formatter, "\n{title}:")?;
            }
            for line in lines {
                writeln!(formatter, "- {line}")?;
            }
        }
        if self.is_clear() {
            writeln!(formatter, "\nNothing was found that stands in the way of a move.")?;
        }
        Ok(())
    }
}
