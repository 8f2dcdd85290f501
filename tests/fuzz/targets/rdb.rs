#![no_main]

libfuzzer_sys::fuzz_target!(init: mayfly::fuzzing::prepare("rdb"), |input: &[u8]| mayfly::fuzzing::rdb(input));
