#![no_main]

libfuzzer_sys::fuzz_target!(init: mayfly::fuzzing::prepare("restore"), |input: &[u8]| mayfly::fuzzing::restore(input));
