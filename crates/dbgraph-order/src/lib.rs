//! Internal to DBGraph: components, topological and clustering orders.
