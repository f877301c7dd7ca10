#!/usr/bin/env bash
# The paper's comparisons as docs/results.md reports them, into runs/. It can be resumed like any run.
# All but MALA as printed use DOP853, and RWM and HMC fewer chains.
# With FULL=1 all use the paper's 1,920 chains and RK54.
set -uo pipefail
sample=$(dirname "$0")/../sample
mkdir -p runs

run() {
  local name=$1 chains=${2:-} smaller=()
  if [[ -n $chains && -z ${FULL:-} ]]; then
    printf '[sampling]\nchains = %s\n[integrator]\nmethod = "dop853"\n' "$chains" > "runs/$name.toml"
    smaller=(--settings "runs/$name.toml")
  fi
  gpu-traj run europa-titan --settings "$sample/$name.toml" "${smaller[@]}" --out "runs/$name"
}

run mala
run mala-act 1920
for name in rwm rwm-act; do run $name 48; done
for name in hmc hmc-act; do run $name 96; done
for name in act-original act-adapted act-refined jump corrector-only; do run $name; done
gpu-traj run europa-titan --out runs/default
gpu-traj compare runs/{rwm,mala,hmc,default,rwm-act,mala-act,hmc-act,corrector-only,act-original,act-adapted,act-refined,jump}
