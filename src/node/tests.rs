//! The node on the simulated disk.
