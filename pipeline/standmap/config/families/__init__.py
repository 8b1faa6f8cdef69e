"""The keys of each model family."""
