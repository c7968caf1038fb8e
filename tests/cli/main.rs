//! Tests that drive the real binary. They form one program, with a module per topic, because
//! linking is slow.

mod hooked;
mod library;
mod mirror;
mod sandbox;

mod advice;
mod bad_nights;
mod browse;
mod bundles;
mod cache;
mod catalogue;
mod changes;
mod content;
mod exclude;
mod familiar_options;
mod faults;
mod fidelity;
mod fleet;
mod forged;
mod frozen;
mod import_archives;
mod in_place;
mod index;
mod large_files;
mod layers;
mod leaks;
mod maintain;
mod migrate;
mod parity;
mod process;
mod records;
mod remote;
mod repository;
mod restic;
mod restore;
mod round_trip;
mod search;
mod secrets;
mod similarity;
mod source_seam;
mod sources;
mod write_order;
