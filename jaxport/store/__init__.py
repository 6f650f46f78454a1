"""The run folder and its shards."""
