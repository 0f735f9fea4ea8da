//! Internal to DBGraph: SQL on DataFusion.
