#![no_main]

libfuzzer_sys::fuzz_target!(init: mayfly::fuzzing::prepare("acl"), |input: &[u8]| mayfly::fuzzing::acl(input));
