"""Shards, executors, the run folder and checks. The only place that knows Ray or SCIP."""
