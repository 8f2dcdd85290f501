#![no_main]

libfuzzer_sys::fuzz_target!(init: mayfly::fuzzing::prepare("config"), |input: &[u8]| mayfly::fuzzing::config(input));
