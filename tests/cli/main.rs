//! Tests that drive the real binary. They form one program, with a module per topic, because
//! linking is slow.

mod mirror;
mod sandbox;

mod round_trip;
