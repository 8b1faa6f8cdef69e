# Snakemake reads this beside the root Snakefile. `standmap run` passes the same settings.
nolock: true # standmap locks the results folder, and a kill leaves no lock behind
rerun-incomplete: true
keep-going: true
force-use-threads: true # every rule starts a process of its own
scheduler: greedy
