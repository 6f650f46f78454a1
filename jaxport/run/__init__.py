"""The sweep, its schedule and its workers. The only place that knows Ray."""
