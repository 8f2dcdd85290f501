//! EVAL, SCRIPT, FCALL and FUNCTION.

mod commands;
mod libraries;
mod sandbox;

use super::rig::{Rig, render};

impl Rig {
    fn words(&mut self, words: &[&str]) -> String {
        render(&self.call(&words.iter().map(|word| word.as_bytes()).collect::<Vec<_>>()))
    }

    fn eval(&mut self, script: &str) -> String {
        self.words(&["EVAL", script, "0"])
    }

    /// Each line is `script => reply`. For an error, the line gives a part of its text after a `-`.
    #[track_caller]
    fn check_scripts(&mut self, transcript: &str) {
        for line in transcript.lines().filter(|line| !line.trim().is_empty()) {
            let (script, expected) = line.trim().split_once(" => ").expect("a line is `script => reply`");
            let reply = self.eval(script);
            match expected.strip_prefix('-') {
                Some(part) => assert!(reply.starts_with('-') && reply.contains(part), "{script}: {reply}"),
                None => assert_eq!(reply, expected, "{script}"),
            }
        }
    }
}
