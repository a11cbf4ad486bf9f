# shellcheck shell=bash disable=SC2034
# Sourced by the other scripts. It moves to the top of the source tree.
set -euo pipefail
cd "$(dirname "$(realpath "${BASH_SOURCE[0]}")")/.."
PATH=$PATH:/usr/sbin:/sbin

build_dir=${TENURE_BUILD_DIR:-build}

# One job per core, as long as each has the 1.5 GiB that a large unity group can take.
jobs=$(awk -v cores="$(nproc)" '/^MemAvailable/ {
  fit = int($2 / 1572864); print (fit < 1 ? 1 : fit < cores ? fit : cores) }' /proc/meminfo)

step() { printf '\n== %s (at %d s)\n' "$1" "$SECONDS"; }

# with_progress LABEL COMMAND...
# Runs the command, and says once a minute that it is still running.
with_progress() {
  local label=$1 ticker
  shift
  # It watches the script, because a failed command ends that without coming back here.
  (
    for ((waited = 1; ; waited++)); do
      sleep 1
      kill -0 $$ 2>/dev/null || exit 0
      ((waited % 60)) || printf '   ... %s: running for %d min\n' "$label" $((waited / 60))
    done
  ) &
  ticker=$!
  "$@"
  local result=$?
  kill "$ticker"
  return "$result"
}

# configure FOLDER [CMAKE-OPTION...]
# A new folder gets a unity build, which is far quicker from cold; an old one keeps its settings.
configure() {
  local folder=$1 defaults=()
  shift
  if [[ ! -e $folder/CMakeCache.txt ]]; then
    defaults=(-G Ninja -DCMAKE_UNITY_BUILD=ON -DTENURE_TESTS=OFF)
  fi
  cmake -S . -B "$folder" --log-level=WARNING "${defaults[@]}" "$@"
}

# compile FOLDER [TARGET...]
compile() {
  local folder=$1
  shift
  cmake --build "$folder" --parallel "$jobs" --target "${@:-all}"
}
