"""The packaged Snakemake workflow, and the function behind each rule."""
