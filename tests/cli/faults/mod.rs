//! Failing storage, power cuts, damage, killed processes and hostile bytes lose nothing.

mod fuzz;
