"""What each job does: one function for each rule of the Snakefile."""
