#![no_main]

libfuzzer_sys::fuzz_target!(init: mayfly::fuzzing::prepare("commands"), |input: &[u8]| mayfly::fuzzing::commands(input));
