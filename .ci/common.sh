# shellcheck shell=bash
# What the scripts beside this share. Each runs from the checkout's root, with a scratch folder in $work.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
PATH=$PWD/target/tools/bin:$PATH
work=$(mktemp -d)

# Ends what the script has left running.
tidy() {
  jobs -p | xargs -r kill 2>/dev/null || true
  wait
  rm -rf "$work"
}
trap tidy EXIT

# Repeats a command until it succeeds.
await() {
  local end=$((SECONDS + 90))
  until "$@" >/dev/null 2>"$work/await"; do
    if ((SECONDS >= end)); then
      echo "gave up waiting for: $*" | cat "$work/await" - >&2
      return 1
    fi
    sleep 0.5
  done
}

# Runs the script again with mounts of its own, and no network but its own loopback.
isolate() {
  if [[ -z ${ISOLATED:-} ]]; then
    tidy
    ISOLATED=1 exec unshare --mount --net ".ci/${0##*/}" "$@"
  fi
  ip link set lo up
}
