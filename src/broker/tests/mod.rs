//! The broker on the simulated disk.
