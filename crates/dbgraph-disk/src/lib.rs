//! Internal to DBGraph: the file, its checksummed pages and the topological file.
