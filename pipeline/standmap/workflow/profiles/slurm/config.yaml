# Each job as a SLURM job. It needs the `slurm` extra, and a disk that every node can see.
#
#   standmap run site.yaml -- --profile standmap-slurm
#
# To name an account or a partition, copy this folder, edit it, and give its path to --profile.
executor: slurm
jobs: 50
max-threads: 16
latency-wait: 60

# Rules declare their own threads and memory. Times are minutes.
default-resources:
  runtime: 240
  # slurm_account: forestry
  # slurm_partition: short

# set-resources:
#   fit_model:
#     runtime: 1440
#     mem_mb: 32000
