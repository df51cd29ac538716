"""Experiments: run methods on problems, then tabulate and plot the results. `jaxcg.compare` is the way in."""
