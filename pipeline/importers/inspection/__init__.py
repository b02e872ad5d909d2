"""`import --inspect`: infers a mapping from a file's data, with the evidence for each line.

1. `survey` reads every numeric field, finds each table's clock, and resamples to 25 Hz.
2. `names` classifies the fields by the words in their names.
3. `channels` groups them into attitudes, accelerations and positions.
4. `pairs` cross-correlates them, to find a command and the response that lags it.
5. `sections` finds their units, signs and axes, and writes the YAML.

`proposal.propose` runs these steps. What the data cannot settle is left for the user to fill in.

Notes:
    The rules are heuristics. The thresholds, scores and word lists of this package were tuned on
    all the public logs and recordings on which docs/results.md reports it. Before that tuning it
    chose some wrong pairs, so it may do so on a new kind of file.
"""

__all__: list[str] = []
