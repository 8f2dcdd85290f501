#![no_main]

libfuzzer_sys::fuzz_target!(init: mayfly::fuzzing::prepare("bus"), |input: &[u8]| mayfly::fuzzing::bus(input));
