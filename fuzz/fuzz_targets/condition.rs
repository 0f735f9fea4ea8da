#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| dbgraph_fuzz::condition(bytes));
