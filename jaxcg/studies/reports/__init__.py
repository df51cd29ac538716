"""Writing tables, plots and reports."""
