//! Internal to DBGraph: files to Arrow streams and back.
