"""The one simulation loop, and what it needs to run a queue of jobs on a pool of lanes.

A job is 1, 2 or 4 coupled paths, called legs, with a start, stops to record at, and a random key.
A lane works on one job at a time. `step` moves one lane, and `pool.run` moves them all.
"""
