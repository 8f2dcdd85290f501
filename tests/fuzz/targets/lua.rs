#![no_main]

libfuzzer_sys::fuzz_target!(init: mayfly::fuzzing::prepare("lua"), |input: &[u8]| mayfly::fuzzing::lua(input));
