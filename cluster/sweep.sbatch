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
# Ray's own 30 seconds would end the job whenever one node is slow to start.
export RAY_SYMMETRIC_RUN_CLUSTER_WAIT_TIMEOUT=${RAY_SYMMETRIC_RUN_CLUSTER_WAIT_TIMEOUT:-600}
# Ray's sockets lie some 75 bytes below this folder, and a socket's path may have only 107.
ray_tmpdir=${TMPDIR:-/tmp}
((${#ray_tmpdir} <= 20)) || ray_tmpdir=/tmp
export RAY_TMPDIR=${RAY_TMPDIR:-$ray_tmpdir}

# symmetric-run exits 0 when Ray fails to start, so the sweep leaves its own exit code in a file.
mkdir -p -- "$(dirname -- "$out")"
status=$(mktemp -- "$(dirname -- "$out")/.jaxport-status.XXXXXX")
trap 'rm -f -- "$status"' EXIT
# shellcheck disable=SC2016  # for the shell on the first node to expand
record='"$@"; echo "$?" >"$0"'

mapfile -t nodes < <(scontrol show hostnames "$SLURM_JOB_NODELIST")

# The head is the node that has this address on an interface. Debian resolves a node's own name to
# 127.0.1.1, which none has. Then the second node is asked, and failing that the head's first address serves.
routable() { awk '$1 ~ /^[0-9]+([.][0-9]+)+$/ && $1 !~ /^127[.]/ && !seen++ { print $1 }'; }
head=$(getent ahostsv4 "${nodes[0]}" | routable) || true
if [[ ! $head ]] && ((${#nodes[@]} > 1)); then
    head=$(srun --nodes=1 --ntasks=1 --nodelist="${nodes[1]}" -- getent ahostsv4 "${nodes[0]}" | routable) || true
fi
[[ $head ]] || head=$(hostname -I | tr ' ' '\n' | routable) || true  # Slurm runs this script on the first node
if [[ ! $head ]]; then
    echo "${nodes[0]} has no IPv4 address that other nodes can reach. Name it in the nodes' hosts files." >&2
    exit 1
fi

# Ray starts on every node, and the sweep runs on the first. --wait=0 lets no node's exit end the others.
srun --nodes="$SLURM_JOB_NUM_NODES" --ntasks-per-node=1 --cpu-bind=none --wait=0 --kill-on-bad-exit=0 \
    ray symmetric-run --address "$head:6379" --min-nodes "$SLURM_JOB_NUM_NODES" -- \
    sh -c "$record" "$status" jaxport sweep "$config" --out "$out" --address auto "$@" || true

if ! read -r code <"$status"; then
    echo "The sweep did not run to its end: Ray did not start, or the first node was lost. See above." >&2
    exit 1
fi
exit "$code"
