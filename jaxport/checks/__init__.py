"""A sample of cells, solved again. The only place that knows SCIP."""
