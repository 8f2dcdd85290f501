#![no_main]

libfuzzer_sys::fuzz_target!(init: mayfly::fuzzing::prepare("resp"), |input: &[u8]| mayfly::fuzzing::resp(input));
