def want_of_evidence(v,r): return []
