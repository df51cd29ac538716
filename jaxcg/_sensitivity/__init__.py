"""What follows from a solution: its covariance, and its derivatives."""
