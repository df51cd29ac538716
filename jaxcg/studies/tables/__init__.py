"""Reading tables of costs that were made elsewhere."""
