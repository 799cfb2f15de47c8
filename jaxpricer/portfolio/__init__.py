"""Books of many contracts: pricing in chunks, on one machine or a cluster, and their risk."""
