//! Nothing is left out, or stored in the clear, without a word.
