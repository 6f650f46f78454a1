"""jaxport beside CPLEX, SCIP and skfolio, on the same problems, gap and core."""
