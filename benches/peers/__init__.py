"""Measures DBGraph from Python, beside its peers. Run `python3 -m benches.peers --help` at the top of the checkout."""
