#![no_main]

libfuzzer_sys::fuzz_target!(init: mayfly::fuzzing::prepare("aof"), |input: &[u8]| mayfly::fuzzing::aof(input));
