#!/usr/bin/env bash
# A sweep on Slurm. See docs/cluster.md. With jaxport's environment active:
#   sbatch cluster/sweep.sbatch CONFIG.toml RUN_FOLDER [more flags for jaxport sweep]
#SBATCH --job-name=jaxport
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=1
#SBATCH --time=12:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
# Whole nodes and all their memory, because Ray takes every core, and ends every Ray on a node as it leaves.
#SBATCH --exclusive
#SBATCH --mem=0
set -euo pipefail

if (($# < 2)); then
    echo "usage: sbatch sweep.sbatch CONFIG.toml RUN_FOLDER [flags]" >&2
    exit 2
fi
config=$1
out=$2
shift 2

# srun hands the token to every node in the environment, so it is never on a command line or a disk.
RAY_AUTH_TOKEN=$(python3 -c 'import secrets; print(secrets.token_hex(32))')
export RAY_AUTH_TOKEN RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0

mapfile -t nodes < <(scontrol show hostnames "$SLURM_JOB_NODELIST")

# Ray starts on every node, and the sweep runs on the first. --wait=0 lets no node's exit end the others.
srun --nodes="$SLURM_JOB_NUM_NODES" --ntasks-per-node=1 --cpu-bind=none --wait=0 --kill-on-bad-exit=0 \
    ray symmetric-run --address "${nodes[0]}:6379" --min-nodes "$SLURM_JOB_NUM_NODES" -- \
    jaxport sweep "$config" --out "$out" --address auto "$@"
