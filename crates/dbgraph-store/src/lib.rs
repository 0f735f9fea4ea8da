//! Internal to DBGraph: domains, segments, arcs, sublists and transactions.
