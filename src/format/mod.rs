//! Pure encoders and decoders of files. No I/O.
