"""The simulated demo site, written as providers deliver real files."""
